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
    means = blocks @ np.full(blocks.shape[2], 1 / blocks.shape[2], blocks.dtype)
    level = _running_median_of_nine(_extended(means.T))
    around = _extended(level)
    slack = abs(around[:-8] - level) + abs(around[8:] - level)
    return np.asarray((level * (1 + margin) + slack / 2).T, blocks.dtype)


def _extended(values: Array) -> Array:
    """Return the rows with the first and the last repeated four more times."""
    return values.take(np.arange(-4, len(values) + 4), axis=0, mode="clip")


def _running_median_of_nine(values: Array) -> Array:
    """Return the median of each nine consecutive rows, many times more quickly than a sort."""

    def ordered(rows: Array, step: int) -> tuple[Array, Array, Array]:
        a, b, c = rows[: -2 * step], rows[step:-step], rows[2 * step :]
        low, high = np.minimum(a, b), np.maximum(a, b)
        return np.minimum(low, c), np.maximum(low, np.minimum(high, c)), np.maximum(high, c)

    lowest, middle, highest = ordered(values, 1)
    three = [ordered(lowest, 3)[2], ordered(middle, 3)[1], ordered(highest, 3)[0]]
    return ordered(np.concatenate(three), len(three[0]))[1]
