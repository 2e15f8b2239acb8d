"""The combined spectrum."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.checks import Check
from haloscope.pipeline.spectra.band import Grid
from haloscope.pipeline.spectra.filter_response import Response
from haloscope.pipeline.spectra.monitors.variogram import Variogram
from haloscope.pipeline.spectra.readout import Readout
from haloscope.pipeline.spectra.sums import Sums


@attrs.frozen(kw_only=True, eq=False, slots=False)
class Combined(Sums):
    """The combined spectrum, in units where a KSVZ axion confined to a bin gives δ = 1.

    Attributes
    ----------
    grid
        Its RF bins.
    sums, odd, skew, parts, inverse_time
        Its `Sums`. The first holds Σδ/σ² and Σ1/σ², from the cavity's core and from its wings.
    response
        What baseline removal did to it.
    smear
        The grid offsets: equally likely amounts, in bins, by which the spectra lay above the grid.
    recurrent
        The bins in which the outlier cut removed power from many spectra.
    restored
        The outliers that were put back, which no baseline has followed: their bins, and their
        part of Σδ/σ².
    outliers
        Empty, except in a result of release 0.2, whose updates needed a table of them.
    wide
        For the optimal search, the same spectra combined after a wider filter.
    readout, scatter
        The predicted correlation and response of the spectra's bins, and their measured variogram.
    distrust
        Why a limit from it alone would have no stated confidence.
    """

    grid: Grid
    response: Response = attrs.field(factory=Response)
    smear: tuple[float, ...] = (0.0,)
    recurrent: Array = attrs.field(factory=lambda: np.zeros(0, int))
    restored: Array = attrs.field(factory=lambda: np.zeros((2, 0)))
    outliers: Array = attrs.field(factory=lambda: np.zeros((6, 0)))
    wide: "Combined | None" = None
    readout: Readout = attrs.field(factory=Readout)
    scatter: Variogram | None = None
    distrust: tuple[Check, ...] = ()

    @classmethod
    def noiseless(
        cls,
        start: Quantity,
        width: Quantity,
        gain: Array,
        response: Response,
        readout: Readout | None = None,
    ) -> "Combined":
        """Return one band with no excess, for predicting an SNR. `gain` is the SNR in each bin."""
        sums = np.zeros((2, 2, len(gain)))
        sums[1, 0] = gain**2
        readout = attrs.evolve(
            readout or Readout(), overlap=np.zeros(0), signal_overlap=np.zeros(0)
        )
        return cls(
            grid=Grid(start=start, bin_width=width, size=len(gain)),
            sums=sums,
            response=response,
            readout=attrs.evolve(readout, shortest_time=np.inf),
        )

    @property
    def weighted(self) -> Array:
        """Σδ/σ², the paper's D^c (eq. 16)."""
        return np.asarray(self.sums[0].sum(axis=0))

    @property
    def weight(self) -> Array:
        """Σ1/σ², the square of the paper's R^c (eq. 12); zero where there is no data."""
        return np.asarray(self.sums[1].sum(axis=0))

    @property
    def excess(self) -> Array:
        """δ^c/σ^c (eq. 11); zero where there is no data."""
        root = np.sqrt(self.weight)
        return np.asarray(np.divide(self.weighted, root, out=root, where=root > 0))

    @property
    def covariance(self) -> Array:
        """The covariance of `excess` that noise should give, by lag."""
        return self.readout.applied(self.response).covariance

    @cached_property
    def last_search(self) -> list[Any]:
        """The lineshape, settings and grand spectrum of its last search; empty before any."""
        return []

    def padded(self, before: int, after: int) -> "Combined":
        """Return the spectrum with `before` empty bins below it and `after` above."""
        cell, grid, local = self.response.cell, self.grid, self.response.local
        if local.size:
            local = np.pad(local, ((round(before / cell), after // cell + 1), (0, 0)))
        bins = np.arange(-before, grid.size + after)
        return self._at_bins(
            bins,
            (bins >= 0) & (bins < grid.size),
            grid=attrs.evolve(grid, start=grid.start - before * grid.bin_width, size=len(bins)),
            response=attrs.evolve(self.response, local=local),
            recurrent=self.recurrent + before,
            restored=self.restored + np.array([[before], [0]]),
            wide=self.wide and self.wide.padded(before, after),
        )

    def scaled(self, factor: float) -> "Combined":
        """Return the spectrum in units of a signal `factor` times as strong."""
        if factor == 1:
            return self
        restored = self.restored * np.array([[1], [factor]])
        return self._scaled(factor, restored=restored, wide=self.wide and self.wide.scaled(factor))

    def without(self, bins: slice) -> "Combined":
        """Return the spectrum with no data in some bins."""
        kept = np.ones(self.grid.size, bool)
        kept[bins] = False
        return self._at_bins(
            np.arange(self.grid.size),
            kept,
            recurrent=self.recurrent[kept[self.recurrent]],
            restored=self.restored[:, kept[self.restored[0].astype(int)]],
            wide=self.wide and self.wide.without(bins),
        )

    def crop(self, first: int, count: int) -> "Combined":
        """Return at least `count` bins from `first`, as far as the grid has them.

        So few bins cannot show how the noise behaves, and its measurements are left out.
        """
        cell, stop = self.response.cell, int(np.clip(first + count, 1, self.grid.size))
        first = int(np.clip(first, 0, stop - 1)) // cell * cell
        start = self.grid.start + first * self.grid.bin_width
        return Combined(
            grid=attrs.evolve(self.grid, start=start, size=stop - first),
            sums=self.sums[..., first:stop],
            response=attrs.evolve(self.response, local=self.response.local[first // cell :]),
            smear=self.smear,
            readout=attrs.evolve(self.readout, shortest_time=np.inf),
            parts=self.parts[first:stop],
        )
