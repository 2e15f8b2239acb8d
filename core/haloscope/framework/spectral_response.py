"""The spectral response of a spectrometer's bins, applied to a line and to a narrow cavity."""

from collections.abc import Callable

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import PluginError
from haloscope.basics.numerics import kernels
from haloscope.data.folding import FOLDED, image_of
from haloscope.data.run import Spectra
from haloscope.framework.models import Spectrometer

# A `bin_response` is a bin's spectral response, sampled at this many steps per bin, centred and
# summing to 1. With 15, the steps tile a bin about its centre. An empty array stands for an ideal
# bin, which records all the power between its edges.
STEPS = 15
IDEAL_BIN = np.zeros(0)
# A response is followed to this many bins, and cut where the rest holds under this fraction. The
# slowest, of an FFT with no window, is within 0.3% of its whole at 32 bins.
_FARTHEST, _TAIL = 1000, 3e-3
# The reach of a response is the distance beyond which this fraction of it lies, on one side.
_OUTSIDE = 0.05


def bin_response_of(spectrometer: Spectrometer, bin_width: Quantity) -> Array:
    """Return a spectrometer's spectral response, at `STEPS` steps per bin."""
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
    bin_response = response.sum(axis=1) / response.sum()
    reach = len(bin_response) // 2 - int(np.searchsorted(np.cumsum(bin_response), _TAIL / 2))
    return kernels.resized(bin_response, max(reach + 1, STEPS))


def correlation_of(spectrometer: Spectrometer, bin_width: Quantity) -> Array:
    """Return a spectrometer's noise correlation, as a centred kernel."""
    found = np.asarray(spectrometer.correlation(bin_width), float)
    if found.ndim != 1 or found[:1] != 1 or not np.abs(found).max() <= 1:
        raise PluginError(
            f"spectrometer {spectrometer.name!r}: correlation must start at 1, and never exceed it"
        )
    return kernels.mirrored(found)


def response_reach(bin_response: Array) -> float:
    """Return how many bins to each side of a tone record its power; zero for an ideal bin."""
    if not bin_response.size:
        return 0
    tail = int(np.searchsorted(np.cumsum(bin_response), _OUTSIDE))
    return (len(bin_response) // 2 - tail) / STEPS


def response_width(bin_response: Array) -> float:
    """Return the effective width of a spectral response R in bins, 1/∫R²."""
    return float(1 / (STEPS * (bin_response @ bin_response))) if bin_response.size else 1.0


def recorded_cdf(
    below: Callable[[Array], Array], extent: float, bin_response: Array, at: Array
) -> Array:
    """Return G(`at`), such that G(x + ½) − G(x − ½) is a line's fraction in the bin centred at x.

    `below` is the line's CDF, which is complete at `extent`. Positions are in bins from its start.
    """
    margin = len(bin_response) // 2 + STEPS
    count = (int(extent) + 2 * margin // STEPS + 3) * STEPS
    centres = (np.arange(count) - margin) / STEPS
    fine = np.diff(below(np.append(centres, centres[-1] + 1 / STEPS) - 0.5 / STEPS))
    fractions = STEPS * kernels.convolve(fine, bin_response)[len(bin_response) // 2 :][:count]
    total = np.cumsum(fractions.reshape(-1, STEPS), axis=0).ravel()
    # Past the line G repeats from bin to bin; it is flat unless the response is narrower than a
    # bin.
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
    x = _detuning_edges(spectra, parts)
    return np.asarray(absorption(spectra, parts) + 0.5j * np.diff(np.log1p(x**2)) / np.diff(x))


def absorption(spectra: Spectra, parts: int = 1) -> Array:
    """Return the real part of `resonance`."""
    x = _detuning_edges(spectra, parts)
    # One angle for the difference of two keeps its precision far from resonance.
    return np.asarray(np.arctan2(np.diff(x), 1 + x[:, 1:] * x[:, :-1]) / np.diff(x))


def _detuning_edges(spectra: Spectra, parts: int) -> Array:
    """Return the edges of the bins' parts, in half-widths from the cavity."""
    first = ((spectra.start - spectra.log["cavity_frequency"]) / spectra.bin_width).to_value(u.one)
    edges = first[:, None] - 0.5 + np.arange(spectra.power.shape[1] * parts + 1) / parts
    return np.asarray(2 * edges / cavity_bins(spectra)[:, None])


def average_over_bins(fine: Array, bin_response: Array) -> Array:
    """Return each bin's mean of values given at `STEPS` a bin, weighted by the bin's response."""
    if not bin_response.size:
        return np.asarray(fine.reshape(len(fine), -1, STEPS).mean(axis=-1))
    padded = np.pad(fine, ((0, 0), (len(bin_response) // 2,) * 2), mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(bin_response), axis=1)
    return np.asarray(np.einsum("sbk,k->sb", windows[:, STEPS // 2 :: STEPS], bin_response))


def resonance_in_bins(spectra: Spectra, bin_response: Array) -> Array:
    """Return `resonance` as bins with this spectral response record it."""
    if not bin_response.size:
        return resonance(spectra)
    return average_over_bins(resonance(spectra, STEPS), bin_response)


def recorded_poles(spectra: Spectra, bin_response: Array) -> tuple[Array, Array]:
    """Return 1/(1 − ix) in each bin's noise, and its square, which allows for errors in ν_c and Q.

    A folded spectrum has the mean of its two sidebands. It is symmetric about the LO, and the
    pole's imaginary part is made antisymmetric there, so that its amplitude is fitted as zero.
    """
    pole = resonance_in_bins(spectra, bin_response)
    if FOLDED not in spectra.log:
        return pole, pole**2
    image = resonance_in_bins(image_of(spectra), bin_response)[:, ::-1]
    return (pole + image.conj()) / 2, (pole**2 + image**2) / 2
