"""Fourier transforms in float32 whose bins are put in order only after they are summed."""

from functools import lru_cache

import numpy as np
from scipy import fft

from haloscope.basics.arrays import Array

# A transform of more than _IN_CACHE numbers does not fit in the CPU's cache. It is then faster to
# reshape it to _ROWS rows, and to transform first the columns and then the rows.
_IN_CACHE, _ROWS = 2**17, 64


def in_two_steps(length: int, real: bool) -> bool:
    """Say whether transforms of this length are split."""
    return length * (2 - real) > _IN_CACHE and length % _ROWS == 0


def transform(block: Array) -> Array:
    """Return the FFT of each row, with bin 0 first, in an order that `in_order` undoes.

    The block may be overwritten.
    """
    real, (count, length) = block.dtype.kind == "f", block.shape
    first = fft.rfft if real else fft.fft
    if not in_two_steps(length, real):
        return np.asarray(first(block, overwrite_x=True))
    table = first(block.reshape(count, _ROWS, -1), axis=1, overwrite_x=True)
    table *= _twiddles(length, table.shape[1])
    return np.asarray(fft.fft(table, overwrite_x=True).reshape(count, -1))


def in_order(power: Array, length: int, real: bool) -> Array:
    """Return the power in the bins of `transform` in the order of `fft.rfft` or `fft.fft`."""
    if not in_two_steps(length, real):
        return power
    table = power.reshape(-1, length // _ROWS)
    if not real:
        return table.T.ravel()
    # Real samples have the same power at −k as at k, which gives the rows that were left out.
    return np.vstack([table, table[-2:0:-1, ::-1]]).T.ravel()[: length // 2 + 1]


@lru_cache(maxsize=1)
def _twiddles(length: int, rows: int) -> Array:
    angle = -2j * np.pi / length * np.arange(length // _ROWS)
    return np.array([np.exp(row * angle).astype(np.complex64) for row in range(rows)])
