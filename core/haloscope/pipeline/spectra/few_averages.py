"""What the analysis does about noise that is skewed, because each spectrum averages few powers.

The mean of n powers has a gamma distribution, with skewness 2/√n. The second pass sums the third
cumulant of the combined spectrum. A grand bin is then taken to have the gamma distribution of the
same skewness, and its excess is replaced by the normal value with the same tail probability.
"""

from statistics import NormalDist
from typing import Any

import numpy as np

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.numerics import kernels
from haloscope.basics.numerics.distributions import SKEWED, excess_at_score, normal_score
from haloscope.framework.methods import Template
from haloscope.framework.spec_tables import Search
from haloscope.pipeline.spectra.accumulators import Accumulator, Batch
from haloscope.pipeline.spectra.selection import Selection

# Where a signal must raise the baseline by more than this fraction, the search is not linear.
_MOST_RAISED = 0.5


class ThirdCumulant(Accumulator):
    """The third cumulant of Σδ/σ² in each RF bin."""

    @staticmethod
    def applies(selection: Selection) -> bool:
        return bool(selection.run.log["bin_noise"].value[selection.rows].max() > SKEWED)

    @staticmethod
    def step(batch: Batch) -> Array:
        return batch.sum_on_grid(2 * batch.spectra.sigma[:, None] * batch.snr.astype(float) ** 3)

    def finish(self, used: Array) -> dict[str, Any]:
        return {"skew": self.total}


def skew_factor(template: Template, factor: Array, correlation: Array) -> float:
    """Return the skewness of a window's sum, over that for unfiltered, independent bins."""
    plain = factor.repeat(template.line.shape[1])
    filtered = kernels.convolve(plain, template.passed)
    before, after = ((v**3).sum() / (v @ v) ** 1.5 for v in (plain, filtered))
    # Correlated bins act as fewer independent ones, each with the same skewness.
    together = correlation @ kernels.autocorrelation(plain, len(correlation) // 2) / (plain @ plain)
    return float(max(after / before, 0) * np.sqrt(together))


def as_gaussian(
    excess: Array, snr: Array, skewness: Array, kept: Array, search: Search
) -> tuple[Array, Array]:
    """Return the excess and the SNR that Gaussian noise with the same probabilities would have.

    A signal of SNR μ multiplies a sum by 1 + σμ, noise and all. The filter leaves the fraction
    `kept` of it, and the rest raises the baseline, by which the sum is divided again.
    """
    if not skewness.any():
        return excess, snr
    sigma, z = np.maximum(skewness / 2, TINY), NormalDist().inv_cdf(search.confidence)
    threshold = search.threshold or search.target_snr - z
    table = np.geomspace(sigma[sigma > TINY].min(), sigma.max() * 1.001, 64)
    high, low = (1 + table * excess_at_score(score, table) for score in (threshold, -z))
    needed = np.interp(sigma, table, (high / low - 1) / table)
    raised = sigma * needed * np.maximum(1 / np.where(snr > 0, kept, 1) - 1, 0)
    factor = np.where(raised < _MOST_RAISED, (threshold + z) / needed * (1 - raised), 0)
    return np.where(snr > 0, normal_score(excess, sigma), 0), snr * factor
