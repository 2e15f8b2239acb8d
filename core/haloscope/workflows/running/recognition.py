"""Recognising a measurement by its noise, which no correction of its gain or its log changes."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from haloscope.basics.arrays import TINY, Array
from haloscope.data.run import Run

# Second differences are clipped at this many times their median size, so that spurs count little.
_CLIP = 2
# A spectrum is a later version of another if they share this fraction of their noise. An average
# that has gone on for six times as long still does.
_SAME_MEASUREMENT = 0.4
# With no third spectrum to show what the receiver gives to all, only this correlation is enough.
_IDENTICAL = 0.99
# Independent spectra of n bins are never correlated by more than this, divided by √n.
_CHANCE = 10
# Files of different names are compared in this many bins, in the middle of their spectra.
_COMPARED_BINS = 512
_BATCH = 256


def noise_pattern(power: Array) -> Array:
    """Return the second differences of each row's logarithm, as a unit vector; or else zeros."""
    with np.errstate(all="ignore"):
        bends = np.nan_to_num(np.diff(np.log(np.asarray(power, float)), 2), posinf=0, neginf=0)
    sizes = np.abs(bends)
    typical = [np.median(row[row > 0]) if row.any() else 0 for row in sizes]
    bends = np.sign(bends) * np.minimum(sizes, _CLIP * np.array(typical)[:, None])
    return np.asarray(bends / np.maximum(np.linalg.norm(bends, axis=1, keepdims=True), TINY))


def pattern_of(run: Run, row: int) -> Array:
    """Return the noise pattern of one spectrum."""
    return np.asarray(noise_pattern(run.power[np.array([row]), slice(0, run.bins)])[0])


def ends_with_noise(run: Run) -> list[int]:
    """Return the first and the last spectrum that have any noise; nothing if none has."""
    rows = range(len(run))
    found = (next((r for r in way if pattern_of(run, r).any()), None) for way in (rows, rows[::-1]))
    return [row for row in found if row is not None]


def middle_patterns(run: Run, rows: Array) -> Array:
    """Return the noise patterns in the middle of some spectra, padded to a common length."""
    count = min(run.bins, _COMPARED_BINS)
    bins = slice((run.bins - count) // 2, (run.bins + count) // 2)
    found = np.concatenate([noise_pattern(run.power[some, bins]) for some in _batches(rows)])
    return np.pad(found, ((0, 0), (0, _COMPARED_BINS - count)))


def identical_rows(wanted: Array, among: Array) -> Array:
    """Return the row of `among` that has each `wanted` pattern, or −1 if none has."""
    correlation = wanted @ among.T
    return np.where(correlation.max(axis=1) > _IDENTICAL, correlation.argmax(axis=1), -1)


def later_version(pattern: Array, run: Run, unrelated: Array | None) -> int:
    """Return the spectrum of a run that shares a pattern's noise, or −1 if none does.

    It may be cropped, mirrored or averaged further. `unrelated` is the pattern of another
    measurement, which shows how much of a pattern comes from the receiver.
    """
    needed = _IDENTICAL
    if unrelated is not None:
        fixed = float(_best_correlation(pattern, unrelated[None])[0])
        shared = max(_SAME_MEASUREMENT, _CHANCE / np.sqrt(min(len(pattern), run.bins)))
        needed = min(fixed + (1 - fixed) * shared, _IDENTICAL)
    for rows in _batches(np.arange(len(run))):
        found = _best_correlation(pattern, noise_pattern(run.power[rows, slice(0, run.bins)]))
        if found.max() > needed:
            return int(rows[found.argmax()])
    return -1


def _best_correlation(pattern: Array, others: Array) -> Array:
    """Return a pattern's highest correlation with each of the others, at any shift or mirrored."""
    size = fft.next_fast_len(len(pattern) + others.shape[1], real=True)
    both_ways = fft.rfft([pattern, pattern[::-1]], size)[:, None]
    return np.asarray(fft.irfft(both_ways * fft.rfft(others, size), size).max(axis=(0, 2)))


def _batches(rows: Array) -> Iterator[Array]:
    yield from np.split(rows, range(_BATCH, len(rows), _BATCH))
