"""The threshold and the rescan candidates (section VIII B of the paper)."""

from statistics import NormalDist

import attrs
import numpy as np
from astropy.units import Quantity
from scipy.special import ndtr

from haloscope.arrays import Array
from haloscope.pipeline.grand import Grand
from haloscope.spec import Spec


@attrs.frozen(kw_only=True, eq=False)
class Candidates:
    """The bins that passed the threshold, by rising frequency.

    Attributes
    ----------
    threshold
        Θ (eq. 35).
    expected
        The mean number of candidates that noise alone gives.
    index, frequency, excess
        Each candidate's grand bin, rest frequency and excess.
    recurrent
        True where the outlier cut struck again and again; that alone makes a candidate.
    """

    threshold: float
    expected: float
    index: Array
    frequency: Quantity
    excess: Array
    recurrent: Array

    def __len__(self) -> int:
        return len(self.index)


def find_candidates(grand: Grand, spec: Spec) -> Candidates:
    """List the bins at or above the threshold, without their correlated neighbours."""
    threshold = spec.search.target_snr - NormalDist().inv_cdf(spec.search.confidence)
    index = peaks(grand.excess, threshold, grand.reach, also=grand.recurrent)
    return Candidates(
        threshold=threshold,
        expected=float(expected_candidates(grand, threshold)),
        index=index,
        frequency=grand.start + index * grand.step,
        excess=grand.excess[index],
        recurrent=neighbourhood(grand.recurrent, grand.reach, len(grand.excess))[index],
    )


def peaks(excess: Array, threshold: float, reach: int, also: Array | None = None) -> Array:
    """Take bins in order of falling excess, each removing `reach` neighbours on both sides."""
    over = np.flatnonzero(excess >= threshold)
    over = over if also is None else np.union1d(over, also)
    taken, chosen = np.zeros(len(excess), bool), []
    for index in over[np.argsort(-excess[over], kind="stable")].tolist():
        if not taken[index]:
            chosen.append(index)
            taken[max(index - reach, 0) : index + reach + 1] = True
    return np.sort(np.array(chosen, int))


def neighbourhood(index: Array, reach: int, size: int) -> Array:
    """Return true for every bin within `reach` of one in `index`."""
    near = np.zeros(size, bool)
    near[np.clip(index[:, None] + np.arange(-reach, reach + 1), 0, size - 1)] = True
    return near


def expected_candidates(grand: Grand, threshold: float | Array) -> Array:
    """Return S̄(Θ), the mean number of candidates from noise, for one threshold or many.

    It is the number of bins times the chance that one passes Θ and exceeds its neighbours. Given
    that bin's value x, neighbour j is ρ_j x + r_j with r independent of x, so the bin wins when
    x > r_j/(1 − ρ_j) for every j. The average over r uses a fixed random sample.
    """
    threshold, reach = np.asarray(threshold, float), grand.reach
    bar = np.full(1, -np.inf)
    if reach:
        lags = np.delete(np.arange(-reach, reach + 1), reach)
        rho = np.pad(grand.correlation, (0, reach), mode="edge")
        covariance = rho[np.abs(lags[:, None] - lags)] - np.outer(rho[abs(lags)], rho[abs(lags)])
        values, vectors = np.linalg.eigh(covariance)
        normal = np.random.default_rng(0).standard_normal((max(2000, 200_000 // reach), 2 * reach))
        rest = normal @ (vectors * np.sqrt(np.maximum(values, 0))).T
        bar = (rest / np.maximum(1 - rho[abs(lags)], 1e-12)).max(axis=1)
    chance = ndtr(-np.maximum(threshold[..., None], bar)).mean(axis=-1)
    return np.asarray(np.count_nonzero(grand.covered) * chance)
