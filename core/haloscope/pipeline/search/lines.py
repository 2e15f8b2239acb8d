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
    return peaks(grand.excess, height, grand.reach)


def beside(grand: Grand, lines: Array) -> Array:
    """Return true in the bins of some lines, and in their correlated neighbours."""
    return neighbourhood(lines, grand.reach, len(grand.snr))


def side_lobes(grand: Grand, index: Array, strong: float = RINGING) -> Array:
    """Return the excess, of either sign, that `strong` lines at `index` give in other bins."""
    far, lobes = len(grand.profile) // 2, grand.profile.copy()
    lobes[far - grand.reach : far + grand.reach + 1] = 0
    measured = np.pad(np.minimum(grand.excess, 3), far)
    total = np.zeros(len(measured))
    for peak in index[grand.excess[index] > strong].tolist():
        # The part of a line that the outlier cut masked has no lobes, so they are bounded, with
        # a generous margin, by those that are seen.
        seen = max(measured[peak : peak + len(lobes)] @ lobes, 0) / (lobes @ lobes or 1)
        total[peak : peak + len(lobes)] += min(grand.excess[peak], 1.5 * seen + RINGING) * lobes
    return total[far:-far]
