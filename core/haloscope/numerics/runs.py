"""Runs of consecutive true values."""

import numpy as np

from haloscope.arrays import Array


def runs(flags: Array) -> list[tuple[int, int]]:
    """Return the start and stop of each run of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def widen(flags: Array, reach: int) -> Array:
    """Return `flags` with each true value spread `reach` places to both sides."""
    wide = flags.copy()
    for start, stop in runs(flags):
        wide[max(start - reach, 0) : stop + reach] = True
    return wide


def rows_with_runs(flags: Array, length: int) -> Array:
    """Return, cheaply, the rows that may hold a run of `length`; no row that does is missed."""
    block = max(1, length // 2)
    blocks = flags[:, : flags.shape[1] // block * block].reshape(len(flags), -1, block)
    return np.flatnonzero(np.any(blocks.all(axis=2), axis=1))
