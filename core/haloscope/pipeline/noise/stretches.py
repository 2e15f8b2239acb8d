"""Finding the stretches of a scan that are noisier than the rest, as baseline misfit makes them.

Signals add only positive excess, so σ is measured from the bins below zero. The stretch that a
larger σ explains best is taken first, and then the next.
"""

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import CERTAIN, lines_above

# The shortest stretch, in independent bins, and the largest fraction of a scan in all of them.
_SHORTEST, _MOST_OF_SCAN = 16, 0.45
# A scan that holds fewer such stretches than this is scaled as a whole.
_SHORTEST_SCAN = 16
# The probability that noise alone gives a stretch anywhere in a scan, at most.
_CHANCE = 5e-4
# The negative half of n values measures a variance as well as a χ² with this many n degrees does.
_FREEDOM = 0.4
# A line is higher than its negative side lobes are deep, by at least this factor.
_HIGHER = 1.15
# Each length is tried at this many offsets within itself.
_OFFSETS = 8
# A stretch is extended by this fraction of its length at each end, because misfit fades slowly.
_MARGIN = 0.25
# The median of x² over the negative half of a unit normal.
_MEDIAN_SQUARE = 0.4549


def noisy_stretches(grand: Grand) -> Array:
    """Return each stretch's first grand bin, the bin past its last, and its σ: shape (3, n)."""
    bins = np.flatnonzero(grand.covered & ~_beside_lines(grand))
    excess, shortest = grand.excess[bins], round(_SHORTEST * grand.bins_alike)
    if not (excess < 0).any() or len(bins) < _SHORTEST_SCAN * shortest:
        return np.zeros((3, 0))
    usual = max(np.median(excess[excess < 0] ** 2) / _MEDIAN_SQUARE, 1)
    least = np.log(_OFFSETS * len(bins) / shortest / _CHANCE)
    found: list[tuple[int, int, float]] = []
    taken = np.zeros(len(bins), bool)
    while True:
        rest = np.flatnonzero(~taken)
        evidence, start, stop, variance = _best_stretch(excess[rest], usual, shortest, grand)
        if evidence < least:
            return np.reshape(found, (-1, 3)).T
        margin = int(_MARGIN * (stop - start))
        inside = rest[max(start - margin, 0) : stop + margin]
        taken[inside] = True
        if taken.mean() > 2 * _MOST_OF_SCAN * (1 - _MARGIN):
            return np.zeros((3, 0))
        found.append((bins[inside[0]], bins[inside[-1]] + 1, np.sqrt(variance)))


def _beside_lines(grand: Grand) -> Array:
    """Return true around each peak that stands out from the deficits near it, as a line does."""
    near, reach = np.zeros(len(grand.snr), bool), len(grand.profile) // 2
    for peak in lines_above(grand, CERTAIN).tolist():
        around = slice(max(peak - reach, 0), peak + reach + 1)
        near[around] |= grand.excess[peak] > -_HIGHER * grand.excess[around].min()
    return near


def _best_stretch(
    excess: Array, usual: float, shortest: int, grand: Grand
) -> tuple[float, int, int, float]:
    """Return the largest log-likelihood ratio of any stretch, its ends and its variance."""
    below = np.append(0, np.cumsum(2 * np.minimum(excess, 0) ** 2))
    best, length = (0.0, 0, 0, 1.0), shortest
    while length <= _MOST_OF_SCAN * len(excess):
        starts = np.append(
            np.arange(0, len(excess) - length, length // _OFFSETS), len(excess) - length
        )
        variance = (below[starts + length] - below[starts]) / length
        ratio = np.maximum(variance / usual, 1)
        evidence = _FREEDOM * length / grand.bins_alike / 2 * (ratio - 1 - np.log(ratio))
        i = int(evidence.argmax())
        best = max(best, (float(evidence[i]), int(starts[i]), int(starts[i]) + length, variance[i]))
        length = round(length * np.sqrt(2))
    return best


def local_scale(stretches: Array, size: int) -> Array:
    """Return the σ of each of `size` grand bins: 1 outside the stretches."""
    scale = np.ones(size)
    for start, stop, sigma in stretches.T.tolist():
        scale[int(start) : int(stop)] = np.maximum(scale[int(start) : int(stop)], sigma)
    return scale
