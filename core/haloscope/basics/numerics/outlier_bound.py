"""A fast upper bound on each spectrum's baseline plus noise, which narrow lines do not raise."""

import numpy as np

from haloscope.basics.arrays import Array


def block_size(half_width: int, bins: int) -> int:
    """Return a block size that is wider than a line, but much less than a filter's half-width."""
    return max(2, min(half_width // 8, bins // 16))


def in_blocks(values: Array, block: int) -> Array:
    """Return a view of shape (spectra, blocks, `block`), without the few bins left over."""
    return values[:, : values.shape[1] // block * block].reshape(len(values), -1, block)


@np.errstate(invalid="ignore")  # as in savgol.smooth
def ceiling(blocks: Array, margin: Array) -> Array:
    """Return a level for each block, `margin` above the baseline or a little more.

    `blocks` has shape (spectra, blocks, bins), and `margin` is a fraction of the power for each
    spectrum. The baseline is the median of the means of nine blocks. Where it slopes or curves,
    the ceiling is raised to clear it.
    """
    count = blocks.shape[1]
    means = blocks @ np.full(blocks.shape[2], 1 / blocks.shape[2], blocks.dtype)
    nearby = np.clip(np.arange(count) + np.arange(-4, 5)[:, None], 0, count - 1)
    level = _median_of_nine(means.T[nearby])
    slack = abs(level[nearby[0]] - level) + abs(level[nearby[-1]] - level)
    return np.asarray((level * (1 + margin) + slack / 2).T, blocks.dtype)


def _median_of_nine(values: Array) -> Array:
    """Return the median along the first axis, many times more quickly than a sort."""

    def middle(a: Array, b: Array, c: Array) -> Array:
        return np.asarray(np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)))

    threes = values.reshape(3, 3, *values.shape[1:])
    lowest, highest = threes.min(axis=0), threes.max(axis=0)
    return middle(lowest.max(axis=0), middle(*middle(*threes)), highest.min(axis=0))
