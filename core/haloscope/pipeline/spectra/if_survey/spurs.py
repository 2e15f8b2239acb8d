"""Finding the IF bins that hold interference (section IV B of the paper)."""

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics import kernels, savgol
from haloscope.basics.numerics.distributions import NoiseDistribution
from haloscope.basics.numerics.intervals import dilate, intervals
from haloscope.basics.numerics.robust import mad_std
from haloscope.framework.spec_tables import Interference

# The significance that a spur must keep without the set in which it is strongest.
_SUPPORT = 2.5
# The other sets must have it in the very same bins, at this fraction of its height, to within 3σ.
# A strong axion gives each set a line in other bins, and only its tail in these.
_LEAST_FRACTION, _ERRORS = 0.25, 3
# With this many bins, an average's σ can be measured to 10%. The measured σ then sets the threshold
# if it is more than 10% above the radiometer equation's.
_BINS_TO_MEASURE, _ALLOWED_SIGMA = 200, 1.1
# Each round flags spurs down to this fraction of the last, so the rounds span a factor 10⁹.
_STEP_DOWN, _ROUNDS = 4, 15


def find_spurs(
    sums: Array, weights: Array, settings: Interference, half_width: int, degree: int
) -> Array:
    """Return the bins that stand out in the groups' averages; a row of `sums` is a group."""
    lists = [
        _flag_bins(total / weight, weight**-0.5, settings, half_width, degree)
        for total, weight in zip(sums, weights, strict=True)
        if weight
    ]
    return merge_lists(np.array(lists), 2 * settings.padding + 1)


def merge_lists(lists: Array, smallest: int) -> Array:
    """Merge the groups' flagged bins: their union, less minimal spurs on one list only."""
    merged = np.asarray(lists.any(axis=0))
    for start, stop in intervals(merged):
        if stop - start <= smallest and lists[:, start:stop].any(axis=1).sum() == 1 < len(lists):
            merged[start:stop] = False
    return merged


def _flag_bins(
    mean: Array, sigma: float, settings: Interference, half_width: int, degree: int
) -> Array:
    """Flag bins and smooth again until nothing changes.

    The strongest spurs go first, because they bend the baseline past the threshold nearby.
    """
    flagged, threshold = np.zeros(len(mean), bool), np.inf
    if len(mean) > _BINS_TO_MEASURE:
        measured = float(mad_std(np.diff(mean) / mean[1:])) / np.sqrt(2)
        sigma = max(sigma, measured / _ALLOWED_SIGMA)
    for _ in range(_ROUNDS):
        level = savgol.smooth(mean[None], flagged[None], half_width, degree)[0]
        excess = np.nan_to_num(np.abs(mean - level) / (sigma * mean))
        if (noise := NoiseDistribution.of(sigma)).skewed:
            ratio = mean / np.where(level > 0, level, mean)
            excess = np.abs(noise.score((ratio - 1) / sigma))
        threshold = max(settings.threshold, min(threshold, excess.max()) / _STEP_DOWN)
        before, flagged = flagged, dilate(excess > threshold, settings.padding)
        if threshold == settings.threshold and (before == flagged).all():
            break
    return flagged


def persistent_spurs(
    found: Array, sums: Array, weights: Array, correlation: Array, half_width: int, degree: int
) -> Array:
    """Return the spurs that stay significant without their strongest set of LO settings.

    `correlation` is that of the bins' noise, by lag.
    """
    sums, weights = sums[weights > 0], weights[weights > 0]
    kept = np.zeros_like(found)
    if len(weights) < 2 or not found.any():
        return kept
    means = sums / weights[:, None]
    level = savgol.smooth(means, np.broadcast_to(found, means.shape), half_width, degree)
    excess = np.nan_to_num(means / level - 1)
    for start, stop in intervals(found):
        spur = excess[:, start:stop]
        height = _heights(spur, weights @ spur, correlation)
        strongest = int((height * np.sqrt(weights)).argmax())
        rest = np.arange(len(weights)) != strongest
        sigma, share = weights[rest].sum() ** -0.5, weights[rest] / weights[rest].sum()
        alike = _heights(spur, spur[strongest], correlation)
        fixed = share @ alike[rest] + _ERRORS * sigma > _LEAST_FRACTION * alike[strongest]
        kept[start:stop] = fixed and share @ height[rest] > _SUPPORT * sigma
    return kept


def _heights(spur: Array, profile: Array, correlation: Array) -> Array:
    """Return each set's excess in the bins where a `profile` has half of its largest size."""
    shape = np.where(np.abs(profile) >= np.abs(profile).max() / 2, np.sign(profile), 0)
    variance = kernels.autocorrelation(shape, len(correlation) // 2) @ correlation
    return np.asarray(spur @ shape / np.sqrt(variance or 1))
