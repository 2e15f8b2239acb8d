"""What a few samples show of a series: a wrong type, clipping, or too coarse steps.

Bytes read wrongly still give a smooth spectrum with the radiometer's scatter, so no later check
would see the slip. It has to be seen in the samples themselves.
"""

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.timeseries.files import Series

_RIVALS = {
    "int8": "i1",
    "int16": "<i2",
    "float32": "<f4",
    "unsigned 8-bit": "u1",
    "unsigned 16-bit": "<u2",
    "int32": "<i4",
    "float64": "<f8",
    "big-endian int16": ">i2",
    "big-endian float32": ">f4",
}
# So many pieces of so many bytes are looked at, all along the file, so that a burst decides
# nothing.
_PIECES, _BYTES = 9, 8192
# What repeats in this many bytes, as an offset or a clock's tone does, is not counted as noise.
_CYCLE = 32
# The width, in σ, of a flat distribution with a Gaussian's entropy: √(2πe).
_GAUSSIAN_WIDTH = 4.133
# Another type must save this many bits a byte. Wrong readings of noise lose from 0.6 to 5.
_MARGIN = 0.3
# A mixer's imbalance and chance leave far less of a correlation that should vanish.
_CORRELATED = 0.3
# Noise grows rarer towards its extremes. An extreme value that comes this many times as often as
# the next one, and this often in all, is where the samples are clipped.
_PILED, _FEWEST_PILED = 2, 20


def probe(series: Series) -> Array:
    """Return short pieces from all along a series, one a row, less any that are constant."""
    length = min(_BYTES // (series.dtype.itemsize * series.width), series.count) // _CYCLE * _CYCLE
    pieces = np.empty((_PIECES, length * series.width), series.dtype)
    with series.opened() as fill:
        for piece, first in zip(
            pieces, np.linspace(0, series.count - length, _PIECES) // 8 * 8, strict=True
        ):
            fill(int(first), piece)
    return np.asarray(pieces[(pieces != pieces[:, :1]).any(axis=1)])


def check_type(series: Series, pieces: Array) -> None:
    """Refuse raw samples that are plainly of another type than they were said to be."""
    if not len(pieces):
        return
    with np.errstate(all="ignore"):
        own = _bits(pieces)
        saved = {
            name: np.median(np.nan_to_num(own - _bits(pieces.view(kind))))
            for name, kind in _RIVALS.items()
        }
        likely = max(saved, key=saved.__getitem__)
        if saved[likely] > _MARGIN:
            raise InputError(
                f"{series.path}: its bytes look like {likely} numbers, and not {series.dtype}; "
                "check reader.format and reader.skip_bytes"
            )
        if _wrong_width(pieces.astype(float), series.width):
            seen = "I and Q pairs, and not real" if series.width == 1 else "real, and not I and Q"
            raise InputError(f"{series.path}: its samples look {seen}; check reader.format")


def _bits(pieces: Array) -> Array:
    """Return the bits a byte that would store each piece, were it Gaussian noise of its type."""
    values, size = pieces.astype(float), pieces.dtype.itemsize
    cycles = values.reshape(len(values), -1, _CYCLE // size)
    spread = cycles.var(axis=1).mean(axis=1) ** 0.5
    # Low bits that are never set, as from a 12-bit converter, cost nothing.
    used = np.bitwise_or.reduce(
        pieces.view(pieces.dtype.str.replace("f", "u").replace("i", "u")), 1
    )
    step = np.maximum(used & (~used + 1), 1).astype(float)[:, None]
    if pieces.dtype.kind == "f":
        # A float's step follows its size. An exact zero would have an endlessly fine one.
        size_of = np.maximum(np.abs(values), spread[:, None] / 2**10)
        step = step * size_of * np.finfo(pieces.dtype).eps * np.log(2)
    bits = np.log2(spread * _GAUSSIAN_WIDTH) - np.log2(step).mean(axis=1)
    return np.asarray(np.where(np.isfinite(bits), np.maximum(bits, 0), 8 * size + 8) / size)


def _wrong_width(values: Array, width: int) -> bool:
    """Test what a filtered receiver's samples obey. White noise is alike either way.

    Real noise has one correlation between any two neighbours. That of I with its own Q vanishes,
    and that of I with the next Q is minus that of Q with the next I.
    """
    first, second = (
        lane - lane.mean(axis=1, keepdims=True) for lane in (values[:, ::2], values[:, 1::2])
    )

    def correlation(a: Array, b: Array) -> Array:
        return np.asarray(np.vecdot(a, b) / np.sqrt(np.vecdot(a, a) * np.vecdot(b, b)))

    within, back = correlation(first, second), correlation(second[:, :-1], first[:, 1:])
    onward = correlation(first[:, :-1], second[:, 1:])
    as_real = np.median(np.abs(within - back))
    as_pairs = np.median(np.maximum(np.abs(within), np.abs(onward + back)))
    own, other = (as_real, as_pairs) if width == 1 else (as_pairs, as_real)
    chance = 5 / np.sqrt(first.shape[1])
    return bool(own > max(_CORRELATED, chance) and other < own / 3)


def rails(pieces: Array) -> tuple[float, float]:
    """Return the values at which samples are clipped: where they pile up, or their type's ends."""
    top = np.iinfo(pieces.dtype).max if pieces.dtype.kind == "i" else np.inf
    values, counts = np.unique(pieces[np.isfinite(pieces)], return_counts=True)
    if len(values) < 2:
        return -top, top
    low, high = (
        values[end] if counts[end] > max(_PILED * counts[beside], _FEWEST_PILED) else limit
        for end, beside, limit in ((0, 1, -top), (-1, -2, top))
    )
    return float(max(low, -top)), float(min(high, top))


def steps_in_noise(pieces: Array, width: int) -> float:
    """Return the samples' standard deviation, in units of the least step between their values."""
    whole = pieces[np.isfinite(pieces).all(axis=1)].astype(float)
    if not whole.size:
        return np.inf
    spread = np.median(whole.reshape(len(whole), -1, width).std(axis=1))
    return float(spread / np.diff(np.unique(whole)).min())
