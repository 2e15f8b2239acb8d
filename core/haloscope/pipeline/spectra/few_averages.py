"""What the analysis does when a search rests on few independent samples of noise or of signal.

The mean of n powers has a gamma distribution, with skewness 2/√n. The second pass sums the third
cumulant of the combined spectrum. A grand bin is then taken to have the gamma distribution of the
same skewness, and its excess is replaced by the normal value with the same tail probability.

The axion field is Gaussian too, so its power in a few coherence times is far from its mean. Both
effects raise the signal that is needed to pass the threshold, and the SNR is lowered to match.
"""

from statistics import NormalDist
from typing import Any

import attrs
import numpy as np

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.checks import Check, untrusted
from haloscope.basics.numerics import kernels
from haloscope.basics.numerics.distributions import NoiseDistribution, excess_at_score
from haloscope.framework.methods import Template
from haloscope.pipeline.spectra.accumulators import Accumulator, Batch
from haloscope.pipeline.spectra.filter_response import Response
from haloscope.pipeline.spectra.selection import Selection

# Where a signal must raise the baseline by more than this fraction, the search is not linear.
_MOST_RAISED = 0.5
# The fractional noise of a baseline up to which dividing by it is close to linear.
_NOISIEST_BASELINE = 0.16
# A signal whose relative variance is under this moves a limit by less than 0.02%.
STEADY_SIGNAL = 1e-4
# The solution for the signal needed changes by under 10⁻⁴ after this many rounds.
_ROUNDS = 12


class ThirdCumulant(Accumulator):
    """The third cumulant of Σδ/σ² in each RF bin."""

    @staticmethod
    def applies(selection: Selection) -> bool:
        return NoiseDistribution.of(selection.run.log["bin_noise"].value[selection.rows]).skewed

    @staticmethod
    def step(batch: Batch) -> Array:
        return batch.sum_on_grid(2 * batch.spectra.sigma[:, None] * batch.snr.astype(float) ** 3)

    def finish(self, used: Array) -> dict[str, Any]:
        return {"skew": self.total}


class InverseTime(Accumulator):
    """ΣR⁴/t in each RF bin, from which follows the effective time that the bin was observed for."""

    @staticmethod
    def applies(selection: Selection) -> bool:
        return selection.signal_samples * STEADY_SIGNAL < 1

    @staticmethod
    def step(batch: Batch) -> Array:
        seconds = batch.spectra.column("integration_time").to_value("s")
        return batch.sum_on_grid(np.square(np.square(batch.snr, dtype=float)) / seconds)

    def finish(self, used: Array) -> dict[str, Any]:
        return {"inverse_time": self.total}


def noisy_baseline(selection: Selection, response: Response) -> list[Check]:
    """Distrust baselines that are too noisy to divide by."""
    sigma = np.median(selection.run.log["bin_noise"].value[selection.rows])
    absorbed = max(1 - response.covariance[len(response.covariance) // 2], 0)
    noise = sigma * np.sqrt(absorbed * selection.readout.correlation.sum())
    if noise <= _NOISIEST_BASELINE:
        return []
    message = (
        f"The spectra have so few averages that each baseline has a noise of {noise:.0%}, and a "
        "signal's size after dividing by it cannot be predicted. Use a wider filter, or average "
        "spectra of the same tuning first."
    )
    return [untrusted("noisy-baseline", message, noise, _NOISIEST_BASELINE)]


def skew_factor(template: Template, factor: Array, correlation: Array) -> float:
    """Return the skewness of a window's sum, over that for unfiltered, independent bins."""
    plain = factor.repeat(template.line.shape[1])
    filtered = kernels.convolve(plain, template.passed)
    before, after = ((v**3).sum() / (v @ v) ** 1.5 for v in (plain, filtered))
    # Correlated bins act as fewer independent ones, each with the same skewness.
    together = correlation @ kernels.autocorrelation(plain, len(correlation) // 2) / (plain @ plain)
    return float(max(after / before, 0) * np.sqrt(together))


@attrs.frozen(kw_only=True, eq=False)
class Fluctuations:
    """How far each grand bin's noise and signal are from a Gaussian and a constant.

    Attributes
    ----------
    noise, signal
        Half the skewness of the noise, which is 1/√n, and the relative variance of a signal.
    kept
        The fraction of a signal that the baseline filter leaves.
    threshold, confidence
        Those for which the grand spectrum's SNR has been lowered.
    """

    noise: Array
    signal: Array
    kept: Array
    threshold: float
    confidence: float

    def take(self, bins: Array | slice) -> "Fluctuations":
        """Return those of some bins."""
        return attrs.evolve(
            self, noise=self.noise[bins], signal=self.signal[bins], kept=self.kept[bins]
        )

    def efficiency(self, threshold: float, confidence: float) -> Array:
        """Return the SNR that a constant signal in Gaussian noise needs, over that needed here."""
        z, sigma = NormalDist().inv_cdf(confidence), np.maximum(self.noise, TINY**0.5)
        table = np.geomspace(sigma.min(), sigma.max() * 1.001, 64)
        bar = np.interp(sigma, table, excess_at_score(threshold, table))
        variances = (sigma**2, np.maximum(self.signal, sigma**2))
        broad, needed = (_signal_needed(bar, z, sigma, variance) for variance in variances)
        # What the filter takes from a signal near the threshold raises the baseline under it.
        raised = sigma * broad * np.maximum(1 / self.kept - 1, 0)
        return np.where(raised < _MOST_RAISED, (threshold + z) / needed * (1 - raised), 0)

    def power_factor(self, threshold: float, confidence: float) -> Array:
        """Return the factor on the signal power at a limit with another threshold or confidence."""
        old, new = (
            self.efficiency(self.threshold, self.confidence),
            self.efficiency(threshold, confidence),
        )
        return np.asarray(np.divide(old, new, out=np.full(len(new), np.inf), where=old * new > 0))


def _signal_needed(bar: Array, z: float, sigma: Array, variance: Array) -> Array:
    """Return the mean signal μ that exceeds `bar` with the probability of a normal score `z`.

    Of n = 1/σ² modes of noise, the signal raises 1/r, where r is its relative `variance`. The sum
    has the variance 1 + 2σμ + rμ² and the third cumulant 2σ + 6σ²μ + 6σrμ² + 2r²μ³, and is taken to
    be the gamma variable with those cumulants.
    """
    half_skews = np.linspace(0, 1, 501) * max(1, float(np.sqrt(variance.max())))
    quantiles, half_skew = excess_at_score(-z, half_skews), np.sqrt(variance)
    for _ in range(_ROUNDS):
        squared = np.interp(half_skew, half_skews, quantiles) ** 2
        a, b = np.maximum(1 - squared * variance, TINY**0.5), bar + squared * sigma
        signal = (b + np.sqrt(np.maximum(b**2 - a * (bar**2 - squared), 0))) / a
        excess = variance * signal
        third = sigma + signal * (3 * sigma**2 + excess * (3 * sigma + excess))
        half_skew = third / (1 + signal * (2 * sigma + excess)) ** 1.5
    return np.asarray(signal)
