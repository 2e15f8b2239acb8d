"""Peaks of a series, and their neighbours."""

import numpy as np

from haloscope.basics.arrays import Array


def peaks(values: Array, threshold: float, reach: int | Array, also: Array | None = None) -> Array:
    """Return the indices of the peaks at or above `threshold`, in increasing order.

    The highest value is taken first, and each peak excludes `reach` neighbours on both sides. The
    indices in `also` are considered even if their values lie below the threshold. `reach` may have
    a value for each element.
    """
    over = np.flatnonzero(values >= threshold)
    over = over if also is None else np.union1d(over, also)
    taken, chosen, each = np.zeros(len(values), bool), [], np.broadcast_to(reach, len(values))
    for index in over[np.argsort(-values[over], kind="stable")].tolist():
        if not taken[index]:
            chosen.append(index)
            taken[max(index - each[index], 0) : index + each[index] + 1] = True
    return np.sort(np.array(chosen, int))


def neighbourhood(index: Array, reach: int | Array, size: int) -> Array:
    """Return true within `reach` of the elements in `index`. `reach` is as in `peaks`."""
    own = np.broadcast_to(reach, size)[index]
    starts, stops = (np.clip(end, 0, size).astype(int) for end in (index - own, index + own + 1))
    return (
        np.cumsum(np.bincount(starts, None, size + 1) - np.bincount(stops, None, size + 1))[:-1] > 0
    )
