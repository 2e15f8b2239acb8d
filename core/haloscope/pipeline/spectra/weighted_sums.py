"""The maximum-likelihood sums that make the combined spectrum (section VI B of the paper)."""

from typing import Any

import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.data.run import Spectra
from haloscope.framework.models import Convolution, Projection
from haloscope.pipeline.spectra import filter_response
from haloscope.pipeline.spectra.accumulators import Accumulator, Batch, add_overlap
from haloscope.pipeline.spectra.selection import Selection

# An outlier recurs if it is in this many spectra, and in this fraction of those that cover its bin.
# Noise never does that, and an axion is in all those that are tuned near it.
_FEWEST_REPEATS, _REPEAT_FRACTION = 2, 0.2
# The other spectra refute an outlier only if they would see it at this SNR. Noise has helped it
# over the threshold, so they must be sensitive to far less than its apparent strength.
_REFUTING_SNR = 8
# With fewer samples of a signal than this in one bin of one spectrum, an axion itself can be an
# outlier there and weak in all the others.
_STEADY = 100
# A cavity this many bins wide has nearly the same response across a bin.
_RESOLVED = 2


class WeightedSums(Accumulator):
    """Σδ/σ² and Σ1/σ² in each RF bin, and the baseline filter's response if the filter states it.

    The sums are kept apart for the cavity's core and its wings, as in `Combined.sums`. The outliers
    that were cut are summed in the same way, so that those which may be an axion can be put back.
    """

    def __init__(self, selection: Selection) -> None:
        super().__init__(selection)
        size = self.layout.grid.size
        self.total, self.outliers = np.zeros((2, 2, size)), np.zeros((2, 2, size))
        self.odd, self.repeats = np.zeros((2, size)), np.zeros(size, np.int32)
        self.kernel: Convolution | None = None
        self.projections: Array | None = None

    @staticmethod
    def step(batch: Batch) -> Any:
        core = _core(batch.spectra)
        return _even_and_odd(batch, *core), _outliers(batch, *core), _stated_response(batch)

    def add(self, part: Any, rows: Array) -> None:
        (even, odd), (bins, wing, terms), response = part
        super().add(even + odd, rows)
        add_overlap(self.odd, odd.sum(axis=1), int(self.layout.position[rows].min()))
        for total, values in zip(self.outliers, terms, strict=True):
            np.add.at(total, (wing, bins), values)
        np.add.at(self.repeats, bins, 1)
        if isinstance(response, Convolution):
            self.kernel = response
        elif response is not None:
            cell, lags = filter_response.cell_layout(self.layout.band)
            if self.projections is None:
                self.projections = np.zeros((self.layout.grid.size // cell + 1, lags))
            add_overlap(self.projections.T, response[1].T, response[0])

    def finish(self, used: Array) -> dict[str, Any]:
        response = self.kernel and filter_response.from_convolution(self.kernel)
        if self.projections is not None:
            weight = self.total[1].sum(axis=0)
            response = filter_response.from_projections(self.projections, weight, self.layout.band)
        return {**self._with_outliers(used), "odd": self.odd, "response": response}

    def _with_outliers(self, used: Array) -> dict[str, Array]:
        """Put the outliers that may be an axion back, and return the fields of `Combined`.

        An outlier stays cut only where the other spectra show that nothing so strong is there.
        """
        selection, layout, sums = self.selection, self.layout, self.total
        positions, bins = np.sort(layout.position[used]), np.flatnonzero(self.repeats)
        repeats, terms = self.repeats[bins], self.outliers[..., bins]
        weighted, weight = terms.sum(axis=1)
        rest_weighted, rest = sums[..., bins].sum(axis=1)
        covering = np.searchsorted(positions, bins, "right")
        covering -= np.searchsorted(positions, bins - layout.band, "right")
        recurs = repeats >= np.maximum(_FEWEST_REPEATS, _REPEAT_FRACTION * covering)
        apparent = np.divide(weighted, weight, out=np.zeros_like(weight), where=weight > 0)
        variance = rest
        if len(layout.smear) > 1 and bins.size:
            # On offset grids, some of the other spectra hold the same line in the next bin.
            beside = np.clip(bins + np.array([[-1], [1]]), 0, sums.shape[-1] - 1)
            place = np.minimum(np.searchsorted(bins, beside), len(bins) - 1)
            near = sums[..., beside] + terms[..., place] * (bins[place] == beside)
            near_weighted, near_weight = near.sum(axis=1).max(axis=1)
            rest_weighted, variance = (
                rest_weighted + np.maximum(near_weighted, 0),
                rest + near_weight,
            )
        expected = apparent * rest
        refuted = (expected > _REFUTING_SNR * np.sqrt(variance)) & (rest_weighted < expected / 2)
        refuted &= selection.signal_samples / max(selection.widths.signal, 1) > _STEADY
        # Tunings within one bin need not share a signal, if the cavity is no wider than that.
        refuted &= selection.widths.cavity > _RESOLVED
        back = recurs | ~refuted
        sums[..., bins[back]] += terms[..., back]
        restored = np.array([bins[back], weighted[back]])
        return {"sums": sums, "restored": restored, "recurrent": bins[recurs]}


def _even_and_odd(batch: Batch, low: Array, high: Array) -> Array:
    """Return the sums of the even-numbered spectra and of the odd-numbered ones."""
    bins = batch.snr.shape[1]
    halves = np.zeros((2, 2, 2, batch.offsets.max() + bins), batch.excess.dtype)
    term = np.empty((2, bins), halves.dtype)
    places = np.column_stack([batch.rows % 2, batch.offsets, low, high]).tolist()
    for snr, excess, (half, at, start, stop) in zip(batch.snr, batch.excess, places, strict=True):
        np.multiply(snr, excess, out=term[0])
        np.multiply(snr, snr, out=term[1])
        core, wings = halves[half, :, 0, at : at + bins], halves[half, :, 1, at : at + bins]
        wings[:, :start] += term[:, :start]
        core[:, start:stop] += term[:, start:stop]
        wings[:, stop:] += term[:, stop:]
    return halves


def _outliers(batch: Batch, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Return each outlier's grid bin, whether it is in the wings, and its terms of the two sums."""
    layout, (row, column), snr = batch.selection.layout, batch.outliers, batch.outlier_snr
    bins = layout.position[batch.rows][row] + column
    inside = (bins >= 0) & (bins < layout.grid.size)
    wing = ((column < low[row]) | (column >= high[row])).astype(int)
    return bins[inside], wing[inside], np.array([snr * batch.outlier_excess, snr**2])[:, inside]


def _stated_response(batch: Batch) -> Convolution | tuple[int, Array] | None:
    """Return the filter's kernel, or the `projection_sums` of its fits."""
    layout, baseline = batch.selection.layout, batch.processed.baseline
    if not isinstance(baseline.response, Projection):
        return baseline.response
    bad = batch.processed.spectra.bad
    basis = filter_response.fit_basis(baseline.response, baseline.level, bad)
    weighted = basis[:, layout.inside] * batch.snr[..., None]
    return filter_response.projection_sums(weighted, layout.position[batch.rows])


def _core(spectra: Spectra) -> tuple[Array, Array]:
    """Return the first bin inside the cavity's half-power points, and the first past them."""
    count, bins = spectra.power.shape
    if not {"cavity_frequency", "loaded_q"} <= set(spectra.log):
        return np.zeros(count, int), np.full(count, bins)
    cavity = spectra.log["cavity_frequency"].to_value(u.Hz)
    half = cavity / spectra.log["loaded_q"].to_value(u.one) / 2
    edges = np.array([cavity - half, cavity + half]) - spectra.start.to_value(u.Hz)
    low, high = np.clip(np.ceil(edges / spectra.bin_width.to_value(u.Hz)), 0, bins).astype(int)
    return low, high
