"""Figures of the spectra and of baseline removal."""

import astropy.units as u
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from haloscope import diagnostics
from haloscope.basics.errors import InputError, choose
from haloscope.figures import style
from haloscope.figures.style import FrequencyAxis, first_scan_axes, legend, logarithmic, thin
from haloscope.pipeline.result import Result

# The shades of the waterfall, and the residual, in σ, that gets the darkest.
_SHADES, _DARKEST = 15, 5
STAGES = {
    "raw": "Power (relative)",
    "normalised": "Normalised power",
    "processed": "Excess (σ)",
    "rescaled": "Excess (power at {})",
}


def spectrum(result: Result, ax: Axes | None = None, *, stage: str = "processed") -> Axes:
    """Plot one spectrum: ``"raw"``, ``"normalised"``, ``"processed"`` or ``"rescaled"``.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    stage
        How far the spectrum has been processed.
    """
    stage, ax, sample = (
        choose("stage", stage, STAGES),
        first_scan_axes(result, ax),
        result.scan.sample,
    )
    start, columns = result.scan.stage(stage, sample)
    values = next(iter(columns.values()))
    frequency = start + np.arange(len(values)) * result.scan.combined.grid.bin_width
    axis = FrequencyAxis(frequency)
    x = axis(frequency)
    ax.plot(*thin(x, values), color=style.BLUE, linewidth=0.4, label=f"spectrum {sample.row}")
    if "sigma" in columns:
        ax.plot(*thin(x, columns["sigma"]), color=style.ORANGE, linewidth=1.3, label="± σ")
        ax.plot(*thin(x, -columns["sigma"]), color=style.ORANGE, linewidth=1.3)
    if "baseline" in columns:
        ax.plot(*thin(x, columns["baseline"]), color=style.ORANGE, linewidth=1.3, label="baseline")
    ax.margins(x=0, y=0.15)
    ax.set_ylabel(STAGES[stage].format(result.stacked_limit.coupling.text(1)))
    ax.ticklabel_format(axis="y", useOffset=False)
    axis.apply(ax)
    legend(ax, ncols=2)
    return ax


def average_baseline(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the mean spectrum in IF, its smooth form, and the bins flagged as spurs.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    """
    ax, survey = first_scan_axes(result, ax), result.scan.survey
    x = np.arange(len(survey.mean)) * result.scan.combined.grid.bin_width.to_value(u.kHz)
    ax.plot(*thin(x, survey.mean), color=style.BLUE, linewidth=0.6, label="mean spectrum")
    if np.ptp(survey.average):
        average = np.where(np.isfinite(survey.mean), survey.average, np.nan)
        ax.plot(*thin(x, average), "--", color=style.BLACK, linewidth=0.9, label="average baseline")
    if survey.flagged.any():
        spurs = thin(x, np.where(survey.flagged, 0.03, np.nan))
        label = f"{survey.flagged.sum()} bins flagged"
        ax.plot(
            *spurs, "|", color=style.RED, mew=0.5, transform=ax.get_xaxis_transform(), label=label
        )
    ax.margins(x=0, y=0.2)
    ax.set(xlabel="Distance from the lowest RF bin (kHz)", ylabel="Power (relative)")
    ax.ticklabel_format(useOffset=False)
    legend(ax)
    return ax


def transfer_function(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the baseline filter's transfer function, beside the Fourier transform of the line.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    """
    ax, own = first_scan_axes(result, ax), result.stacked_grand.response()
    k, fraction = diagnostics.transfer_function(result)
    line = np.abs(np.fft.rfft(own.weights.repeat(own.window.rebin), 2 * len(k) - 2))
    some = np.unique(np.geomspace(1, len(k) - 1, 1200).astype(int))
    ax.plot(k[some], fraction[some], color=style.BLUE, label="taken as baseline")
    ax.plot(k[some], line[some] / line[0], "--", color=style.ORANGE, label="the line")
    if np.isfinite(period := diagnostics.cutoff_scale(result)):
        ax.axvline(1 / period, color=style.GREY, linestyle=":", label=f"half at {period:.0f} bins")
    ax.axhline(0, color=style.GREY, linewidth=0.5)
    logarithmic(ax, "x")
    ax.set(xlim=(k[1], 0.5), xlabel="Fourier frequency (cycles per bin)", ylabel="Amplitude")
    legend(ax)
    return ax


def noise_against_time(result: Result, ax: Axes | None = None) -> Axes:
    """Plot σ(τ) of processed spectra averaged in IF, against the radiometer equation.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    """
    ax = first_scan_axes(result, ax)
    time, noise = diagnostics.noise_against_time(result)
    seconds = time.to_value(u.s)
    ax.plot(seconds, noise, "o", color=style.BLUE, ms=5, label="measured", zorder=3)
    ends = np.array([min(seconds, default=1) / 2, max(seconds, default=1) * 2])
    row = result.scan.sample.row
    exposure = result.scan.log["integration_time"][row].to_value(u.s)
    expected = result.scan.sigma[row] * (ends / exposure) ** -0.5
    ax.plot(ends, expected, color=style.ORANGE, label="radiometer equation")
    logarithmic(ax, "xy", minor=True)
    ax.set(xlabel="Integration time τ (s)", ylabel="σ(τ)")
    legend(ax)
    return ax


def waterfall(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the residuals by spectrum and by frequency within a spectrum's band.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    """
    scan = result.scan
    if not scan.waterfall.size:
        raise InputError("this result holds no waterfall; analyse its spectra again to get one")
    ax = first_scan_axes(result, ax)
    half = len(scan.sample.sensitivity) / 2 * scan.combined.grid.bin_width.to_value(u.kHz)
    # An update of release 0.2 kept the residuals of its recent spectra alone.
    first = scan.running.pictured if scan.running else 0
    image = ax.imshow(
        scan.waterfall,
        cmap=colormaps["PuOr_r"].resampled(_SHADES).with_extremes(bad=style.GREY),
        vmin=-_DARKEST,
        vmax=_DARKEST,
        extent=(-half, half, first - 0.5, len(scan.used) - 0.5),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    ax.figure.colorbar(image, ax=ax, label="Residual (σ)", fraction=0.04, pad=0.02, extend="both")
    ax.set(xlabel="Frequency from the middle of each spectrum's band (kHz)", ylabel="Spectrum")
    ax.locator_params(axis="y", integer=True)
    return ax
