"""Runs of consecutive true values."""

import numpy as np

from haloscope.basics.arrays import Array


def intervals(flags: Array, shortest: int = 1) -> list[tuple[int, int]]:
    """Return the start and stop of each run of at least `shortest` true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [(start, stop) for start, stop in edges[np.diff(edges)[:, 0] >= shortest].tolist()]


def dilate(flags: Array, reach: int) -> Array:
    """Return `flags` with each true value spread `reach` places to both sides."""
    wide = flags.copy()
    for start, stop in intervals(flags):
        wide[max(start - reach, 0) : stop + reach] = True
    return wide


def rows_with_intervals(flags: Array, length: int) -> Array:
    """Return, cheaply, the rows that may hold a run of `length`; no row that does is missed."""
    if length >= 16:
        # Eight flags at a time: a run this long fills a whole number of packed bytes.
        flags, length = np.packbits(flags, axis=1) == 255, (length - 7) // 8
    held = 1
    while held < length:
        shift = min(held, length - held)
        flags, held = flags[:, shift:] & flags[:, :-shift], held + shift
    return np.flatnonzero(flags.any(axis=1))
