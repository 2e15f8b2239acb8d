"""Plots of a limit over its own range."""

from collections.abc import Iterable
from itertools import cycle
from pathlib import Path

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.intervals import intervals
from haloscope.data.formats.axionlimits import read_curve
from haloscope.figures import style
from haloscope.figures.style import FrequencyAxis, axes, legend, logarithmic, long_ticks, thin
from haloscope.framework.coupling import COUPLINGS
from haloscope.inference.overall_confidence import overall_confidence, percent_rounded_down
from haloscope.physics import axion_mass
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.errors import largest_errors
from haloscope.results.curves import Curve, limit_curve

_MASS_PER_HERTZ = axion_mass(1 * u.Hz) / u.Hz
# In a curve of few points, a segment narrower than this fraction of the axis gets a marker.
_NARROWEST, _FEW_POINTS = 0.002, 50
# The expected bands are smooth, so this many points draw them.
_BAND_POINTS = 1000


def limit(result: Result, ax: Axes | None = None, *, overlay: Iterable[str | Path] = ()) -> Axes:
    """Plot the excluded couplings and their uncertainty, with KSVZ and DFSZ.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    overlay
        Files in the format of AxionLimits. The axes grow to hold any that lie wholly outside
        the result's range.
    """
    paths = [Path(p) for p in ([overlay] if isinstance(overlay, str | Path) else overlay)]
    others = [read_curve(path, dark_photon=result.stacked_limit.dark_photon) for path in paths]
    ax, found = axes(result, ax, height=4.4, label_y=1.085), result.stacked_limit
    reached = found.physical(found.sensitivity).value
    curves = [(found.frequency, reached)]
    curves += [((mass / _MASS_PER_HERTZ).to(u.Hz), g) for mass, g in others]
    known = [(frequency[np.isfinite(g)], g[np.isfinite(g)]) for frequency, g in curves]
    own = known[0][0][[0, -1]]
    apart = [f for f, _ in known[1:] if f.max() < own[0] or f.min() > own[1]]
    ends = u.Quantity([min(f.min() for f in (own, *apart)), max(f.max() for f in (own, *apart))])
    inside = [g[(f >= ends[0]) & (f <= ends[1])] for f, g in known]
    shown = [g if g.size else whole for g, (_, whole) in zip(inside, known, strict=True)]
    axis, span = FrequencyAxis(ends), np.geomspace(ends[0], ends[1], 50)
    reference = found.coupling.reference_value(span, found.qcd_scale).value
    models = {name: reference * g for name, g in found.coupling.benchmarks.items()}
    top = max([*(2 * g.max() for g in models.values()), *(5 * np.median(g) for g in shown)])
    top = max(top, 5 * _highest_median(result, reached))
    bottom = min(g.min() for g in (*models.values(), *shown)) / 1.5

    _draw_excluded(ax, axis, result, bottom, top)
    colours = cycle([style.ORANGE, style.GREEN, style.PURPLE, style.GREY])
    for path, (frequency, g), colour in zip(paths, curves[1:], colours, strict=False):
        x, y = thin(axis(frequency), np.where(np.isfinite(g), g, np.nan))
        ax.plot(x, y, color=colour, linewidth=0.9, label=path.stem.lstrip("_"))
        # A search at one mass, or in a band far narrower than the plot, would not show as a line.
        for start, stop in intervals(np.isfinite(y)):
            if np.ptp(x[start:stop]) <= _NARROWEST * np.ptp(axis(ends)) and len(x) < _FEW_POINTS:
                ax.plot(x[start], y[start:stop].min(), "^", color=colour, ms=5)
    for (name, g), dashes in zip(models.items(), ("--", ":"), strict=False):
        ax.plot(axis(span), g, dashes, color=style.BLACK, linewidth=1.1, label=name)
    margin = 0.03 * np.ptp(axis(ends)) if apart else 0.0
    logarithmic(ax, minor=True)
    ax.set(xlim=axis(ends) + np.array([-margin, margin]), ylim=(bottom, top))
    ax.set_ylabel(found.coupling.axis_label)
    axis.apply(ax)
    _add_mass_axis(ax, axis)
    legend(ax, ncols=3)
    return ax


def overlapping(result: Result, overlay: Iterable[str | Path]) -> list[str | Path]:
    """Return the files whose limits reach into a result's range."""
    low, high = result.stacked_limit.mass[[0, -1]]
    masses = {
        path: read_curve(Path(path), dark_photon=result.stacked_limit.dark_photon)[0]
        for path in overlay
    }
    return [path for path, mass in masses.items() if mass.min() < high and mass.max() > low]


