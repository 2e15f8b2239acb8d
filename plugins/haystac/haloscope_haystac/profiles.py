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
        return values.astype(np.float32) @ _hats(values.shape[1], bins, first[0], step[0])
    nodes = np.arange(values.shape[1])
    rows = zip(first, step, values, strict=True)
    return np.array([np.interp(at + by * np.arange(bins), nodes, row) for at, by, row in rows])


@lru_cache(maxsize=4)
def _hats(nodes: int, bins: int, first: float, step: float) -> hs.Array:
    """Return the weights of linear interpolation, shape (nodes, bins)."""
    place = np.clip(first + step * np.arange(bins), 0, nodes - 1)
    return np.asarray(np.maximum(1 - np.abs(place - np.arange(nodes)[:, None]), 0), np.float32)
