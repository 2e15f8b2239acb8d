"""Figures of the detector's state through a run."""

import textwrap
from collections.abc import Mapping

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, choose
from haloscope.data.log.times import time_text
from haloscope.figures.style import (
    BLUE,
    GREY,
    RED,
    FrequencyAxis,
    axes,
    first_scan_axes,
    legend,
    thin,
)
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import Scan, cut_counts
from haloscope.pipeline.spectra.monitors import excess_noise

# The labels and units of the columns that every run may have.
PARAMETERS: Mapping[str, tuple[str, str]] = {
    "cavity_frequency": ("Cavity frequency", "GHz"),
    "loaded_q": ("Loaded Q", ""),
    "coupling": ("Antenna coupling β", ""),
    "signal_power": ("KSVZ signal power", "yW"),
    "noise_temperature": ("System noise", "K"),
    "scatter": ("Measured σ / predicted σ", ""),
}
# More points than this are drawn small, and as an image.
_MANY = 500


def parameter(result: Result, ax: Axes | None = None, *, name: str = "noise_temperature") -> Axes:
    """Plot a column of ``result.scan.log`` against the cavity's frequency.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    name
        The column.
    """
    name, scans = _scans_with(result, name)
    tuning = np.concatenate([scan.tuning for scan in scans])
    ax, axis = axes(result, ax), FrequencyAxis(tuning[np.concatenate([s.used for s in scans])])
    _plot_column(ax, axis(tuning), scans, name)
    axis.apply(ax)
    return ax


def history(result: Result, ax: Axes | None = None, *, name: str = "noise_temperature") -> Axes:
    """Plot a column of ``result.scan.log`` against time, or in order if no time was logged.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    name
        The column.
    """
    (name, scans), ax = _scans_with(result, name), axes(result, ax)
    if all(np.isfinite(scan.log.get("time", np.nan)).any() for scan in scans):
        time = np.concatenate([scan.log["time"] for scan in scans])
        start = np.nanmin(time)
        unit = u.day if np.nanmax(time) - start > 3 * u.day else u.h
        x = (time - start).to_value(unit)
        ax.set_xlabel(
            f"{'Days' if unit == u.day else 'Hours'} from {time_text(start.to_value(u.s))}"
        )
    else:
        x = np.arange(sum(len(scan.used) for scan in scans))
        ax.set_xlabel("Spectrum, in the order given")
        ax.locator_params(axis="x", integer=True)
    _plot_column(ax, x, scans, name)
    return ax


def _scans_with(result: Result, name: str) -> tuple[str, list[Scan]]:
    """Return a column's name as it is logged, and the parts of a search that have it."""
    scalars = [key for key, column in result.scan.log.items() if column.ndim == 1]
    name = choose("name", name, scalars)
    return name, [part for part in result.parts if name in part.log]


def _plot_column(ax: Axes, x: Array, scans: list[Scan], name: str) -> None:
    column: u.Quantity = np.concatenate([scan.log[name] for scan in scans])
    used = np.concatenate([scan.used for scan in scans])
    label, unit = PARAMETERS.get(name, (name.replace("_", " ").capitalize(), str(column.unit)))
    values, many = column.to_value(unit), len(x) > _MANY
    if name == "scatter":
        values = values.copy()
        values[used] = np.concatenate([scan.scatter for scan in scans])
    values = np.where(used | np.isfinite(values), values, _before_the_cut(scans, name))
    ax.plot(x[used], values[used], ".", color=BLUE, ms=2 if many else 7, rasterized=many)
    if (cut := ~used & np.isfinite(values) & np.isfinite(x)).any():
        ax.plot(x[cut], values[cut], "x", color=RED, ms=3, mew=0.7, label="cut", rasterized=many)
    if (unknown := ~used & ~np.isfinite(values) & np.isfinite(x)).any():
        edge = {"transform": ax.get_xaxis_transform(), "rasterized": many, "label": "cut, no value"}
        ax.plot(x[unknown], np.full(unknown.sum(), 0.97), "|", color=RED, mew=0.7, **edge)  # type: ignore[arg-type]
    if (cut | unknown).any():
        legend(ax)
    unit = "10⁻²⁴ W" if unit == "yW" else unit
    ax.set_ylabel(f"{label} ({unit})" if unit else label, parse_math=False)
    ax.ticklabel_format(axis="y", useOffset=False)


