"""Peaks of a series, and their neighbours."""

import numpy as np

from haloscope.basics.arrays import Array


def peaks(values: Array, threshold: float, reach: int, also: Array | None = None) -> Array:
    """Return the indices of the peaks at or above `threshold`, in increasing order.

    The highest value is taken first, and each peak excludes `reach` neighbours on both sides. The
    indices in `also` are considered even if their values lie below the threshold.
    """
    over = np.flatnonzero(values >= threshold)
    over = over if also is None else np.union1d(over, also)
    taken, chosen = np.zeros(len(values), bool), []
    for index in over[np.argsort(-values[over], kind="stable")].tolist():
        if not taken[index]:
            chosen.append(index)
            taken[max(index - reach, 0) : index + reach + 1] = True
    return np.sort(np.array(chosen, int))


def neighbourhood(index: Array, reach: int, size: int) -> Array:
    """Return true for every element within `reach` of one in `index`."""
    near = np.zeros(size, bool)
    near[np.clip(index[:, None] + np.arange(-reach, reach + 1), 0, size - 1)] = True
    return near
