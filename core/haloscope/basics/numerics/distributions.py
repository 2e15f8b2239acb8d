"""Noise that is correlated from bin to bin, or skewed because it averages few powers.

The mean of n powers, divided by its expectation, has a gamma distribution of shape n and standard
deviation σ = 1/√n. An *excess* is its departure from 1 in units of σ, and a *score* is the standard
normal value with the same tail probability.
"""

from functools import lru_cache

import attrs
import numpy as np
from scipy import fft
from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv, ndtr, ndtri

from haloscope.basics.arrays import Array
from haloscope.basics.numerics import kernels

# Above this σ (fewer than 10⁴ averages), the skew moves a bin's 3.5σ point by more than 1%.
SKEWED = 0.01
# Beyond this score the tail probability would underflow, so the score is extrapolated linearly.
_MAX_SCORE = 30.0
# Below this σ the distribution is normal: the excess equals its score to within 10⁻⁴.
_MIN_SIGMA = 1e-5


@attrs.frozen(eq=False)
class NoiseDistribution:
    """Gaussian noise, whose excess is its own score. `sigma` is the fractional noise of a power."""

    sigma: Array | float = 0.0
    skewed = False

    @staticmethod
    def of(sigma: Array | float, least: float = SKEWED) -> "NoiseDistribution":
        """Return that of mean powers with this σ. Their skew is ignored if no σ exceeds `least`."""
        return (GammaNoise if np.max(sigma) > least else NoiseDistribution)(sigma)

    def score(self, excess: Array) -> Array:
        """Return the standard normal value that has the tail probability of each excess."""
        return excess

    def excess_at(self, score: Array | float) -> Array:
        """Return the excess that has the tail probability of a standard normal value."""
        return np.asarray(score + 0 * self.sigma)


class GammaNoise(NoiseDistribution):
    """The noise of a mean of 1/σ² powers."""

    skewed = True

    def score(self, excess: Array) -> Array:
        return normal_score(excess.astype(float, copy=False), self.sigma)

    def excess_at(self, score: Array | float) -> Array:
        return excess_at_score(score, self.sigma)


def excess_at_score(score: Array | float, sigma: Array | float) -> Array:
    """Return the excess that has the tail probability of a normal `score`."""
    sigma, clipped = np.maximum(sigma, _MIN_SIGMA), np.clip(score, -_MAX_SCORE, _MAX_SCORE)
    shape, tail = sigma**-2.0, ndtr(-np.abs(clipped))
    total = np.where(clipped > 0, gammainccinv(shape, tail), gammaincinv(shape, tail))
    return np.asarray((total - shape) * sigma + (score - clipped))


def normal_score(excess: Array, sigma: Array | float) -> Array:
    """Return the normal score of each excess.

    After baseline removal a sum can be lower than a gamma distribution allows, so the score is also
    extrapolated linearly below the −3σ point.
    """
    sigma = np.maximum(sigma, _MIN_SIGMA)
    # The Wilson-Hilferty approximation gives the two clipping points closely, and much faster than
    # the inverse gamma function.
    scores = (-3, _MAX_SCORE / 2)
    low, high = (((1 + z * sigma / 3 - sigma**2 / 9) ** 3 - 1) / sigma for z in scores)
    clipped = np.clip(excess, np.maximum(low, (1e-3 - 1) / sigma), high)
    shape = sigma**-2.0
    total = shape * (1 + sigma * clipped)
    score = np.where(clipped > 0, -ndtri(gammaincc(shape, total)), ndtri(gammainc(shape, total)))
    return np.asarray(score + (excess - clipped))


def correlated_normal(
    random: np.random.Generator, shape: tuple[int, ...], correlation: Array
) -> Array:
    """Return rows of standard normal values, correlated between bins by this centred kernel."""
    if len(correlation) == 1:
        return random.standard_normal(shape)
    size = 2 * fft.next_fast_len(shape[-1] // 2 + len(correlation), real=True)
    amplitude = np.sqrt(np.maximum(kernels.transfer(correlation, size), 0))
    white = fft.rfft(random.standard_normal((*shape[:-1], size)))
    return np.asarray(fft.irfft(white * amplitude, size)[..., : shape[-1]])


@lru_cache(maxsize=4)
def fixed_normal(*shape: int) -> Array:
    """Return the same standard normal values in every call, for reproducible averages."""
    values = np.random.default_rng(0).standard_normal(shape)
    values.flags.writeable = False
    return values
