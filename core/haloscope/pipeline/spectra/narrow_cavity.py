"""What the second pass measures for a cavity that is not much wider than the axion's line.

The search uses these measurements in `haloscope.pipeline.search.narrow_cavity`.
"""

from typing import Any

import attrs
import numpy as np

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.numerics import kernels
from haloscope.data.folding import without_gap
from haloscope.framework.spectral_response import absorption
from haloscope.pipeline.spectra.accumulators import Accumulator, Batch
from haloscope.pipeline.spectra.readout import Readout
from haloscope.pipeline.spectra.rescaling import sensitivity, signal_over_noise
from haloscope.pipeline.spectra.selection import Selection

# Across a line, a cavity this many lines wide changes its response by under 0.3%.
_WIDE_CAVITY = 20
# The spectra whose sensitivity stands for that of all.
_OVERLAP_SPECTRA = 64
# The weight is followed in this many steps across the line, but in at most 128 steps in one bin.
_STEPS_A_LINE, _MOST_STEPS = 16, 128


class SubBinWeights(Accumulator):
    """How each RF bin's weight varies within it, if it is wide beside both line and cavity."""

    @staticmethod
    def applies(selection: Selection) -> bool:
        readout = selection.readout
        return readout.narrow and _steps(selection) > 1 and not readout.blur.size

    @staticmethod
    def step(batch: Batch) -> Array:
        fine = absorption(batch.spectra, _steps(batch.selection))
        fine = fine.reshape(*batch.snr.shape, -1).swapaxes(1, 2)
        # Outliers count, because they are put back wherever the weight varies much within a bin.
        weight = batch.snr**2
        weight[batch.outliers] += batch.outlier_snr**2
        return batch.sum_on_grid(fine / fine.mean(axis=1, keepdims=True) * weight[:, None])

    def finish(self, used: Array) -> dict[str, Any]:
        weight, mean = self.total.T, self.total.mean(axis=0)[:, None]
        return {"parts": np.divide(weight, mean, out=np.ones_like(weight), where=mean > 0)}


def _steps(selection: Selection) -> int:
    return min(int(np.ceil(_STEPS_A_LINE / selection.widths.line)), _MOST_STEPS)


def with_overlap(selection: Selection, used: Array, weight: Array) -> Readout:
    """Return the selection's readout with its overlaps, given the whole scan's Σ1/σ²."""
    run, layout, readout = selection.run, selection.layout, selection.readout
    if selection.widths.cavity > _WIDE_CAVITY * selection.widths.line:
        return readout
    rows, reach = used[:: max(1, len(used) // _OVERLAP_SPECTRA)], layout.band - 1
    start = run.lowest_frequency[rows] + (layout.first[rows] + layout.buffer) * run.bin_width
    spectra = run.outline(rows, start, layout.band)
    searched, filtered = (
        snr(spectra, selection.spec, readout.blur).astype(float)
        for snr in (sensitivity, signal_over_noise)
    )
    filtered = without_gap(filtered, spectra)
    within = kernels.autocorrelation(searched, reach)
    # Σ s(i) f(i + lag), made symmetric in the lag, is a difference of two autocorrelations.
    more, less = (kernels.autocorrelation(searched + sign * filtered, reach) for sign in (1, -1))
    across = kernels.autocorrelation(np.sqrt(weight), reach)
    whole = within[reach] * np.maximum(across / across[reach], TINY)
    overlap = np.clip(within / whole, 0, 1)
    unsearched = np.maximum((more - less) / 4 - within, 0) / np.maximum(whole, within)
    return attrs.evolve(readout, overlap=overlap, signal_overlap=overlap + unsearched)
