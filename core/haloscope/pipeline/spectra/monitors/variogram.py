"""Measuring the noise of the processed spectra from the differences between nearby bins.

Differences cancel what is left of the baseline, and their median ignores lines.
"""

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.distributions import normal_score
from haloscope.basics.numerics.intervals import dilate
from haloscope.basics.numerics.robust import mad_std

# Far enough to see past an RBW of twenty bins.
LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48])
# This many bins measure the scatter to 0.3%, which is finer than any that matters.
_ENOUGH = 2**17
# A spectrum with fewer pairs at a lag gives a biased median.
_FEWEST_PAIRS = 32
# Past this fractional noise, skew moves the median of the differences by over 0.3%.
_SKEWED = 0.1
# A spectrum is not measured beside a line of this many σ.
_LINE = 3


@attrs.frozen(kw_only=True, eq=False)
class Variogram:
    """Half the variance of the difference of bins `lags` apart, in σ², and its `pairs`."""

    lags: Array
    variance: Array
    pairs: Array

    @classmethod
    def of(cls, totals: Array) -> "Variogram | None":
        """Return the measurement, from the sum of the batches' `measure`."""
        known = totals[1] > 0
        spread = totals[0, known] / totals[1, known]
        return (
            cls(lags=LAGS[known], variance=spread**2 / 2, pairs=totals[1, known])
            if known[0]
            else None
        )


def chosen_rows(rows: Array, band: int) -> Array:
    """Return the rows to measure: enough of them, spread through the run."""
    return rows[:: max(1, len(rows) * band // _ENOUGH)]


def measure(excess: Array, good: Array, sigma: Array, line: int) -> Array:
    """Return the sum over spectra of spread × pairs, and of pairs, at each lag.

    `line` is in bins.
    """
    totals = np.zeros((2, len(LAGS)))
    for values, counted, noise in zip(excess[:, :_ENOUGH], good[:, :_ENOUGH], sigma, strict=True):
        values = normal_score(values.astype(float), noise) if noise > _SKEWED else values
        total = np.cumsum(np.pad(values, (line - line // 2, line // 2)), dtype=float)
        smooth = total[line:] - total[:-line]
        counted = counted & ~dilate(smooth > _LINE * mad_std(smooth), line)
        for i, lag in enumerate(LAGS[len(values) / 4 > LAGS]):
            steps = (values[lag:] - values[:-lag])[counted[lag:] & counted[:-lag]]
            if len(steps) >= _FEWEST_PAIRS:
                totals[:, i] += len(steps) * float(mad_std(steps)), len(steps)
    return totals
