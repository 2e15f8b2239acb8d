"""Estimates of the standard deviation that are robust against a few outliers."""

import numpy as np

from haloscope.basics.arrays import Array

_MAD_TO_SIGMA = 1.482602218505602


def _median(values: Array) -> Array:
    """Return the median along the last axis; a vectorised sort beats numpy's own."""
    ordered, count = np.sort(values), values.shape[-1]
    return np.asarray((ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2)


def mad_std(values: Array) -> Array:
    """Return the σ of zero-mean Gaussian values along the last axis, from the median of |x|."""
    return np.asarray(_MAD_TO_SIGMA * _median(np.abs(values)))


def clipped_std(values: Array, clip: float = 5.0) -> float:
    """Return the RMS of the values that lie within `clip` σ of zero."""
    if not values.size:
        return float("nan")
    kept = values[np.abs(values) <= clip * mad_std(values)]
    return float(np.sqrt(np.mean(kept**2)))


def bin_to_bin_noise(power: Array, pairs: int = 256) -> Array:
    """Return each row's fractional noise, from at most `pairs` triples of neighbouring bins.

    Second differences cancel the baseline and its slope.
    """
    stride = max(1, (power.shape[1] - 2) // pairs)
    low, middle, high = power[:, :-2:stride], power[:, 1:-1:stride], power[:, 2::stride]
    return np.asarray(mad_std((low + high) / middle - 2) / np.sqrt(6))


def weighted_median(values: Array, weights: Array | None) -> float:
    """Return the median of some values, each counted by its weight if there are any."""
    if weights is None:
        return float(np.median(values))
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
