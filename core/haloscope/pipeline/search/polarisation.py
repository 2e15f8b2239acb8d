"""The signal needed for a limit when an unknown, such as a polarisation, scales its power."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.special import ndtr

from haloscope.basics.arrays import TINY, Array

# Directions are averaged on a grid of this many polar and azimuthal steps over an octant.
_POLAR, _AZIMUTH = 64, 16
# The signals, in σ, between which a solution is sought, and the halvings that reach 10⁻⁵ of it.
_BRACKET, _HALVINGS = (1e-3, 1e9), 22
# Exposures whose eigenvalues agree to this fraction count as one, unless that leaves too many.
_SAME_EXPOSURE, _MOST_KINDS = 0.01, 300
# An eigenvalue under this changes no limit.
_NO_EXPOSURE = 1e-5
_quadrature = cache(np.polynomial.legendre.leggauss)


def needed_signal(excess: Array, log_chance: Array, fraction: Array, weight: Array) -> Array:
    """Return the R at which the mean of Φ(x − R × fraction) has fallen to each chance.

    `excess` and `log_chance` have one shape, and `fraction` and `weight`, which sums to 1, another.
    """
    low, high = (np.full(np.shape(excess), np.log(end)) for end in _BRACKET)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        chances = ndtr(excess[..., None] - np.exp(middle)[..., None] * fraction)
        enough = chances @ weight < np.exp(log_chance)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.asarray(np.exp((low + high) / 2))


def direction_fractions(eigenvalues: Array) -> tuple[Array, Array]:
    """Return XᵀTX over directions X, and their weights, for a T with these rising eigenvalues."""
    nodes, weight = _quadrature(_POLAR)
    # The limit is set by the directions that give least, so the steps are finest there.
    root = (nodes + 1) / 2
    along, weight = root[:, None] ** 2, weight * root
    across = np.sin((np.arange(_AZIMUTH) + 0.5) * np.pi / 2 / _AZIMUTH) ** 2
    in_plane = eigenvalues[1] * across + eigenvalues[0] * (1 - across)
    fraction = eigenvalues[2] * along**2 + (1 - along**2) * in_plane
    return fraction.ravel(), np.repeat(weight / _AZIMUTH, _AZIMUTH)


def group_exposures(eigenvalues: Array, most: int) -> Iterator[tuple[Array, Array]]:
    """Yield the eigenvalues and the bins of each group of similar exposures, up to `most` groups.

    Each group is given the least eigenvalues among its bins, which can only weaken the limit.
    """
    logs, step = np.log(np.maximum(eigenvalues[:, :2], _NO_EXPOSURE)), _SAME_EXPOSURE
    while (
        kind := np.unique(np.floor(logs / step) @ [1e6, 1], return_inverse=True)[1]
    ).max() >= most:
        step *= 1.5
    for bins in np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1]):
        yield np.maximum(eigenvalues[bins].min(axis=0), 0), bins


def polarisation_factor(eigenvalues: Array, threshold: float, confidence: float) -> Array:
    """Return the fraction of the power that the limit assumes for a fixed polarisation, by bin.

    With it, a signal at the limit passes the threshold with this confidence over all directions.
    """
    chance = np.log1p(-np.asarray(confidence))

    def needed(fraction: Array, weight: Array) -> float:
        return float(needed_signal(np.asarray(threshold), chance, fraction, weight))

    aligned = max(needed(np.ones(1), np.ones(1)), TINY)
    factor = np.empty(len(eigenvalues))
    for own, bins in group_exposures(eigenvalues, _MOST_KINDS):
        factor[bins] = aligned / needed(*direction_fractions(own))
    return factor
