"""Figures of the search: the grand spectrum, its statistics and its candidates."""

from itertools import cycle

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes

from haloscope import diagnostics
from haloscope.basics.arrays import Array
from haloscope.basics.errors import SpecError, choose
from haloscope.figures import style
from haloscope.figures.style import FrequencyAxis, axes, first_scan_axes, legend, logarithmic, thin
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.grand import Grand
from haloscope.results.progress import depths, target_of


def grand_spectrum(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the corrected grand spectrum, with its threshold and candidates.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    """
    ax, grand, found = axes(result, ax), result.stacked_grand, result.stacked_candidates
    axis = FrequencyAxis(grand.frequency)
    excess = np.where(grand.covered, grand.excess, np.nan)
    ax.plot(*thin(axis(grand.frequency), excess), color=style.BLUE, linewidth=0.6)
    ax.axhline(
        found.threshold, color=style.RED, linestyle="--", label=f"threshold {found.threshold:.3f}"
    )
    if len(found):
        x = axis(found.frequency)
        ax.plot(x, found.excess, "o", color=style.BLACK, ms=4, mfc="none", label="candidates")
    if np.nanmax(np.abs(excess)) > 30:
        ax.set_yscale("symlog", linthresh=10)
    ax.margins(x=0, y=0.2)
    axis.apply(ax)
    ax.set_ylabel("Excess (σ)")
    legend(ax, ncols=2)
    return ax


def histogram(result: Result, ax: Axes | None = None, *, stage: str = "grand") -> Axes:
    """Plot the ``"processed"``, ``"combined"``, ``"rebinned"`` or ``"grand"`` bins' histogram.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    stage
        Which bins to count.
    """
    stages = diagnostics.stage_statistics(result)
    stage = choose("stage", stage, stages)
    ax, found = (axes if stage == "grand" else first_scan_axes)(result, ax), stages[stage]
    centres, x = (found.edges[1:] + found.edges[:-1]) / 2, np.linspace(-7, 7, 400)
    area = max(found.counts.sum(), 1) * np.diff(found.edges)[0]
    gaussian = area * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    label = f"mean {found.mean:z.3f}, σ {found.spread:.3f}"
    ax.plot(
        centres, np.where(found.counts, found.counts, np.nan), ".", color=style.BLUE, label=label
    )
    ax.plot(x, gaussian, color=style.ORANGE, linewidth=1, label="unit Gaussian")
    for side, marker, word in ((-1, "<", "below"), (1, ">", "above")):
        if (far := found.beyond[side * found.beyond > 0]).size:
            label = f"{len(far)} {word} {7 * side}σ, to {side * np.abs(far).max():.3g}σ"
            ax.plot(7 * side, len(far), marker, color=style.RED, label=label, clip_on=False)
    if stage == "processed" and (cut := int(np.nansum(result.scan.log["outliers"].value))):
        ax.plot([], [], " ", label=f"{cut} outliers were masked")
    logarithmic(ax)
    highest = max(gaussian.max(), found.counts.max(), len(found.beyond))
    ax.set(xlim=(-7, 7), ylim=(0.5, 2 * highest**1.3 + 10), ylabel="Bins")
    ax.set_xlabel(f"{stage.capitalize()} excess (σ)")
    legend(ax)
    return ax


def candidates_against_threshold(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the number of candidates at each threshold, observed and expected from noise.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    """
    ax, chosen = axes(result, ax), result.stacked_candidates.threshold
    thresholds = np.linspace(min(2.3, chosen - 0.2), max(4.5, chosen + 0.3), 45)
    counts = diagnostics.candidates_against_threshold(result, thresholds)
    observed = np.where(counts.observed, counts.observed, np.nan)
    ax.plot(thresholds, observed, ".", color=style.BLUE, label="observed", zorder=3)
    ax.plot(thresholds, counts.expected, color=style.ORANGE, label="expected")
    ax.plot(thresholds, counts.independent, ":", color=style.GREY, label="if bins were independent")
    ax.axvline(chosen, color=style.RED, linestyle="--", linewidth=1, label="threshold")
    top = 5 * max(counts.independent.max(), counts.observed.max(), 1)
    logarithmic(ax)
    ax.set(ylim=(top * 1e-4, top) if top < 1e3 else (0.1, top))
    ax.set(xlabel="Threshold (σ)", ylabel="Candidates")
    legend(ax)
    return ax


def around(grand: Grand, index: int) -> Array:
    """Return the bins of a close-up."""
    own = grand.response_at(index)
    reach = max(round(3 * own.window.length * own.window.step / own.step), 12)
    return np.arange(max(index - reach, 0), min(index + reach + 1, len(grand.snr)))


def candidate(result: Result, ax: Axes | None = None, *, number: int | None = None) -> Axes:
    """Plot every scan around a candidate, with what an axion of its strength would give.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    number
        Counted from 1 by rising frequency, as in the report; by default, the highest.
    """
    found, first = result.stacked_candidates, result.stacked_grand
    if not len(found):
        raise SpecError("number: this result has no candidates to show")
    row = int(found.excess.argmax()) if number is None else number - 1
    if not 0 <= row < len(found):
        raise SpecError(f"number: the candidates are 1 to {len(found)}, so none is number {number}")
    ax, index = axes(result, ax), int(found.index[row])
    bins = around(first, index)
    x = (first.frequency[bins] - found.frequency[row]).to_value(u.kHz)
    power = found.excess[row] / first.snr[index] if first.covered[index] else 0
    for scan, (grand, colour) in enumerate(zip(result.stacked_grands, cycle(style.SCAN_COLOURS))):
        if grand.covered[bins].any():
            excess = np.where(grand.covered[bins], grand.excess[bins], np.nan)
            label = f"rescan {scan}" if scan else "first scan"
            marker = "osD^"[scan % 4] if len(bins) < 100 else ""
            ax.plot(x, excess, color=colour, linewidth=0.9, marker=marker, ms=2.5, label=label)
            profile = grand.response_at(index).profile
            lags = np.arange(len(profile)) - len(profile) // 2
            line = power * grand.snr[index] * np.interp(bins - index, lags, profile)
            ax.plot(x, line, "--", color=colour, linewidth=1, alpha=0.8)
    ax.plot(
        [],
        [],
        "--",
        color=style.BLUE,
        linewidth=1,
        label=result.stacked_limit.particle.replace("-", " "),
    )
    ax.axhline(found.threshold, color=style.GREY, linestyle=":", label="threshold")
    ax.margins(x=0, y=0.12)
    ax.set_xlabel(f"Frequency − {found.frequency[row].to_value(u.GHz):.7f} GHz (kHz)")
    ax.set_ylabel("Excess (σ)")
    legend(ax)
    return ax


def depth(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the exposure at each frequency, over that which the spec's ``[target]`` needs.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    """
    target = target_of(result)
    if target.coupling is None:
        raise SpecError("target.coupling: the spec states none, so there is no depth to reach")
    ax, found = axes(result, ax), depths(result, target)
    axis = FrequencyAxis(found.frequency * u.Hz)
    x, y = thin(axis(found.frequency * u.Hz), np.where(found.wanted, found.reached, np.nan))
    ax.fill_between(x, y, color=style.SKY, alpha=0.5, linewidth=0, label="reached")
    ax.fill_between(
        x, np.minimum(y, 1), 1, color=style.ORANGE, alpha=0.5, linewidth=0, label="missing"
    )
    ax.plot(x, y, color=style.BLUE, linewidth=0.6)
    label = f"target, {result.stacked_limit.coupling.text(found.coupling)}"
    ax.axhline(1, color=style.BLACK, linestyle="--", linewidth=1, label=label)
    ax.set(ylabel="Depth over the target's", ylim=(0, 1.1 * max(found.reached.max(), 1)))
    ax.margins(x=0)
    axis.apply(ax)
    legend(ax)
    return ax
