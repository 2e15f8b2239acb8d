"""A spectrum's frequency axis."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError

MAX_SPECTRUM_BINS = 2**25
# Rounding in a text file may move a frequency by up to this fraction of a bin.
_ROUNDING_TOLERANCE = 0.1


def check_spectrum_size(bins: int, name: object) -> None:
    """Refuse a spectrum past the size limit."""
    if bins > MAX_SPECTRUM_BINS:
        raise InputError(
            f"{name}: {bins:,} bins in a spectrum; the limit is {MAX_SPECTRUM_BINS:,}. Split it "
            "into overlapping parts, or add neighbouring bins"
        )


def even_step(frequency: Quantity, name: object) -> Quantity:
    """Return the spacing of a spectrum's frequencies, or refuse them if they are uneven.

    Parameters
    ----------
    frequency
        Each bin's centre, in a unit such as Hz.
    name
        What an error calls the spectrum.

    Returns
    -------
    Quantity
        The step in Hz; negative if the frequencies fall.
    """
    hertz = frequency.to_value(u.Hz)
    check_spectrum_size(len(hertz), name)
    if len(hertz) < 8:
        raise InputError(f"{name}: {len(hertz)} bins are too few for a spectrum")
    if not np.isfinite(hertz).all():
        raise InputError(f"{name}: bin {np.isfinite(hertz).argmin() + 1} has no frequency")
    step = (hertz[-1] - hertz[0]) / (len(hertz) - 1)
    deviation = np.abs(hertz - hertz[0] - step * np.arange(len(hertz)))
    if not deviation.max() < _ROUNDING_TOLERANCE * abs(step):
        steps = np.diff(hertz)
        worst = int(np.abs(steps - np.median(steps)).argmax())
        raise InputError(
            f"{name}: the frequency grid is uneven: from bin {worst + 1} to the next it steps "
            f"{steps[worst]:g} Hz, against a usual {np.median(steps):g} Hz. Look for a missing "
            "row, or frequencies saved with too few digits"
        )
    return step * u.Hz


def row_axes(frequency: Any, unit: u.UnitBase, name: object) -> tuple[Quantity, Quantity]:
    """Return the first frequency and the step of each row of an array, a few rows at a time."""
    count, bins = frequency.shape
    first, step = np.empty((2, count))
    for start in range(0, count, size := max(1, 2**20 // bins)):
        rows = np.arange(start, min(start + size, count))
        hertz = np.asarray(frequency[rows, slice(0, bins)], float) * unit.to(u.Hz)
        first[rows], step[rows] = hertz[:, 0], (hertz[:, -1] - hertz[:, 0]) / max(bins - 1, 1)
        deviation = np.abs(hertz - first[rows, None] - step[rows, None] * np.arange(bins))
        even = deviation.max(axis=1) < _ROUNDING_TOLERANCE * np.abs(step[rows])
        # The first row is checked for its length, and the first uneven row for the error message.
        for i in sorted({0, int(even.argmin())}):
            even_step(hertz[i] * u.Hz, f"{name}, spectrum {rows[i]}" if count > 1 else name)
    return first * u.Hz, step * u.Hz


def same_step(first: float, second: float | Array, bins: int) -> Array:
    """Say whether two steps give the same frequency after `bins` bins, to within rounding."""
    return np.asarray(np.abs(second / first - 1) * bins <= 2 * _ROUNDING_TOLERANCE)