def curve(result: Result, ax: Axes | None = None, *, limit: Curve | str = "cls") -> Axes:
    """Plot a limit of any kind, with what noise alone would give.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    limit
        A kind, such as ``"cls"``, or a curve from `haloscope.limit_curve`.
    """
    found = limit if isinstance(limit, Curve) else limit_curve(result, limit)
    frequency = found.stacked_mass.to(u.Hz, u.spectral())
    ax, axis = axes(result, ax, height=4.4, label_y=1.085), FrequencyAxis(frequency)
    x, some = axis(frequency), slice(None, None, max(1, len(found.stacked_mass) // _BAND_POINTS))
    expected = {
        name: np.where(np.isfinite(v), v.value, np.nan)
        for name, v in found.stacked_expected.items()
    }
    observed = np.where(np.isfinite(found.stacked_coupling), found.stacked_coupling.value, np.nan)
    ax.plot(*thin(x, observed), color=style.BLUE, linewidth=0.4, label=found.caption, zorder=1)
    if len(expected) > 1:
        for n, colour in ((2, style.ORANGE), (1, style.GREEN)):
            low, high = (expected[f"{side}_{n}sigma"][some] for side in ("minus", "plus"))
            ax.fill_between(x[some], low, high, color=colour, alpha=0.3, linewidth=0, zorder=0)
            ax.plot(x[some], low, x[some], high, color=colour, linewidth=1, zorder=2)
            ax.lines[-1].set_label(f"± {n}σ")
    if expected:
        median = expected["expected"][some]
        ax.plot(x[some], median, "--", color=style.BLACK, linewidth=1, label="expected", zorder=3)
    logarithmic(ax, minor=True)
    labels = {coupling.column: coupling.axis_label for coupling in COUPLINGS.values()}
    ax.set(ylabel=labels.get(found.name, f"Coupling over {found.name.upper()}"))
    if np.isfinite(observed).any():
        ax.set_ylim(np.nanmin(observed) / 1.2, 4 * _highest_median(result, observed))
    if result.unsettled.any():
        positions = axis(result.stacked_candidates.frequency[result.unsettled])
        marker = {"color": style.RED, "ms": 3, "transform": ax.get_xaxis_transform()}
        ax.plot(positions, np.full(len(positions), 0.97), "v", label="open candidates", **marker)  # type: ignore[arg-type]
    ax.margins(x=0)
    axis.apply(ax)
    _add_mass_axis(ax, axis)
    legend(ax, ncols=3)
    return ax


def _highest_median(result: Result, limit: Array) -> float:
    """Return the median limit of the weakest scan or overlap, which the axes must hold.

    A segment with under a tenth of the range is left out, because it may be only a scan's wing.
    """
    found = []
    for bins, segment in result.stacked_grand.segments():
        if (known := limit[bins][np.isfinite(limit[bins])]).size:
            found.append((len(known) * segment.window.step, float(np.median(known))))
    least = min(sum(width for width, _ in found) / 10, max(width for width, _ in found))
    return max(median for width, median in found if width >= least)


def _add_mass_axis(ax: Axes, axis: FrequencyAxis) -> None:
    per_hertz = _MASS_PER_HERTZ.to_value(u.ueV / u.Hz)
    mass = ax.secondary_xaxis(
        "top",
        functions=(
            lambda x: (np.asarray(x) * axis.scale + axis.origin) * per_hertz,
            lambda m: (np.asarray(m) / per_hertz - axis.origin) / axis.scale,
        ),
    )
    mass.set_xlabel("Mass (µeV)")
    mass.ticklabel_format(axis="x", useOffset=False)
    mass.tick_params(direction="in")
    mass.xaxis.set_major_locator(MaxNLocator(long_ticks(ax)))


def _draw_excluded(
    ax: Axes, axis: FrequencyAxis, result: Result, bottom: float, top: float
) -> None:
    found = result.stacked_limit
    x, y = thin(axis(found.frequency), found.physical(found.bound).value)
    y = np.where(np.isfinite(y), y, np.nan)
    label = f"excluded at {100 * found.confidence:g}%" if result.trusted else "not trusted"
    if result.trusted and result.rescans:
        label = f"excluded at ≥ {percent_rounded_down(overall_confidence(result)):g}%"
    ax.fill_between(
        x, np.minimum(y, top), top, color=style.SKY, alpha=0.35, linewidth=0, label=label
    )
    low, high = y * (1 - found.uncertainty), y * (1 + found.uncertainty)
    # Without the spec's own, the uncertainty is only the line's alignment, and far from the total.
    if largest_errors(result.parts):
        label = f"± {100 * found.uncertainty:.2g}% systematic"
        ax.fill_between(x, low, high, color=style.BLUE, alpha=0.5, linewidth=0, label=label)
    ax.plot(x, y, color=style.BLUE, linewidth=0.6)
    if result.unsettled.any():
        # An open candidate is usually far narrower than a pixel, so its gap is drawn wider.
        x = axis(result.stacked_candidates.frequency[result.unsettled])
        width = float(np.clip(100 / len(x), 0.1, 0.8))
        ax.vlines(x, bottom, top, color="white", linewidth=width, zorder=2)
        ax.plot(x, np.full(len(x), top * 0.93), "v", color=style.RED, ms=3, label="open candidates")
