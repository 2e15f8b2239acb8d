"""Checks on a few samples of a series: a wrong data type, clipping, or coarse quantisation.

Bytes that are read as the wrong type still give a smooth spectrum that obeys the radiometer
equation, so no later check would notice the mistake. It has to be found in the samples themselves.
"""

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.timeseries.files import Series

_CANDIDATE_TYPES = {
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
# The checks read _PIECES pieces of _BYTES bytes from all along the file, so that one burst cannot
# decide the outcome.
_PIECES, _BYTES = 9, 8192
# Anything that repeats with this period in bytes, such as an offset or a clock spur, is not counted
# as noise.
_PERIOD = 32
# The width, in σ, of a flat distribution with a Gaussian's entropy: √(2πe).
_GAUSSIAN_WIDTH = 4.133
# Another type is suspected if it would store the samples in this many fewer bits per byte. Noise
# that is read as the wrong type needs from 0.6 to 5 more.
_MIN_BITS_SAVED = 0.3
# A correlation that should vanish stays far below this, even with a mixer's imbalance.
_MAX_CORRELATION = 0.3
# Noise becomes rarer towards its extremes. The samples are clipped at an extreme value if it occurs
# over _PILE_UP_RATIO times as often as the next value, and over _MIN_PILE_UP times in all.
_PILE_UP_RATIO, _MIN_PILE_UP = 2, 20


def probe(series: Series) -> Array:
    """Return short pieces from all along a series, one a row, less any that are constant."""
    length = min(_BYTES // (series.dtype.itemsize * series.width), series.count)
    length -= length % _PERIOD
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
    # Numbers that were parsed have no bytes to misread.
    bytes_matter = series.load is None
    with np.errstate(all="ignore"):
        entropy = _entropy_per_byte(pieces)
        saved = {
            name: np.median(np.nan_to_num(entropy - _entropy_per_byte(pieces.view(kind))))
            for name, kind in _CANDIDATE_TYPES.items()
        }
        likely = max(saved, key=saved.__getitem__)
        if bytes_matter and saved[likely] > _MIN_BITS_SAVED:
            if series.unsigned:
                raise InputError(
                    f"{series.path}: its numbers do not look unsigned; check reader.format"
                )
            raise InputError(
                f"{series.path}: its bytes look like {likely} numbers, and not {series.dtype}; "
                "check reader.format and reader.skip_bytes"
            )
        if _confuses_real_and_iq(pieces.astype(float), series.width):
            seen = "I and Q pairs, and not real" if series.width == 1 else "real, and not I and Q"
            raise InputError(f"{series.path}: its samples look {seen}; check reader.format")


def _entropy_per_byte(pieces: Array) -> Array:
    """Return each piece's entropy in bits per byte, if it is Gaussian noise of its data type."""
    values, size = pieces.astype(float), pieces.dtype.itemsize
    cycles = values.reshape(len(values), -1, _PERIOD // size)
    std = cycles.var(axis=1).mean(axis=1) ** 0.5
    # Low bits that are never set, as from a 12-bit converter, cost nothing.
    used = np.bitwise_or.reduce(
        pieces.view(pieces.dtype.str.replace("f", "u").replace("i", "u")), 1
    )
    step = np.maximum(used & (~used + 1), 1).astype(float)[:, None]
    if pieces.dtype.kind == "f":
        # A float's step is proportional to its magnitude, which needs a floor for exact zeros.
        magnitude = np.maximum(np.abs(values), std[:, None] / 2**10)
        step = step * magnitude * np.finfo(pieces.dtype).eps * np.log(2)
    bits = np.log2(std * _GAUSSIAN_WIDTH) - np.log2(step).mean(axis=1)
    return np.asarray(np.where(np.isfinite(bits), np.maximum(bits, 0), 8 * size + 8) / size)


def _confuses_real_and_iq(values: Array, width: int) -> bool:
    """Say whether real samples were declared to be I/Q pairs, or the reverse.

    In real noise, every pair of neighbouring numbers has the same correlation. In I/Q noise, I is
    uncorrelated with its own Q, and the correlation of I with the next Q is minus that of Q with
    the next I. White noise satisfies both, so only filtered noise can be told apart.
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
    declared, other = (as_real, as_pairs) if width == 1 else (as_pairs, as_real)
    chance = 5 / np.sqrt(first.shape[1])
    return bool(declared > max(_MAX_CORRELATION, chance) and other < declared / 3)


def rails(pieces: Array) -> tuple[float, float]:
    """Return the values at which samples are clipped: where they pile up, or their type's ends."""
    top = np.iinfo(pieces.dtype).max if pieces.dtype.kind == "i" else np.inf
    values, counts = np.unique(pieces[np.isfinite(pieces)], return_counts=True)
    if len(values) < 2:
        return -top, top
    low, high = (
        values[end] if counts[end] > max(_PILE_UP_RATIO * counts[beside], _MIN_PILE_UP) else limit
        for end, beside, limit in ((0, 1, -top), (-1, -2, top))
    )
    return float(max(low, -top)), float(min(high, top))


def steps_in_noise(pieces: Array, width: int) -> float:
    """Return the samples' standard deviation in ADC steps, the least gap between their values."""
    whole = pieces[np.isfinite(pieces).all(axis=1)].astype(float)
    if not whole.size:
        return np.inf
    std = np.median(whole.reshape(len(whole), -1, width).std(axis=1))
    return float(std / np.diff(np.unique(whole)).min())
