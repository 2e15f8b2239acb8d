"""What the figures share: colours, axes, and thinning."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, NullLocator
from matplotlib.transforms import offset_copy

from haloscope.basics.arrays import Array
from haloscope.pipeline.result import Result

# Okabe and Ito's palette, which stays distinct under every common colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#8C8C8C", "#000000"
# The first scan, and then its rescans.
SCAN_COLOURS = (BLUE, RED, GREEN, PURPLE)
# The points that the ticks and the label of the horizontal axis take up.
_UNDER_AXIS = 30
# The inches that a column of a legend needs, and a label of seven digits.
_LEGEND_COLUMN, _LONG_LABEL = 1.65, 1.1
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def axes(result: Result, ax: Axes | None, height: float = 3.4, label_y: float = 1.0) -> Axes:
    """Return `ax`, or new axes, marked if the data were simulated or had injections."""
    if ax is None:
        ax = Figure(figsize=(7.0, height), layout="constrained").add_subplot()
    if result.labels:
        title = ", ".join(result.labels).lower()
        ax.set_title(title, loc="right", y=label_y, fontsize=8, color=RED)
    ax.tick_params(direction="in", which="both")
    ax.locator_params(nbins=5)
    return ax


def first_scan_axes(result: Result, ax: Axes | None) -> Axes:
    """Return axes for a figure that shows only the first of a joint search's scans, and say so."""
    ax = axes(result, ax)
    if result.is_joint:
        ax.set_title(f"scan 1 of {len(result.parts)}", loc="left", y=1.0, fontsize=8)
    return ax


def inches(ax: Axes) -> float:
    """Return the width that some axes have in their figure, with their labels."""
    cell = ax.get_subplotspec()
    fraction = len(cell.colspan) / cell.get_gridspec().ncols if cell else ax.get_position().width
    return float(fraction * ax.figure.bbox.width / ax.figure.dpi)


def legend_columns(ax: Axes, most: int) -> int:
    """Return as many columns of a legend as fit."""
    return int(np.clip(inches(ax) // _LEGEND_COLUMN, 1, most))


def long_ticks(ax: Axes) -> int:
    """Return how many steps between labels of seven digits fit along some axes."""
    return int(np.clip(inches(ax) // _LONG_LABEL, 2, 5))


def legend(
    ax: Axes, ncols: int = 2, font: float = 8, under: float = _UNDER_AXIS, title: str = ""
) -> None:
    """Add a legend under the axes, where it covers no data. Its labels are shown as typed."""
    below = offset_copy(ax.transAxes, ax.figure, y=-under, units="points")  # type: ignore[arg-type]
    box = ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=legend_columns(ax, ncols),
        fontsize=font,
        frameon=False,
        columnspacing=1.2,
        title=title or None,
    )
    box.get_title().set(color=RED, fontsize=font)
    for text in box.get_texts():
        text.set_parse_math(False)


class _PlainPowers(LogFormatter):
    """Powers of ten in plain text, which is many times quicker to set than mathematics."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if not super().__call__(x, pos):
            return ""
        factor, power = f"{x:.3e}".split("e")
        if abs(int(power)) < 3:
            return f"{x:g}"
        return f"{float(factor):g}×10{str(int(power)).translate(_RAISED)}".removeprefix("1×")


def logarithmic(ax: Axes, which: str = "y", *, minor: bool = False) -> None:
    """Make the axes named in `which` logarithmic. Those that span little need `minor` ticks."""
    for name in which:
        ax.set(**{f"{name}scale": "log"})
        axis = getattr(ax, f"{name}axis")
        axis.set_major_formatter(_PlainPowers())
        axis.set_minor_formatter(_PlainPowers(minor_thresholds=(1, 0.4)))
        if not minor:
            axis.set_minor_locator(NullLocator())


def thin(x: Array, y: Array, columns: int = 700) -> tuple[Array, Array]:
    """Return few enough points to draw, keeping each segment's extremes and its gaps (NaN)."""
    if len(y) <= 4 * columns:
        return x, y
    size = -(-len(y) // columns)
    blocks = np.pad(y, (0, -len(y) % size), mode="edge").reshape(-1, size)
    gap = ~np.isfinite(blocks)
    picks = [
        np.where(gap, np.inf, blocks).argmin(axis=1),
        np.where(gap, -np.inf, blocks).argmax(axis=1),
        gap.argmax(axis=1),
    ]
    index = np.concatenate([pick + size * np.arange(len(blocks)) for pick in picks])
    edges = np.flatnonzero(np.diff(np.isfinite(y)))
    if len(edges) <= columns:
        index = np.concatenate([index, edges, edges + 1])
    index = np.unique(np.clip(np.append(index, [0, len(y)]), 0, len(y) - 1))
    return x[index], y[index]


class FrequencyAxis:
    """Frequencies in GHz, or in kHz from a round value if the range is narrow."""

    def __init__(self, frequency: Quantity) -> None:
        low, high = np.nanmin(frequency.to_value(u.Hz)), np.nanmax(frequency.to_value(u.Hz))
        narrow = high - low < 3e6
        self.origin = float(np.floor(low / 1e5) * 1e5) if narrow else 0.0
        self.scale = 1e3 if narrow else 1e9
        self.label = (
            f"Frequency − {self.origin / 1e9:.4f} GHz (kHz)" if narrow else "Frequency (GHz)"
        )

    def __call__(self, frequency: Quantity) -> Array:
        return np.asarray((frequency.to_value(u.Hz) - self.origin) / self.scale)

    def apply(self, ax: Axes) -> None:
        """Label the horizontal axis."""
        ax.set_xlabel(self.label)
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=long_ticks(ax))
