"""Broadband interference, which raises the noise of whole spectra.

It leaves a spectrum's relative fluctuations as they were, so it shows only in the absolute level.
That level is compared with the neighbours' in time. A rise that later falls back is taken to be
more noise, although a rise in gain would look the same. A drift or a lasting step is taken as gain.
"""

import heapq
from collections.abc import Mapping
from itertools import pairwise

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.checks import Check, note
from haloscope.basics.numerics.robust import mad_std
from haloscope.data.run import Spectra

# The column of the log that holds the added noise, as a fraction of the model's.
COLUMN = "broadband_noise"
# A level is the mean of the middle half of this many blocks of bins. No line moves it, and unlike a
# median, it does not jump when a block lands on the flank of a narrow cavity.
_BLOCKS = 31
# A change between neighbours is a jump if it is this many σ of the usual changes. A first pass
# with a lower threshold finds which changes are usual.
_THRESHOLDS = (2.5, 4.5, 4.5, 4.5)
# Smaller jumps than this cost no confidence worth naming. Changes whose σ is over the second
# figure cannot be put down to gain, so the lowest of the levels are taken to show the true noise.
_LEAST_JUMP, _MOST_JITTER = 0.04, 0.2
# A level that stays high for longer than this fraction of the run is the usual one.
_LASTING = 0.9
# A way of reading the levels counts only if they are at most this much rougher than in the best.
_ROUGHER = 1.5
# Levels that still differ by this factor are worth a note.
_NOTABLE = 1.5
# Dips of at most 3 spectra are drops in gain, as long as they are under this fraction of the run.
_SHORT_DIP, _FEW_DIPS = 3, 0.08
# Where the cavity mostly stays still, a move this many times the median one is a retuning.
_RETUNING = 10
# With fewer retunings than this, the gain is taken to change by about this fraction at each.
_FEWEST_RETUNINGS, _RETUNING_SIGMA = 12, 0.08
# Fewer spectra than this cannot show which level is the usual one.
_FEWEST = 5


