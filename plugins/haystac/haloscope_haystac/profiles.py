"""Quantities that vary smoothly across the IF band, kept at evenly spaced nodes."""

from functools import lru_cache

import astropy.units as u
import numpy as np

import haloscope as hs


def across_band(spectra: hs.Spectra, values: hs.Array) -> hs.Array:
    """Interpolate `values`, of shape (spectra, nodes), to every bin.

    The log's ``profile_start`` and ``profile_step`` place the nodes in IF, which falls as RF rises.
    """
    log, bins = spectra.log, spectra.power.shape[1]
    first = log["local_oscillator"] - spectra.start - log["profile_start"]
    first = (first / log["profile_step"]).to_value(u.one).round(5)
    step = -(spectra.bin_width / log["profile_step"]).to_value(u.one)
    if bins > 1 and not np.ptp(first) and not np.ptp(step):
        values, out = values.astype(np.float32), np.empty((len(values), bins), np.float32)
        for nodes, span, weights in _interpolation_weights(
            values.shape[1], bins, first[0], step[0]
        ):
            np.matmul(values[:, nodes], weights, out=out[:, span])
        return out
    position = np.clip(first[:, None] + step[:, None] * np.arange(bins), 0, values.shape[1] - 1)
    below = np.minimum(position.astype(int), values.shape[1] - 2)
    low, high = (np.take_along_axis(values, below + i, axis=1) for i in (0, 1))
    return np.asarray(low + (high - low) * (position - below))


@lru_cache(maxsize=4)
def _interpolation_weights(
    nodes: int, bins: int, first: float, step: float
) -> list[tuple[slice, slice, hs.Array]]:
    """Return the weights of linear interpolation, in pieces: the nodes, bins and their matrix."""
    pieces = []
    for start in range(0, bins, 1024):
        position = np.clip(first + step * np.arange(start, min(start + 1024, bins)), 0, nodes - 1)
        near = np.arange(int(position.min()), int(np.ceil(position.max())) + 1)
        weights = np.maximum(1 - np.abs(position - near[:, None]), 0).astype(np.float32)
        pieces.append((slice(near[0], near[-1] + 1), slice(start, start + 1024), weights))
    return pieces