def _before_the_cut(scans: list[Scan], name: str) -> Array:
    """Return what is known of a column for spectra that were cut before it was worked out."""

    def known(scan: Scan) -> Array:
        if name == "scatter" and excess_noise.COLUMN in scan.log:
            ratio = scan.log[excess_noise.COLUMN].value
            return np.where(ratio > 0, ratio * np.median(scan.scatter), np.nan)
        if name == "noise_temperature" and "system_temperature" in scan.log:
            return np.asarray(scan.log["system_temperature"].to_value(u.K))
        return np.full(len(scan.used), np.nan)

    return np.concatenate([known(scan) for scan in scans])


def cuts(result: Result, ax: Axes | None = None) -> Axes:
    """Plot how many spectra were used, and how many each reason cut.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    """
    ax, scans = axes(result, ax), result.parts
    counts = cut_counts(scans)
    values = [sum(int(scan.used.sum()) for scan in scans), *counts.values()]
    bars = ax.barh(range(len(values)), values, 0.6, color=[BLUE] + [RED] * len(counts))
    ax.bar_label(bars, padding=3, fmt="%d")
    labels = [textwrap.fill(name, 20, max_lines=2) for name in ("used", *counts)]
    ax.set_yticks(range(len(values)), labels, parse_math=False)
    ax.set(xlabel="Spectra", xlim=(0, 1.25 * max(values)), ylim=(max(len(values), 3) - 0.4, -0.6))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return ax


def noise_across_band(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the system noise T(ν) that the analysis used, across the band of one spectrum.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    """
    scan, sample = result.scan, result.scan.sample
    if sample.temperature is None:
        raise InputError("this result does not hold T(ν); analyse its spectra again to get it")
    bins = sample.buffer + np.arange(len(sample.temperature))
    frequency = sample.start + bins * scan.combined.grid.bin_width
    ax, axis = first_scan_axes(result, ax), FrequencyAxis(frequency)
    ax.plot(
        *thin(axis(frequency), sample.temperature.value), color=BLUE, label=f"spectrum {sample.row}"
    )
    if "system_temperature" in scan.log:
        logged = scan.log["system_temperature"][sample.row].to_value(u.K)
        ax.axhline(logged, color=GREY, linestyle="--", linewidth=1, label="as logged")
    ax.set(ylabel="System noise (K)", ylim=(0, 1.15 * sample.temperature.value.max()))
    ax.margins(x=0)
    axis.apply(ax)
    legend(ax)
    return ax


def calibration(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the measurements of the receiver's added noise against frequency.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    """
    scan, points = result.scan, result.scan.calibration
    if not points:
        raise InputError("this result's noise model gave no calibration to draw")
    ax = first_scan_axes(result, ax)
    axis = FrequencyAxis(np.append(points["frequency"], scan.tuning))
    noise, error = (points[name].to_value(u.K) for name in ("noise", "error"))
    style = {"fmt": ".", "color": BLUE, "elinewidth": 0.7, "rasterized": len(noise) > _MANY}
    ax.errorbar(axis(points["frequency"]), noise, error, label="measured", **style)  # type: ignore[arg-type]
    if "added_temperature" in scan.log:
        used = scan.log["added_temperature"].to_value(u.K)[scan.used]
        ax.plot(axis(scan.tuning[scan.used]), used, ".", color=RED, ms=1.5, label="used", zorder=3)
    ax.set_ylabel("Added noise (K)")
    axis.apply(ax)
    legend(ax)
    return ax
