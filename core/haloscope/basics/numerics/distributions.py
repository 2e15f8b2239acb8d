"""Noise that is correlated from bin to bin, or skewed because it averages few powers.

The mean of n powers, over its expectation, has a gamma distribution of shape n and spread
σ = 1/√n. An *excess* is its departure from 1 in units of σ, and a *score* is the unit-normal value
with the same tail probability.
"""

from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv, ndtr, ndtri

from haloscope.basics.arrays import Array
from haloscope.basics.numerics import kernels

# Past this σ, which is under 10⁴ averages, a bin's 3.5σ tail moves by more than 1%.
SKEWED = 0.01
# Past this score the tail probability would underflow, and the score goes on in a straight line.
_FARTHEST = 30.0
# Under this σ the excess is its own score, to 10⁻⁴.
_NORMAL = 1e-5


def excess_at_score(score: Array | float, sigma: Array | float) -> Array:
    """Return the excess that has the tail probability of a normal `score`."""
    sigma, near = np.maximum(sigma, _NORMAL), np.clip(score, -_FARTHEST, _FARTHEST)
    shape, tail = sigma**-2.0, ndtr(-np.abs(near))
    total = np.where(near > 0, gammainccinv(shape, tail), gammaincinv(shape, tail))
    return np.asarray((total - shape) * sigma + (score - near))


def normal_score(excess: Array, sigma: Array | float) -> Array:
    """Return the normal score of each excess.

    Baseline removal lets a sum fall further than a gamma distribution can, so past the lower 3σ
    point the score goes on in a straight line too.
    """
    sigma = np.maximum(sigma, _NORMAL)
    # Wilson and Hilferty's cube gives those two points closely, and far more quickly.
    low, high = (((1 + z * sigma / 3 - sigma**2 / 9) ** 3 - 1) / sigma for z in (-3, _FARTHEST / 2))
    near = np.clip(excess, np.maximum(low, (1e-3 - 1) / sigma), high)
    shape = sigma**-2.0
    total = shape * (1 + sigma * near)
    score = np.where(near > 0, -ndtri(gammaincc(shape, total)), ndtri(gammainc(shape, total)))
    return np.asarray(score + (excess - near))


def correlated_normal(
    random: np.random.Generator, shape: tuple[int, ...], correlation: Array
) -> Array:
    """Return unit-normal rows whose bins have this correlation, a centred kernel."""
    if len(correlation) == 1:
        return random.standard_normal(shape)
    size = 2 * fft.next_fast_len(shape[-1] // 2 + len(correlation), real=True)
    gain = np.sqrt(np.maximum(kernels.transfer(correlation, size), 0))
    white = fft.rfft(random.standard_normal((*shape[:-1], size)))
    return np.asarray(fft.irfft(white * gain, size)[..., : shape[-1]])


@lru_cache(maxsize=4)
def fixed_normal(*shape: int) -> Array:
    """Return unit normal values that are the same in every call, for averages that must repeat."""
    values = np.random.default_rng(0).standard_normal(shape)
    values.flags.writeable = False
    return values
