"""The combined spectrum."""

import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.pipeline.spectra.band import Grid
from haloscope.pipeline.spectra.filter_response import Response
from haloscope.pipeline.spectra.monitors.variogram import Variogram
from haloscope.pipeline.spectra.readout import Readout


@attrs.frozen(kw_only=True, eq=False)
class Combined:
    """The combined spectrum, in units where a KSVZ axion confined to a bin gives δ = 1.

    Attributes
    ----------
    grid
        Its RF bins.
    sums
        Σδ/σ² and Σ1/σ², each from the cavity's core (inside its half-power points) and from its
        wings: shape (2, 2, bins), by sum and then by part.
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
    odd
        The two sums from the odd-numbered spectra alone.
    skew
        The third cumulant of Σδ/σ²; empty unless the spectra have few averages.
    inverse_time
        ΣR⁴/t over the spectra; None unless a signal's own fluctuations may matter.
    parts
        Each bin's weight in equal parts of it, over their mean; empty unless a bin is wide beside
        both the line and the cavity.
    """

    grid: Grid
    sums: Array
    response: Response = attrs.field(factory=Response)
    smear: tuple[float, ...] = (0.0,)
    recurrent: Array = attrs.field(factory=lambda: np.zeros(0, int))
    restored: Array = attrs.field(factory=lambda: np.zeros((2, 0)))
    outliers: Array = attrs.field(factory=lambda: np.zeros((6, 0)))
    wide: "Combined | None" = None
    readout: Readout = attrs.field(factory=Readout)
    scatter: Variogram | None = None
    odd: Array = attrs.field(factory=lambda: np.zeros((2, 0)))
    skew: Array = attrs.field(factory=lambda: np.zeros(0))
    parts: Array = attrs.field(factory=lambda: np.zeros((0, 0)))
    inverse_time: Array | None = None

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

    def padded(self, before: int, after: int) -> "Combined":
        """Return the spectrum with `before` empty bins below it and `after` above."""

        def pad(
            values: Array, axis: int = -1, by: tuple[int, int] = (before, after), fill: float = 0
        ) -> Array:
            widths = [by if i == axis % values.ndim else (0, 0) for i in range(values.ndim)]
            return np.pad(values, widths, constant_values=fill) if values.size else values

        cell, grid = self.response.cell, self.grid
        local = pad(self.response.local, 0, (round(before / cell), after // cell + 1))
        start = grid.start - before * grid.bin_width
        return attrs.evolve(
            self,
            grid=attrs.evolve(grid, start=start, size=grid.size + before + after),
            sums=pad(self.sums),
            response=attrs.evolve(self.response, local=local),
            recurrent=self.recurrent + before,
            restored=self.restored + np.array([[before], [0]]),
            wide=self.wide and self.wide.padded(before, after),
            odd=pad(self.odd),
            skew=pad(self.skew),
            inverse_time=None if self.inverse_time is None else pad(self.inverse_time),
            parts=pad(self.parts, 0, fill=1),
        )

    def scaled(self, factor: float) -> "Combined":
        """Return the spectrum in units of a signal `factor` times as strong."""
        powers = np.array([[factor], [factor**2]])
        return attrs.evolve(
            self,
            sums=self.sums * powers[..., None],
            restored=self.restored * np.array([[1], [factor]]),
            wide=self.wide and self.wide.scaled(factor),
            odd=self.odd * powers,
            skew=self.skew * factor**3,
            inverse_time=None if self.inverse_time is None else self.inverse_time * factor**4,
        )

    def without(self, bins: slice) -> "Combined":
        """Return the spectrum with no data in some bins."""
        kept = np.ones(self.grid.size, bool)
        kept[bins] = False

        def cleared(values: Array) -> Array:
            return values * kept if values.size else values

        return attrs.evolve(
            self,
            sums=cleared(self.sums),
            recurrent=self.recurrent[kept[self.recurrent]],
            restored=self.restored[:, kept[self.restored[0].astype(int)]],
            wide=self.wide and self.wide.without(bins),
            odd=cleared(self.odd),
            skew=cleared(self.skew),
            inverse_time=None if self.inverse_time is None else cleared(self.inverse_time),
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
