"""Runs of consecutive true values."""

import numpy as np

from haloscope.basics.arrays import Array


def intervals(flags: Array, shortest: int = 1) -> list[tuple[int, int]]:
    """Return the start and stop of each run of at least `shortest` true values."""
    closed = np.concatenate([[False], flags, [False]])
    edges = np.flatnonzero(closed[1:] != closed[:-1]).reshape(-1, 2)
    return [(start, stop) for start, stop in edges[edges[:, 1] - edges[:, 0] >= shortest].tolist()]


def dilate(flags: Array, reach: int) -> Array:
    """Return `flags` with each true value extended by `reach` elements on both sides."""
    wide = flags.copy()
    for start, stop in intervals(flags):
        wide[max(start - reach, 0) : stop + reach] = True
    return wide


def rows_with_intervals(flags: Array, length: int) -> Array:
    """Return the rows that may hold `length` consecutive true values.

    This is a fast first pass: it may return a row that has no such run, but never misses one.
    """
    if length >= 16:
        # Test eight flags at a time: a run this long fills at least (length − 7) // 8 whole bytes.
        flags, length = np.packbits(flags, axis=1) == 255, (length - 7) // 8
    covered = 1
    while covered < length:
        shift = min(covered, length - covered)
        flags, covered = flags[:, shift:] & flags[:, :-shift], covered + shift
    return np.flatnonzero(flags.any(axis=1))
