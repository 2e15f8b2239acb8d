"""Measuring the noise of the processed spectra from the differences between nearby bins.

Differences cancel what is left of the baseline, and their median ignores lines.
"""

from typing import Any

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.distributions import NoiseDistribution
from haloscope.basics.numerics.intervals import dilate
from haloscope.basics.numerics.robust import mad_std
from haloscope.framework.models import Projection
from haloscope.pipeline.spectra.accumulators import Accumulator, Batch
from haloscope.pipeline.spectra.filter_response import fit_basis

# Far enough to see past an RBW of twenty bins.
LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48])
# This many bins measure σ to 0.3%, which is finer than any that matters.
_ENOUGH = 2**17
# A spectrum with fewer pairs at a lag gives a biased median.
_FEWEST_PAIRS = 32
# Past this fractional noise, skew moves the median of the differences by over 0.3%.
_SKEWED = 0.1
# A spectrum is not measured beside a line of this many σ.
_LINE = 3


@attrs.frozen(kw_only=True, eq=False)
class Variogram:
    """Half the variance of the difference of bins `lags` apart, in σ², and its `pairs`.

    `fitted` is what a filter that is a fit takes from that variance, in these same pairs, if the
    noise is white. It is empty for any other filter.
    """

    lags: Array
    variance: Array
    pairs: Array
    fitted: Array = attrs.field(factory=lambda: np.zeros(0))


class VariogramSum(Accumulator):
    """The variogram of enough spectra to measure it, taken evenly from the whole run."""

    @staticmethod
    def step(batch: Batch) -> Array:
        selection, rows = batch.selection, batch.selection.rows
        sampled = rows[:: max(1, len(rows) * selection.layout.band // _ENOUGH)]
        some = np.isin(batch.rows, sampled) & ~(batch.dead | batch.unfitted)
        line = int(np.ceil(selection.widths.line))
        good = batch.good[some]
        measured = _differences(batch.excess[some], good, batch.spectra.sigma[some], line)
        return np.vstack([measured, _taken_by_fit(batch, some, good)])

    def add(self, part: Array, rows: Array) -> None:
        self.total = self.total + part if self.total.size else part

    def finish(self, used: Array) -> dict[str, Any]:
        known = self.total[1] > 0
        summed, pairs, taken, counted = self.total[:, known]
        found = Variogram(
            lags=LAGS[known],
            variance=(summed / pairs) ** 2 / 2,
            pairs=pairs,
            fitted=taken / counted if counted.any() else np.zeros(0),
        )
        return {"scatter": found if known[0] else None}


def _differences(excess: Array, good: Array, sigma: Array, line: int) -> Array:
    """Return the sums over spectra of the differences' σ times their count, and of that count.

    There is one value for each lag. `line` is the width of an axion's line, in bins.
    """
    totals = np.zeros((2, len(LAGS)))
    for values, counted, noise in zip(excess[:, :_ENOUGH], good[:, :_ENOUGH], sigma, strict=True):
        values = NoiseDistribution.of(noise, _SKEWED).score(values)
        total = np.cumsum(np.pad(values, (line - line // 2, line // 2)), dtype=float)
        smooth = total[line:] - total[:-line]
        counted = counted & ~dilate(smooth > _LINE * mad_std(smooth), line)
        for i, lag in enumerate(LAGS[len(values) / 4 > LAGS]):
            steps = (values[lag:] - values[:-lag])[counted[lag:] & counted[:-lag]]
            if len(steps) >= _FEWEST_PAIRS:
                totals[:, i] += len(steps) * float(mad_std(steps)), len(steps)
    return totals


def _taken_by_fit(batch: Batch, some: Array, good: Array) -> Array:
    """Return Σ|Qᵢ − Qⱼ|²/2 over the pairs of good bins at each lag, and their count.

    A fit takes most near the cavity. So the combined spectrum's response, which is weighted towards
    the cavity, would overstate what it takes from these pairs.
    """
    totals, baseline = np.zeros((2, len(LAGS))), batch.processed.baseline
    if not (isinstance(fit := baseline.response, Projection) and some.any()):
        return totals
    precision = fit.precision
    if precision is not None:
        precision = np.broadcast_to(precision, fit.jacobian.shape[::2])[some]
    bad = batch.processed.spectra.bad[some]
    basis = fit_basis(Projection(fit.jacobian[some], precision), baseline.level[some], bad)
    basis = basis[:, batch.selection.layout.inside]
    for i, lag in enumerate(LAGS[good.shape[1] > LAGS]):
        steps = (basis[:, lag:] - basis[:, :-lag])[good[:, lag:] & good[:, :-lag]]
        totals[:, i] = np.square(steps).sum() / 2, len(steps)
    return totals
