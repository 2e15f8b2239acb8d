"""The second pass as a list of accumulators, and the batch that each of them is given."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.data.run import Spectra
from haloscope.framework.models import BaselineFilter
from haloscope.pipeline.spectra.band import Layout
from haloscope.pipeline.spectra.baseline_removal import Processed, filter_again
from haloscope.pipeline.spectra.rescaling import sensitivity
from haloscope.pipeline.spectra.selection import Selection


@attrs.frozen(kw_only=True, eq=False, slots=False)
class Batch:
    """Some processed spectra, and the weights with which they are combined.

    Attributes
    ----------
    selection, rows, processed
        The run, the spectra's numbers in it, and those spectra with their baselines removed.
    spectra
        The normalised spectra, within the analysis band.
    snr
        R^s in each bin of the band, or zero where the bin is not used.
    outliers, outlier_snr
        The spectrum and the bin of the band of each outlier that lies in the band, and R^s there.
    dead, unfitted
        True for a spectrum that is mostly not finite and positive, and for one without a baseline.
    """

    selection: Selection
    rows: Array
    processed: Processed
    spectra: Spectra
    snr: Array
    outliers: tuple[Array, Array]
    outlier_snr: Array
    dead: Array
    unfitted: Array

    @classmethod
    def of(cls, selection: Selection, rows: Array, processed: Processed) -> "Batch":
        """Return processed spectra with their weights."""
        layout = selection.layout
        spectra = processed.spectra.crop(layout.buffer, layout.band)
        snr = sensitivity(spectra, selection.spec, selection.readout.blur)
        dead = processed.dead > layout.width / 2
        unfitted = ~dead & processed.unused.all(axis=1) & ~processed.spectra.bad.all(axis=1)
        snr[dead | unfitted] = 0
        row, column = (each[_in_band(processed, layout)] for each in processed.outliers)
        outliers = row, column - layout.buffer
        batch = cls(
            selection=selection,
            rows=rows,
            processed=processed,
            spectra=spectra,
            snr=snr,
            outliers=outliers,
            outlier_snr=snr[outliers].astype(float),
            dead=dead,
            unfitted=unfitted,
        )
        snr *= batch.counts
        return batch

    def filtered_with(self, baseline: BaselineFilter) -> "Batch":
        """Return the same batch after another baseline filter."""
        processed = filter_again(self.processed, baseline)
        snr = np.where(processed.unused[:, self.selection.layout.inside], 0, self.snr)
        return attrs.evolve(self, processed=processed, snr=snr)

    @property
    def excess(self) -> Array:
        """δ^p/σ^p in the band."""
        return self.processed.excess[:, self.selection.layout.inside]

    @property
    def outlier_excess(self) -> Array:
        """δ^p/σ^p in each of the `outliers`."""
        inside = _in_band(self.processed, self.selection.layout)
        return np.asarray(self.processed.outlier_excess[inside])

    @cached_property
    def good(self) -> Array:
        """True for each bin of the band that is used."""
        return ~self.processed.unused[:, self.selection.layout.inside]

    @cached_property
    def counts(self) -> Array:
        """`good` as ones and zeros, in the precision of `excess`."""
        return self.good.astype(self.excess.dtype)

    @cached_property
    def offsets(self) -> Array:
        """The grid bins from the start of the batch's lowest band to that of each one."""
        position = self.selection.layout.position[self.rows]
        return np.asarray(position - position.min())

    def sum_on_grid(self, terms: Any) -> Array:
        """Return the sum of one array for each spectrum, whose last axis spans that one's band."""
        total, band = np.zeros(0), self.snr.shape[1]
        for term, at in zip(terms, self.offsets.tolist(), strict=True):
            if not total.size:
                total = np.zeros((*term.shape[:-1], self.offsets.max() + band), term.dtype)
            total[..., at : at + band] += term
        return total


class Accumulator(ABC):
    """One quantity that the second pass sums over a run.

    `step` depends only on its batch, so it can run on any thread or machine. The parts that it
    returns are added in order by the caller.
    """

    def __init__(self, selection: Selection) -> None:
        self.selection, self.layout = selection, selection.layout
        self.total: Array = np.zeros(0)

    @staticmethod
    def applies(selection: Selection) -> bool:
        """Say whether a run needs this quantity."""
        return True

    @staticmethod
    @abstractmethod
    def step(batch: Batch) -> Any:
        """Return one batch's part of the sum."""

    def add(self, part: Any, rows: Array) -> None:
        """Add the part from these spectra. By default it is the result of `Batch.sum_on_grid`."""
        if not self.total.size:
            self.total = np.zeros((*part.shape[:-1], self.layout.grid.size))
        add_overlap(self.total, part, int(self.layout.position[rows].min()))

    @abstractmethod
    def finish(self, used: Array) -> dict[str, Any]:
        """Return what was found from the spectra `used`, by the names of the fields it fills."""


def _in_band(processed: Processed, layout: Layout) -> Array:
    """Return true for each outlier that lies in the band, and not in the filter's buffer."""
    column = processed.outliers[1] - layout.buffer
    return np.asarray((column >= 0) & (column < layout.band))


def add_overlap(total: Array, part: Array, first: int) -> None:
    """Add `part` into `total` from `first` on the last axis, dropping what falls outside."""
    low, high = max(first, 0), min(first + part.shape[-1], total.shape[-1])
    if high > low:
        total[..., low:high] += part[..., low - first : high - first]
