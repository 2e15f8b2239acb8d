"""How a spectrometer's bins take in power: the smearing of a line, and a narrow cavity."""

from collections.abc import Callable

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import PluginError
from haloscope.basics.numerics import kernels
from haloscope.data.run import Spectra
from haloscope.framework.models import Spectrometer

# A blur is a bin's power response in this many steps a bin, centred and summing to 1. With 15,
# steps tile a bin about its centre. An empty blur is a bin that takes all between its edges.
STEPS = 15
IDEAL_BIN = np.zeros(0)
# A response is followed to this many bins, and cut where the rest holds under this share. The
# slowest, of an FFT with no window, is within 0.3% of its whole at 32 bins.
_FARTHEST, _TAIL = 1000, 3e-3
# A line's smearing is taken to reach as far as all but this share of the response on one side.
_OUTSIDE = 0.05


def bin_response_of(spectrometer: Spectrometer, bin_width: Quantity) -> Array:
    """Return a spectrometer's blur."""
    steps = np.arange(-_FARTHEST * STEPS, _FARTHEST * STEPS + 1)
    finer = steps[:, None] + np.linspace(-0.4, 0.4, 5)
    response = spectrometer.response(bin_width, finer / STEPS)
    if response is None:
        return IDEAL_BIN
    if np.shape(response) != finer.shape or not (np.min(response) >= 0 < np.max(response) < np.inf):
        raise PluginError(
            f"spectrometer {spectrometer.name!r}: response must return powers, finite and not "
            "negative, of the offsets' shape"
        )
    blur = response.sum(axis=1) / response.sum()
    reach = len(blur) // 2 - int(np.searchsorted(np.cumsum(blur), _TAIL / 2))
    return kernels.resized(blur, max(reach + 1, STEPS))


def correlation_of(spectrometer: Spectrometer, bin_width: Quantity) -> Array:
    """Return a spectrometer's noise correlation, as a centred kernel."""
    found = np.asarray(spectrometer.correlation(bin_width), float)
    if found.ndim != 1 or found[:1] != 1 or not np.abs(found).max() <= 1:
        raise PluginError(
            f"spectrometer {spectrometer.name!r}: correlation must start at 1, and never pass it"
        )
    return kernels.mirrored(found)


def response_reach(blur: Array) -> float:
    """Return how many bins to each side a tone is smeared; zero with no blur."""
    if not blur.size:
        return 0
    return (len(blur) // 2 - int(np.searchsorted(np.cumsum(blur), _OUTSIDE))) / STEPS


def response_width(blur: Array) -> float:
    """Return the bins over which a blur spreads a tone's power, as 1/∫R²."""
    return float(1 / (STEPS * (blur @ blur))) if blur.size else 1.0


def recorded_cdf(below: Callable[[Array], Array], extent: float, blur: Array, at: Array) -> Array:
    """Return G(`at`), such that G(x + ½) − G(x − ½) is the share of a line in the bin centred at x.

    `below` is the line's CDF, which is complete at `extent`. All places are in bins from its start.
    """
    margin = len(blur) // 2 + STEPS
    count = (int(extent) + 2 * margin // STEPS + 3) * STEPS
    centres = (np.arange(count) - margin) / STEPS
    fine = np.diff(below(np.append(centres, centres[-1] + 1 / STEPS) - 0.5 / STEPS))
    shares = STEPS * kernels.convolve(fine, blur)[len(blur) // 2 :][:count]
    total = np.cumsum(shares.reshape(-1, STEPS), axis=0).ravel()
    # Past the line G repeats from bin to bin; it is flat unless the blur is narrower than a bin.
    at = at - 0.5 - np.maximum(np.ceil(at - 0.5 - centres[-1]), 0)
    return np.asarray(np.interp(at, centres, total, left=0))


def cavity_bins(spectra: Spectra) -> Array:
    """Return each cavity's full linewidth in bins; infinite if the log does not give it."""
    if not {"cavity_frequency", "loaded_q"} <= set(spectra.log):
        return np.full(len(spectra.power), np.inf)
    linewidth = spectra.log["cavity_frequency"] / spectra.log["loaded_q"]
    return np.asarray((linewidth / spectra.bin_width).to_value(u.one))


def resonance(spectra: Spectra, parts: int = 1) -> Array:
    """Return the mean of 1/(1 − ix) in each of `parts` parts of each bin, x being in half-widths.

    The real part is the cavity's Lorentzian, and the imaginary part its dispersion.
    """
    x = _half_widths(spectra, parts)
    return np.asarray(absorption(spectra, parts) + 0.5j * np.diff(np.log1p(x**2)) / np.diff(x))


def absorption(spectra: Spectra, parts: int = 1) -> Array:
    """Return the real part of `resonance`."""
    x = _half_widths(spectra, parts)
    # One angle for the difference of two keeps its precision far from resonance.
    return np.asarray(np.arctan2(np.diff(x), 1 + x[:, 1:] * x[:, :-1]) / np.diff(x))


def _half_widths(spectra: Spectra, parts: int) -> Array:
    """Return the edges of the bins' parts, in half-widths from the cavity."""
    first = ((spectra.start - spectra.log["cavity_frequency"]) / spectra.bin_width).to_value(u.one)
    edges = first[:, None] - 0.5 + np.arange(spectra.power.shape[1] * parts + 1) / parts
    return np.asarray(2 * edges / cavity_bins(spectra)[:, None])


def average_over_bins(fine: Array, blur: Array) -> Array:
    """Return each bin's mean of values given at `STEPS` a bin, weighted by the bin's response."""
    if not blur.size:
        return np.asarray(fine.reshape(len(fine), -1, STEPS).mean(axis=-1))
    padded = np.pad(fine, ((0, 0), (len(blur) // 2,) * 2), mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(blur), axis=1)
    return np.asarray(np.einsum("sbk,k->sb", windows[:, STEPS // 2 :: STEPS], blur))
