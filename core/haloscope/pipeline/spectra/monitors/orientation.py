"""Which way the detector pointed while each frequency was measured, for dark photons."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.data.run import Spectra
from haloscope.framework.orientation import exposures, has_clock
from haloscope.pipeline.spectra.selection import Selection

# The entries that a symmetric 3 × 3 matrix needs.
_UPPER = np.triu_indices(3)


@attrs.frozen(kw_only=True, eq=False)
class Orientation:
    """The mean of n nᵀ in each combined bin from `start`, where n is the detector's axis.

    Each spectrum counts by its weight in that very bin, so one that is masked there does not.
    `axis` holds the upper triangles, with shape (6, bins).
    """

    start: Quantity
    axis: Array

    @classmethod
    def of(cls, sums: Array, start: Quantity) -> "Orientation":
        """Return the mean, from the sum of the batches' `add_bearings`."""
        weight = sums[_UPPER[0] == _UPPER[1]].sum(axis=0)
        return cls(start=start.to(u.Hz), axis=(sums / np.where(weight > 0, weight, 1)).astype("f4"))


def wanted(selection: Selection) -> bool:
    """Say whether a run has the site and all the times that its direction needs."""
    log = selection.run.log
    return has_clock(selection.spec.site, log) and bool(
        np.isfinite(log["time"][selection.rows]).all()
    )


def add_bearings(gain: Array, spectra: Spectra, selection: Selection, rows: Array) -> Array:
    """Return Σ gain² n nᵀ of a batch, from its first grid bin."""
    axis = exposures(selection.spec.site, spectra.log, plane=False)[:, *_UPPER]
    places = selection.layout.position[rows] - selection.layout.position[rows].min()
    total = np.zeros((len(_UPPER[0]), int(places.max()) + gain.shape[1]))
    for own, values, at in zip(axis, gain, places.tolist(), strict=True):
        total[:, at : at + len(values)] += own[:, None] * values.astype(float) ** 2
    return total


def as_matrices(triangles: Array) -> Array:
    """Return upper triangles, of shape (6, bins), as matrices of shape (bins, 3, 3)."""
    matrices = np.empty((triangles.shape[1], 3, 3))
    matrices[:, *_UPPER] = matrices[:, *_UPPER[::-1]] = triangles.T
    return matrices
