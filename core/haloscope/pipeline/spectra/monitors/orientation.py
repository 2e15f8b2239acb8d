"""Which way the detector pointed while each frequency was measured, for dark photons."""

from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.framework.orientation import exposures, has_clock
from haloscope.pipeline.spectra.accumulators import Accumulator, Batch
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


class OrientationSum(Accumulator):
    """The detector's orientation, if the run has the site and all the times that it needs."""

    @staticmethod
    def applies(selection: Selection) -> bool:
        site, log = selection.spec.site, selection.run.log
        return has_clock(site, log) and bool(np.isfinite(log["time"][selection.rows]).all())

    @staticmethod
    def step(batch: Batch) -> Array:
        axes = exposures(batch.selection.spec.site, batch.spectra.log, plane=False)[:, *_UPPER]
        terms = zip(axes, batch.snr, strict=True)
        return batch.sum_on_grid(axis[:, None] * snr.astype(float) ** 2 for axis, snr in terms)

    def finish(self, used: Array) -> dict[str, Any]:
        weight = self.total[_UPPER[0] == _UPPER[1]].sum(axis=0)
        axis = (self.total / np.where(weight > 0, weight, 1)).astype("f4")
        return {"bearings": Orientation(start=self.layout.grid.start.to(u.Hz), axis=axis)}


def as_matrices(triangles: Array) -> Array:
    """Return upper triangles, of shape (6, bins), as matrices of shape (bins, 3, 3)."""
    matrices = np.empty((triangles.shape[1], 3, 3))
    matrices[:, *_UPPER] = matrices[:, *_UPPER[::-1]] = triangles.T
    return matrices
