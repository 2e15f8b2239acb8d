"""What an FFT's window does to noise and to a tone. Lags and offsets are in bins."""

import re
from functools import lru_cache

import numpy as np
from scipy import fft

from haloscope.basics.arrays import Array

# A window this long has the properties of any longer one, to a part in a thousand.
_SAMPLES = 2000
# The window's power response is tabulated at this many points per bin.
_POINTS_PER_BIN = 64
# Correlations below this have a negligible effect on any variance, and are dropped.
_NEGLIGIBLE = 1e-4
# Names that instruments use and scipy does not.
_ALIASES = {"none": "boxcar", "rectangular": "boxcar", "uniform": "boxcar", "hanning": "hann"}


def window(text: str, length: int) -> Array:
    """Return the window that text such as ``"hann"`` or ``"kaiser 8.6"`` names."""
    parts = re.fullmatch(r"(.*?[a-z])([\s,:(][-+\d\s,.e)]*)?", text.strip().lower())
    if parts is None:
        raise ValueError("it must begin with a name")
    numbers = [float(word) for word in re.findall(r"[^\s,:()]+", parts[2] or "")]
    name = re.sub(r"[\s-]", "", parts[1])
    name = _ALIASES.get(name, name)
    # scipy.signal takes a second to import, so the commonest windows are made here.
    if name in ("boxcar", "hann") and not numbers:
        return np.ones(length) if name == "boxcar" else np.hanning(length + 1)[:-1]
    from scipy.signal import get_window

    return np.asarray(get_window((name, *numbers) if numbers else name, length))


@lru_cache(maxsize=32)
def covariances(text: str, overlap: float) -> Array:
    """Return the covariance between the bins of two overlapping segments' periodograms.

    The first axis is the lag in segments, and the second is the lag in bins.
    """
    taper = window(text, _SAMPLES)
    shifts = np.rint(np.arange(0, 1 - 1e-9, 1 - overlap) * _SAMPLES).astype(int)
    products = [taper * np.pad(taper[shift:], (0, shift)) for shift in shifts]
    return np.asarray(np.abs(fft.rfft(products)) ** 2 / (taper @ taper) ** 2)


def correlation(text: str, overlap: float) -> Array:
    """Return the correlation of bins 0, 1, … apart, in the mean of many periodograms."""
    each = covariances(text, overlap)
    total = each[0] + 2 * each[1:].sum(axis=0)
    return _drop_negligible_lags(total / total[0])


def gaussian_correlation(width: float) -> Array:
    """Return the correlation of bins 0, 1, … apart, for Gaussian filters of σ = `width` bins."""
    return _drop_negligible_lags(np.exp(-((np.arange(8 * width + 1) / width) ** 2) / 4))


def power_response(text: str, offset: Array) -> Array:
    """Return |W|², the response to a tone `offset` bins from a bin's centre."""
    power = np.abs(fft.rfft(window(text, _SAMPLES), _SAMPLES * _POINTS_PER_BIN)) ** 2
    position = np.abs(offset) * _POINTS_PER_BIN
    return np.asarray(np.interp(position, np.arange(len(power)), power, right=0))


def _drop_negligible_lags(values: Array) -> Array:
    return values[: np.flatnonzero(values > _NEGLIGIBLE)[-1] + 1]
