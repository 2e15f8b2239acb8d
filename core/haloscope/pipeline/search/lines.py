"""Finding the lines in a grand spectrum, and the bins that they disturb.

The baseline filter takes a part of each line for baseline, which leaves a negative side lobe on
each side of it. Measurements of the noise must leave out both the line and its lobes.
"""

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.peaks import neighbourhood, peaks
from haloscope.pipeline.search.grand import Grand

# The heights, in σ, from which a peak is treated as a line of each kind.
# A peak this high may be a faint line, which matters only in a short scan.
FAINT = 2.5
# A line this high would raise a measured σ, and is subtracted first.
LIKELY = 3.5
# Noise reaches this in one long run of three, so a higher peak is taken to have side lobes.
CLEAR = 4.5
# Noise does not reach this.
CERTAIN = 6.0
# A line this high may have been masked from its own baseline, so its side lobes are not as
# predicted.
STRONG = 10.0
# The side lobes of a line this high stand well out of the noise.
RINGING = 15.0
# A line this high also shifts the average baseline, as far as the filter's response reaches.
OVERWHELMING = 40.0


def lines_above(grand: Grand, height: float) -> Array:
    """Return the bins of the peaks that reach this height."""
    return peaks(grand.excess, height, grand.reaches)


def beside(grand: Grand, lines: Array) -> Array:
    """Return true in the bins of some lines, and in their correlated neighbours."""
    return neighbourhood(lines, grand.reaches, len(grand.snr))


def side_lobes(grand: Grand, index: Array, strong: float = RINGING) -> Array:
    """Return the excess, of either sign, that `strong` lines at `index` give in other bins."""
    total = np.zeros(len(grand.snr))
    for peak in index[grand.excess[index] > strong].tolist():
        own = grand.response_at(peak)
        lags = np.arange(len(own.profile)) - len(own.profile) // 2
        lobes = np.where(np.abs(lags) > own.reach, own.profile, 0)
        inside = (peak + lags >= 0) & (peak + lags < len(total))
        bins = peak + lags[inside]
        # The part of a line that the outlier cut masked has no lobes, so they are bounded, with
        # a generous margin, by those that are seen.
        seen = max(np.minimum(grand.excess[bins], 3) @ lobes[inside], 0) / (lobes @ lobes or 1)
        total[bins] += min(grand.excess[peak], 1.5 * seen + RINGING) * lobes[inside]
    return total


def is_ringing(grand: Grand, index: Array) -> Array:
    """Return true for each line that lies on the flank or a side lobe of a stronger one."""
    excess = grand.excess[index]
    highest = np.array([grand.excess[grand.around(peak)].max() for peak in index.tolist()])
    flank = highest > np.maximum(2 * excess, RINGING)
    return np.asarray(flank | (side_lobes(grand, index)[index] > excess / 3))
