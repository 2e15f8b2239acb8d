"""Figures of the detector's state through a run."""

import textwrap
from collections.abc import Mapping

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from haloscope.basics.errors import choose
from haloscope.figures.style import BLUE, RED, FrequencyAxis, axes, legend
from haloscope.results.result import Result

# The columns that a report shows if the log has them: their labels and units.
PARAMETERS: Mapping[str, tuple[str, str]] = {
    "loaded_q": ("Loaded Q", ""),
    "coupling": ("Coupling β", ""),
    "signal_power": ("KSVZ power on resonance", "yW"),
    "noise_temperature": ("System noise on resonance", "K"),
}


def parameter(result: Result, ax: Axes | None = None, *, name: str = "noise_temperature") -> Axes:
    """Plot a column of ``result.scan.log`` against the cavity's frequency."""
    scan = result.scan
    column = scan.log[choose("name", name, [key for key in scan.log if scan.log[key].ndim == 1])]
    label, unit = PARAMETERS.get(name, (name, str(column.unit)))
    ax, axis = axes(result, ax), FrequencyAxis(scan.tuning[scan.used])
    x, values = axis(scan.tuning), column.to_value(unit)
    many = len(x) > 500
    ax.plot(x[scan.used], values[scan.used], ".", color=BLUE, ms=2 if many else 7, rasterized=many)
    if (cut := ~scan.used & np.isfinite(values) & np.isfinite(x)).any():
        ax.plot(x[cut], values[cut], "x", color=RED, ms=3, mew=0.7, label="cut", rasterized=many)
        legend(ax)
    unit = "10⁻²⁴ W" if u.Unit(unit) == u.yW else unit
    ax.set_ylabel(f"{label} ({unit})" if unit else label, parse_math=False)
    ax.ticklabel_format(axis="y", useOffset=False)
    axis.apply(ax)
    return ax


def cuts(result: Result, ax: Axes | None = None) -> Axes:
    """Plot how many spectra were used, and how many each reason cut."""
    ax, counts = axes(result, ax), result.scan.cuts
    values = [int(result.scan.used.sum()), *counts.values()]
    bars = ax.barh(range(len(values)), values, 0.6, color=[BLUE] + [RED] * len(counts))
    ax.bar_label(bars, padding=3, fmt="%d")
    ax.set_yticks(
        range(len(values)),
        [textwrap.fill(name, 20, max_lines=2) for name in ("used", *counts)],
        parse_math=False,
    )
    ax.set(xlabel="Spectra", xlim=(0, 1.25 * max(values)), ylim=(max(len(values), 3) - 0.4, -0.6))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return ax
