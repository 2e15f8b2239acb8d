"""Recognising a measurement by its noise, which no correction of its gain or its log changes."""

import hashlib
from collections.abc import Iterator

import numpy as np
from scipy import fft

from haloscope.basics.arrays import TINY, Array
from haloscope.data.concatenation import BARE_TIME
from haloscope.data.run import Run

# Second differences are clipped at this many times their median size, so that spurs count little.
_CLIP = 2
# A spectrum is a later version of another if they share this fraction of their noise. An average
# that has gone on for six times as long still does.
_SAME_MEASUREMENT = 0.4
# Two spectra are one if their noise is correlated by this much. Independent ones could be only
# through a fixed pattern that is 45 times their noise.
_IDENTICAL = 0.9995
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


def signature(run: Run, row: int) -> str:
    """Return a hash of where a spectrum rises and falls, which a constant gain does not change."""
    power = run.power[np.array([row]), slice(0, min(run.bins, _COMPARED_BINS // 4))]
    return hashlib.sha256((np.diff(power) > 0).tobytes()).hexdigest()[:16]


def are_among(wanted: Array, patterns: Array) -> Array:
    """Return true for each `wanted` pattern that is one of the `patterns`."""
    batches = _batches(np.arange(len(wanted)))
    return np.concatenate(
        [(wanted[rows] @ patterns.T).max(axis=1) > _IDENTICAL for rows in batches]
    )


def has_later_version(before: Run, row: int, after: Run) -> bool:
    """Say whether a run has another's spectrum, perhaps cropped, mirrored or averaged further.

    The receiver gives all spectra some of their pattern, so only one that was logged at the same
    time and tuning is taken for a later version.
    """
    logged = [
        n for n in ("time", BARE_TIME, "cavity_frequency") if n in before.log and n in after.log
    ]
    alike = np.all([after.log[name] == before.log[name][row] for name in logged], axis=0)
    pattern, needed = pattern_of(before, row), _IDENTICAL
    if {"time", BARE_TIME} & set(logged):
        needed = min(max(_SAME_MEASUREMENT, _CHANCE / np.sqrt(after.bins)), needed)
    batches = _batches(np.flatnonzero(np.broadcast_to(alike, len(after))))
    patterns = (
        noise_pattern(after.power[rows, slice(0, after.bins)]) for rows in batches if rows.size
    )
    return any(_best_correlation(pattern, some).max() > needed for some in patterns)


def _best_correlation(pattern: Array, others: Array) -> Array:
    """Return a pattern's highest correlation with each of the others, at any shift or mirrored."""
    size = fft.next_fast_len(len(pattern) + others.shape[1], real=True)
    both_ways = fft.rfft([pattern, pattern[::-1]], size)[:, None]
    return np.asarray(fft.irfft(both_ways * fft.rfft(others, size), size).max(axis=(0, 2)))


def _batches(rows: Array) -> Iterator[Array]:
    yield from np.split(rows, range(_BATCH, len(rows), _BATCH))
