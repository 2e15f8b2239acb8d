"""A robust trend of the cavity's parameters along a scan, and their variance about it.

Arrays of parameters have a row for each spectrum, and a column for each of a, b, shift and
widening. An axion raises a at a few tunings, so such tunings are kept out of both measurements.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.numerics import kernels
from haloscope.basics.numerics.intervals import dilate
from haloscope.basics.numerics.local_polynomial import LocalPolynomial
from haloscope.basics.numerics.robust import mad_std

# The trend is a moving polynomial of degree 6 through this many groups on each side. With the
# fewest, it takes a seventh of what one group alone shows.
HALF_WIDTHS, _DEGREE = (17, 24, 34, 48, 68, 96), 6
# A blind trend leaves out a group and its neighbours, which share an axion. It must extrapolate at
# the ends, so its degree is low.
_BLIND_GROUPS, _BLIND_DEGREE = 2, 3
# It takes no signal, so it may be narrower, and is chosen by its error alone.
_BLIND_HALF_WIDTHS = (8, 12, *HALF_WIDTHS)
# A group this many σ from the trend is left out of it, with its neighbours. The first trend is a
# running median of 9 groups.
_OUTLIER, _MEDIAN_GROUPS, _ROUNDS = 4.5, 9, 2
# The upper quartile of the square of a unit normal.
_UPPER_QUARTILE = 1.323
# A narrower window is chosen only if it predicts this much better, because it takes more signal.
_BETTER = 0.9


class Trend(NamedTuple):
    """The smoothed parameters, and for each spectrum the variance of its group's over one group's.

    `full_leverage` is that ratio if no group were left out as an outlier, so an axion leaves it as
    it is. `lags` and `weights` say at which distances in tuning the trend draws on other groups,
    and how much on average.
    """

    values: Array
    leverage: Array
    full_leverage: Array
    lags: Array
    weights: Array

    def absorbed(self, cavity: float, reach: int) -> Array:
        """Return the kernel of what the trend takes of a signal, for a `cavity` of so many bins.

        A signal moves a in proportion to the square of the Lorentzian. The trend carries that to
        other tunings, where it is taken from the signal with the same square.
        """
        squared = 1 / (1 + (2 * np.arange(-reach, reach + 1) / cavity) ** 2) ** 2
        own, lags = kernels.autocorrelation(squared / squared.sum(), reach), np.rint(self.lags)
        near = np.abs(lags) <= 2 * reach
        carried = np.bincount(lags[near].astype(int) + 2 * reach, self.weights[near], 4 * reach + 1)
        return kernels.resized(kernels.convolve(own, (carried + carried[::-1]) / 2), reach)


def group_means(group: Array, weight: Array, values: Array) -> Array:
    """Return the weighted mean of the rows in each group."""
    sums = [np.bincount(group, weight * column) for column in values.reshape(len(group), -1).T]
    means = np.transpose(sums) / np.maximum(np.bincount(group, weight), TINY)[:, None]
    return np.asarray(means.reshape(-1, *values.shape[1:]))


def smooth(
    x: Array, group: Array, tuning: Array, values: Array, weight: Array, *, blind: bool = False
) -> Trend:
    """Return the trend against `x`, whose `group` numbers rise with it.

    A `blind` trend takes its value at each group from the others alone. It suits a shape that is
    divided out with no fit of its own, since no axion is then absorbed, even at the scan's ends.
    """
    own, total = group_means(group, weight, values), np.bincount(group, weight)
    position, place = (group_means(group, weight + TINY, v) for v in (x, tuning))
    points, root = np.arange(len(own)), np.sqrt(total)[:, None]
    noise = mad_std(np.diff(own[:, :2] * np.median(root), 2, axis=0).T) / np.sqrt(6) + TINY

    def outliers(left: Array) -> Array:
        scaled = left[:, :2] * root
        far = np.abs(scaled) > _OUTLIER * np.maximum(noise, np.sqrt(local_variance(scaled)))
        return dilate(far.any(axis=1), 1)

    def fit(half_width: int, ignored: Array) -> tuple[LocalPolynomial, Array]:
        form = (_BLIND_DEGREE, _BLIND_GROUPS) if blind else (_DEGREE, 0)
        found = LocalPolynomial.through(position, total * ~ignored, half_width, *form)
        return found, own - found.at(own, position, points)

    widths, better = (_BLIND_HALF_WIDTHS, 1.0) if blind else (HALF_WIDTHS, _BETTER)
    ignored = outliers(own - ndimage.median_filter(own, (_MEDIAN_GROUPS, 1), mode="mirror"))
    for _ in range(_ROUNDS):
        found, left = fit(widths[0], ignored)
        ignored = outliers(_left_out(found, left))
    chosen, least = widths[0], np.inf
    for half_width in reversed([h for h in widths if h <= max(len(own), widths[0])]):
        found, left = fit(half_width, ignored)
        squares = (_left_out(found, left)[:, :2] * root / noise)[~ignored | ignored.all()] ** 2
        if (error := float(np.minimum(squares, _OUTLIER**2).mean())) < better * least:
            chosen, least = half_width, error
    best, complete = (fit(chosen, omitted)[0] for omitted in (ignored, np.zeros_like(ignored)))
    leverage = _leverage(best)
    usual = leverage <= 2 * np.median(leverage)
    return Trend(
        values=best.at(own, x, group),
        leverage=leverage[group],
        full_leverage=_leverage(complete)[group],
        lags=(place[best.window] - place[:, None])[usual].ravel(),
        weights=best.weights[usual].ravel() / usual.sum(),
    )


def local_variance(values: Array) -> Array:
    """Return the variance of each column among the neighbouring rows, ignoring a few outliers."""
    size = (2 * HALF_WIDTHS[0] + 1, 1)
    upper_quartile = ndimage.percentile_filter(values**2, 75, size, mode="mirror")
    return np.asarray(upper_quartile / _UPPER_QUARTILE)


def _leverage(fit: LocalPolynomial) -> Array:
    """Return the variance of the fit over that of one point; infinite where it has too few."""
    determined = np.abs(fit.weights.sum(axis=1) - 1) <= 0.01
    return np.where(determined, (fit.weights**2).sum(axis=1), np.inf)


def _left_out(fit: LocalPolynomial, left: Array) -> Array:
    """Return the residuals that each point would have if it were left out of its own fit."""
    points = np.arange(len(left))
    own_weight = fit.weights[points, points - fit.window[:, 0]]
    return np.asarray(left / np.maximum(1 - own_weight, 0.1)[:, None])


def excess_variance(left: Array, measured: Array, errors: float = 0) -> Array:
    """Return the variance of each column of residuals, beyond the `measured` variances.

    Only the rows whose a lies below the median count. They give the same variances as all rows do
    if the residuals are symmetric, and an axion moves its rows out of them. The answer is lowered
    by so many of its standard `errors`.
    """
    left = left - np.median(left, axis=0)
    low = left[:, 0] <= 0
    left, measured = left[low], measured[low]
    target = 1 + errors * np.sqrt(2 / max(len(left), 2))
    lower, upper = np.full(4, TINY**2), np.full(4, 100.0)
    for _ in range(30):
        trial = np.sqrt(lower * upper)
        squares = left**2 / (measured + trial)
        too_small = np.minimum(squares, _OUTLIER**2).mean(axis=0) > target
        lower, upper = np.where(too_small, trial, lower), np.where(too_small, upper, trial)
    return upper
