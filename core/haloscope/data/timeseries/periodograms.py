"""The sum of a stretch of segments' periodograms. Nearly all the time on samples is spent here."""

from collections.abc import Iterator

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.transforms import in_order, transform
from haloscope.data.timeseries.files import Series

# The numbers in one call of the FFT: few enough to stay in the cache.
_CHUNK = 2**19
# A task adds at most this many chunks in float32, which keeps the rounding error under 10⁻⁶.
_CHUNKS_PER_TASK = 32
_SAMPLES_PER_TASK = 2**24
# A block of this many equal samples is a dropout. Any run of twice as many holds such a block.
_STUCK_BLOCK = 64
# This many numbers at each end of a transform may hold a DC offset, so they are left out of a
# segment's total power.
_NEAR_DC = 8


@attrs.frozen(kw_only=True, eq=False)
class Segments:
    """A series cut into segments `hop` samples apart, to be multiplied by `taper` times `scale`.

    `rails` are the values at which it clips, and `steps` is its standard deviation in ADC steps.
    """

    series: Series
    taper: Array
    hop: int
    scale: float
    rails: tuple[float, float]
    steps: float

    def __len__(self) -> int:
        return (self.series.count - len(self.taper)) // self.hop + 1

    @property
    def chunk(self) -> int:
        """The segments that are transformed together."""
        return max(_CHUNK // (len(self.taper) * self.series.width), 1)

    def tasks(self) -> list[tuple[int, int]]:
        """Return the first segment, and the one past the last, of each parallel task."""
        chunks = np.clip(_SAMPLES_PER_TASK // (self.chunk * len(self.taper)), 1, _CHUNKS_PER_TASK)
        size = int(chunks) * self.chunk
        return [(first, min(first + size, len(self))) for first in range(0, len(self), size)]


@attrs.frozen(kw_only=True, eq=False)
class Periodograms:
    """Σ|FFT|² of some segments in the FFT's order, and the count of `clipped` numbers in them.

    `levels` has each segment's total power, or NaN if it holds a dropout.
    """

    power: Array
    levels: Array
    clipped: int


def add_periodograms(segments: Segments, first: int, stop: int) -> Periodograms:
    """Transform the segments from `first` up to `stop`."""
    width, length = segments.series.width, len(segments.taper)
    taper = np.repeat(segments.taper * np.float32(segments.scale), width)
    tapered = np.empty((min(segments.chunk, stop - first), length * width), np.float32)
    total = np.zeros(0, np.float32)
    levels, clipped = [], 0
    with np.errstate(all="ignore"):
        for numbers, count in _read_chunks(segments, first, stop):
            rows = sliding_window_view(numbers, length * width)[:: segments.hop * width]
            block = tapered[:count]
            if numbers.dtype == block.dtype:
                np.multiply(rows, taper, out=block)
            else:
                np.copyto(block, rows, casting="same_kind")
                block *= taper
            parts = transform(block.view(np.complex64) if width == 2 else block).view(np.float32)
            inner = parts[:, _NEAR_DC:-_NEAR_DC]
            level = np.vecdot(inner, inner)
            if count == 1:
                squares = np.square(parts[0], out=parts[0])
            else:
                squares = np.einsum("ij,ij->j", parts, parts)
            total = np.add(total, squares, out=total) if total.size else squares.copy()
            level[_has_dropout(numbers, segments, count)] = np.nan
            levels.append(level)
            clipped += _count_clipped(numbers[: count * segments.hop * width], *segments.rails)
        power = in_order(total[::2] + total[1::2], length, width == 1).astype(float)
    return Periodograms(power=power, levels=np.concatenate(levels), clipped=clipped)


def _read_chunks(segments: Segments, first: int, stop: int) -> Iterator[tuple[Array, int]]:
    """Yield the numbers of a few segments at a time, in one buffer, and how many segments."""
    series, size = segments.series, min(segments.chunk, stop - first)

    def numbers(count: int) -> int:
        return ((count - 1) * segments.hop + len(segments.taper)) * series.width

    buffer = np.empty(numbers(size), series.dtype)
    with series.opened() as fill:
        for at in range(first, stop, size):
            count = min(size, stop - at)
            fill(at * segments.hop, buffer[: numbers(count)])
            yield buffer[: numbers(count)], count


def _count_clipped(numbers: Array, low: float, high: float) -> int:
    """Count the numbers that reach either rail."""
    if -low == high == np.inf:
        return 0
    if low < numbers.min() and numbers.max() < high:
        return 0
    return int(np.count_nonzero(numbers >= high) + np.count_nonzero(numbers <= low))


def _has_dropout(numbers: Array, segments: Segments, count: int) -> Array:
    """Return true for each segment that touches a block of equal samples."""
    width = segments.series.width
    size = _STUCK_BLOCK * width
    blocks = numbers[: len(numbers) // size * size].reshape(-1, size)
    likely = np.flatnonzero(blocks[:, 0] == blocks[:, -width])
    stuck = _STUCK_BLOCK * likely[(blocks[likely, width:] == blocks[likely, :-width]).all(axis=1)]
    starts = np.arange(count) * segments.hop
    return np.searchsorted(stuck, starts + len(segments.taper)) > np.searchsorted(
        stuck, starts - _STUCK_BLOCK, "right"
    )
