"""Fitting ln(power) = polynomial + ln(1 + aL + bxL), and following a and b along a scan.

The polynomial's degree is not known. A low one leaves some of the gain in a and b, and a high one
makes them noisy. So each degree is given an error that includes its difference from the next, and
the structure that it leaves unexplained; the degree with the least error is used.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.numerics import savgol
from haloscope.basics.numerics.robust import mad_std

_DEGREES = (2, 4, 6, 8, 10)
# The logged frequency and Q are taken to be right to about this fraction of the linewidth.
_POLE_ERROR = 0.15
_ITERATIONS = 6
# A group is an outlier, as one that holds an axion is, this many σ from the median of 7 around it.
_OUTLIER, _NEIGHBOURS = 4, 7
# An outlier of a wide cavity is a real change in the receiver, if it is at least this large.
_REAL_CHANGE = 0.05


class Stacks(NamedTuple):
    """Mean spectra around the cavity, with a row for each group of neighbouring tunings.

    `poles` holds 1/(1 − ix) and its square in each block, and `sigma` is the noise of a block.
    `position` is each block's, from −1 to 1.
    """

    tuning: Array
    log_power: Array
    poles: Array
    sigma: Array
    position: Array


class Estimate(NamedTuple):
    """The value of a term in each group, and its standard error."""

    values: Array
    error: float

    @property
    def size(self) -> float:
        """The RMS of the values."""
        return float(np.sqrt(np.mean(self.values**2)))


def fit_along_scan(stacks: Stacks, *, follow_outliers: bool) -> tuple[Estimate, Estimate]:
    """Return a and b. Unless outliers are followed, a tuning that stands out is ignored."""
    fits = [_fit(stacks, degree) for degree in _DEGREES]
    values, sigma, misfit = (np.array(part) for part in zip(*fits, strict=True))
    found = []
    for own, noise, left in zip(values.swapaxes(0, 1), sigma.T, misfit.T, strict=True):
        smooth, reduction, outliers = _smooth(own, noise[1])
        scatter = np.maximum(noise, mad_std(own - smooth) if own.shape[1] > _NEIGHBOURS else 0)
        statistical = scatter * reduction
        # The difference of two degrees has about the variance that the higher one adds.
        change = np.mean(np.diff(smooth, axis=0) ** 2, axis=1) - 2 * np.abs(np.diff(statistical**2))
        errors = np.sqrt(statistical[:-1] ** 2 + left[:-1] ** 2 + 4 * np.maximum(change, 0))
        best = int(errors.argmin())
        real = (
            outliers
            & follow_outliers
            & (np.abs(own - smooth)[best] > max(_REAL_CHANGE, _OUTLIER * noise[best]))
        )
        found.append(Estimate(np.where(real, own[best], smooth[best]), float(errors[best])))
    return found[0], found[1]


def _fit(stacks: Stacks, degree: int) -> tuple[Array, Array, Array]:
    """Return a and b of each group, their typical noise, and the error that misfit may cause.

    The terms in the pole's square allow for errors in the logged frequency and Q, under a prior.
    """
    groups, blocks = stacks.log_power.shape
    gain = np.linalg.qr(np.polynomial.legendre.legvander(stacks.position, degree))[0]
    terms, found = np.ascontiguousarray(stacks.poles).view(float), np.zeros((groups, 4))
    for _ in range(_ITERATIONS):
        shape = np.maximum(1 + terms @ found[..., None], 0.05)
        both = np.concatenate([terms / shape, stacks.log_power[..., None] - np.log(shape)], axis=-1)
        both = (both - gain @ (gain.T @ both)) / stacks.sigma[:, None, None]
        products = both.swapaxes(1, 2) @ both
        prior = np.outer(1 / (_POLE_ERROR * np.hypot(*found.T[:2]) + 1e-6) ** 2, [0, 0, 1, 1])
        covariance = np.linalg.inv(products[:, :4, :4] + (prior + TINY)[..., None] * np.eye(4))
        step = (covariance @ (products[:, :4, 4] - prior * found)[..., None])[..., 0]
        found += np.clip(step, -0.5 - np.abs(found), 0.5 + np.abs(found))
    residual = both[..., 4] - (both[..., :4] @ step[..., None])[..., 0]
    # The noise may be larger than stated. Differences of neighbours show that, and not the misfit.
    scale = max(float(np.median(mad_std(np.diff(residual)))) / np.sqrt(2), 1)
    # On resonance the pole and its square are both 1, so their terms add.
    total = np.tile(np.eye(2), 2)
    sigma = np.sqrt(np.median(np.einsum("ti,gij,tj->gt", total, covariance, total), axis=0))
    freedom = blocks - degree - 3
    chance = freedom + 3 * np.sqrt(np.pi * freedom / groups)
    excess = np.median((residual**2).sum(axis=1)) - scale**2 * chance
    return total @ found.T, scale * sigma, sigma * np.sqrt(max(excess, 0))


def _smooth(values: Array, noise: float) -> tuple[Array, float, Array]:
    """Return each degree's values smoothed along the scan, the factor on their noise, and outliers.

    The smoothing is a constant or a local parabola, whichever has the least cross-validation error.
    """
    guide, groups = values[1], values.shape[1]
    padded = np.pad(guide, _NEIGHBOURS // 2, mode="reflect" if groups > 1 else "edge")
    apart = guide - np.median(sliding_window_view(padded, _NEIGHBOURS), axis=1)
    outliers = np.abs(apart) > _OUTLIER * max(
        noise, float(mad_std(np.diff(guide, prepend=guide[-1]))) / np.sqrt(2)
    )
    kept = ~outliers if (~outliers).any() else outliers
    trials = [(np.tile(values[:, kept].mean(axis=1, keepdims=True), groups), 1 / kept.sum())]
    half_width = (groups - 1) // 2
    while half_width >= 2:
        smooth = savgol.smooth(values, np.broadcast_to(outliers, values.shape), half_width, 2)
        trials.append((smooth, savgol.kernel(half_width, 2)[half_width]))
        half_width //= 2
    # Each free parameter is charged twice its due, so that noise alone leaves the constant.
    costs = [
        np.mean((guide - s[1])[kept] ** 2) + 4 * max(noise, float(mad_std(apart))) ** 2 * own
        for s, own in trials
    ]
    smooth, own_weight = trials[int(np.nanargmin(costs))]
    return smooth, float(np.sqrt(own_weight)), outliers
