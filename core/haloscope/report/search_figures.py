"""Figures of the search: the grand spectrum, its statistics and its candidates."""

import numpy as np
from matplotlib.axes import Axes

from haloscope.errors import SpecError, choices
from haloscope.pipeline.sample import HISTOGRAM_EDGES
from haloscope.report.style import BLACK, BLUE, ORANGE, RED, FrequencyAxis, axes, legend, thin
from haloscope.result import Result

STAGES = ("processed", "combined", "grand")


def grand_spectrum(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the corrected grand spectrum, with its threshold and candidates."""
    ax, grand, found = axes(result, ax), result.grand, result.candidates
    axis = FrequencyAxis(grand.frequency)
    excess = np.where(grand.covered, grand.excess, np.nan)
    ax.plot(*thin(axis(grand.frequency), excess), color=BLUE, linewidth=0.6)
    ax.axhline(found.threshold, color=RED, linestyle="--", label=f"threshold {found.threshold:.3f}")
    if len(found):
        x = axis(found.frequency)
        ax.plot(x, found.excess, "o", color=BLACK, ms=4, mfc="none", label="candidates")
    if np.nanmax(np.abs(excess)) > 30:
        ax.set_yscale("symlog", linthresh=10)
    ax.margins(x=0, y=0.2)
    axis.apply(ax)
    ax.set_ylabel("Excess (σ)")
    legend(ax, ncols=2, loc="lower right")
    return ax


def histogram(result: Result, ax: Axes | None = None, *, stage: str = "grand") -> Axes:
    """Plot the bins of the processed, combined or grand spectra against a unit Gaussian."""
    if stage not in STAGES:
        raise SpecError(f"stage: unknown value {stage!r}. {choices(stage, STAGES)}")
    ax, counts, edges = axes(result, ax), result.scan.sample.histogram, HISTOGRAM_EDGES
    if stage != "processed":
        combined, grand = result.scan.combined, result.grand
        values = (
            grand.excess[grand.covered]
            if stage == "grand"
            else combined.excess[combined.weight > 0]
        )
        edges = edges if len(values) > 20_000 else edges[::4]
        counts = np.histogram(values, edges)[0]
    centres, total = (edges[1:] + edges[:-1]) / 2, max(counts.sum(), 1)
    spread = np.sqrt(max(counts @ centres**2 / total - np.diff(edges)[0] ** 2 / 12, 0))
    x = np.linspace(-7, 7, 400)
    gaussian = total * np.diff(edges)[0] * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    ax.plot(centres, np.where(counts, counts, np.nan), ".", color=BLUE, label=f"σ = {spread:.3f}")
    ax.plot(x, gaussian, color=ORANGE, linewidth=1, label="unit Gaussian")
    ax.set(yscale="log", xlim=(-7, 7), ylim=(0.5, 30 * gaussian.max() + 1), ylabel="Bins")
    ax.set_xlabel(f"{stage.capitalize()} excess (σ)")
    legend(ax)
    return ax
