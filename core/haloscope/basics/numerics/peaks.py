"""Peaks of a series, and their neighbours."""

import numpy as np

from haloscope.basics.arrays import Array


def peaks(values: Array, threshold: float, reach: int, also: Array | None = None) -> Array:
    """Take places in order of falling value, each removing `reach` neighbours on both sides.

    The places in `also` take part even if they lie under the threshold.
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
    """Return true for every place within `reach` of one in `index`."""
    near = np.zeros(size, bool)
    near[np.clip(index[:, None] + np.arange(-reach, reach + 1), 0, size - 1)] = True
    return near