def band_levels(spectra: Spectra) -> Array:
    """Return each spectrum's absolute level."""
    count, bins = spectra.power.shape
    stride = max(bins // _BLOCKS, 1)
    blocks = spectra.power[:, : bins // stride * stride].reshape(count, -1, stride)
    # A part of each block is enough, unless the spectra have few averages.
    size = int(np.clip(1e5 * spectra.sigma.max() ** 2, 16, None))
    means = np.sort(blocks[..., :size].mean(axis=-1, dtype=float))
    quarter = means.shape[1] // 4
    return np.asarray(means[:, quarter : means.shape[1] - quarter].mean(axis=1))


def broadband_noise(log: Mapping[str, Quantity], span: Quantity) -> Array:
    """Return each spectrum's added noise, as a fraction of the model's; zero for most.

    A spectrum's level may also follow its logged temperature or its integration time, and a rise
    must show in each plausible reading. Spectra more than their `span` apart are not compared.
    """
    level, noise = log["level"].value, log["noise_temperature"].value
    rows, excess = np.flatnonzero((level > 0) & (noise > 0)), np.zeros(len(level))
    if len(rows) < _FEWEST:
        return excess
    time = log["time"].value if "time" in log and np.isfinite(log["time"][rows]).all() else None
    rows = rows if time is None else rows[np.argsort(time[rows], kind="stable")]
    position = (log["first_frequency"] / span).to_value(u.one)
    if np.median(np.abs(np.diff(position[rows]))) > 1:
        # The tuning leaps about, and the gain with it, so the neighbours are those in frequency.
        rows = rows[np.argsort(position[rows], kind="stable")]
    steps = np.abs(np.diff(position[rows]))
    readings = np.log(
        [level[rows], (level / noise)[rows], (level / log["integration_time"].value)[rows]]
    )
    moved = np.abs(np.diff(log.get("cavity_frequency", log["first_frequency"]).value[rows]))
    retuned = moved > _RETUNING * np.median(moved)
    readings = np.array([_without_retuning(reading, retuned) for reading in readings])
    for part in np.split(
        np.arange(len(rows)), np.flatnonzero(steps > max(1, 5 * np.median(steps))) + 1
    ):
        if raised_levels(readings[0, part]).any():
            roughness = np.quantile(np.abs(np.diff(readings[:, part])), 0.25, axis=1)
            smooth = readings[roughness <= _ROUGHER * roughness.min() + _LEAST_JUMP / 20]
            excess[rows[part]] = np.min(
                [raised_levels(reading[part]) for reading in smooth], axis=0
            )
    return np.asarray(np.expm1(excess))


def _without_retuning(level: Array, retuned: Array) -> Array:
    """Return the levels without the usual changes of gain from one tuning to the next.

    That matters where several spectra share a tuning, and so agree much better than the rest.
    """
    if not retuned.any():
        return level
    changes, sigma = np.diff(level), _RETUNING_SIGMA
    if retuned.sum() >= _FEWEST_RETUNINGS:
        sigma = min(_usual_change(changes[retuned]), _MOST_JITTER)
    usual = retuned & (np.abs(changes) < _THRESHOLDS[-1] * sigma)
    return np.asarray(level - np.append(0, np.cumsum(changes * usual)))


def _usual_change(changes: Array) -> float:
    """Return the σ of changes from their lower quartile, which disturbed spectra hardly move."""
    return float(np.quantile(np.abs(changes), 0.25) / 0.319)


def level_notes(log: Mapping[str, Quantity]) -> list[Check]:
    """Say so if the levels vary much, in a way that was taken to be gain."""
    level = log["level"].value / (1 + (log[COLUMN].value if COLUMN in log else 0))
    rows = np.flatnonzero((level > 0) & (log["noise_temperature"].value > 0))
    if len(rows) < _FEWEST:
        return []
    scales = (np.ones(len(level)), log["noise_temperature"].value, log["integration_time"].value)
    low, high = np.quantile([(level / scale)[rows] for scale in scales], [0.05, 0.95], axis=1)
    if (ratio := (high / low).min()) < _NOTABLE:
        return []
    message = (
        f"The spectra's level drifts or steps by a factor of {ratio:.2g}, which is taken to be "
        "gain. If it is noise that the log does not show, the limit is too strong where the level "
        "is high."
    )
    return [note("level-drift", message, ratio, _NOTABLE)]


def raised_levels(level: Array) -> Array:
    """Return how far each logarithm of a level lies above those of its undisturbed neighbours."""
    if len(level) < _FEWEST:
        return np.zeros(len(level))
    sigma, raised = _usual_change(np.diff(level)), np.zeros(len(level))
    for threshold in _THRESHOLDS:
        jump = max(threshold * sigma if sigma < _MOST_JITTER else 0, _LEAST_JUMP)
        dips = _humps(-level, jump, _SHORT_DIP)
        filled = level + dips if np.count_nonzero(dips) <= max(_FEW_DIPS * len(level), 1) else level
        raised = np.maximum(level - filled + _humps(filled, jump, _LASTING * len(level)), 0)
        raised[raised < jump / 2] = 0
        if (raised == 0).sum() >= _FEWEST and sigma < _MOST_JITTER:
            sigma = float(mad_std(np.diff(level[raised == 0])))
    return raised


def _humps(level: Array, jump: float, longest: float) -> Array:
    """Return the height of each stretch that begins with a jump up and ends with a jump down.

    The shortest such stretch is lowered to the higher of its neighbours, and so on. What is left is
    drift and lasting steps. A stretch at either end has one jump, so it must be short as well.
    """
    floor, size = level.copy(), len(level)
    at = [0, *(np.flatnonzero(np.abs(np.diff(level)) > jump) + 1).tolist(), size]
    after, before = dict(pairwise(at)), {j: i for i, j in pairwise(at)}
    queue, widest = sorted((j - i, i, j) for i, j in pairwise(at)), 1

    def rise(i: int) -> float:
        return float(floor[i] - floor[i - 1]) if 0 < i < size else 0

    while queue and queue[0][0] <= longest:
        width, i, j = heapq.heappop(queue)
        if after.get(i) != j or not rise(i) > 0 > rise(j):
            continue
        floor[i:j], widest = max(floor[i - 1], floor[j]), max(widest, width)
        left = i if rise(i) > jump else before[i]
        right = j if -rise(j) > jump else after[j]
        for gone in {i, j} - {left, right}:
            del after[gone]
        after[left], before[right] = right, left
        heapq.heappush(queue, (right - left, left, right))
    near = min(max(2 * widest, _SHORT_DIP), longest, size / 3)
    for i in after:
        if 0 < i <= near and rise(i) < 0:
            floor[:i] = np.minimum(floor[:i], floor[i])
        elif size - i <= near and rise(i) > 0:
            floor[i:] = np.minimum(floor[i:], floor[i - 1])
    quiet = np.flatnonzero(level - floor <= jump / 2)
    # Under a long stretch the gain goes on drifting, from one neighbour's level to the other's.
    floor = np.minimum(floor, np.interp(np.arange(size), quiet, level[quiet]))
    return np.where(level - floor > jump / 2, level - floor, 0)
