"""A coarse picture of the residuals, by spectrum and by frequency within the band."""

from typing import Any

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.pipeline.spectra.accumulators import Accumulator, Batch

# As many rows and columns as a figure can show.
_ROWS, _COLUMNS = 240, 240


class Waterfall(Accumulator):
    """The mean excess in blocks of spectra and of bins, in σ; NaN where a block has no data."""

    @staticmethod
    def step(batch: Batch) -> Array:
        count, bins = batch.excess.shape
        size = -(-bins // _COLUMNS)
        whole, ones = bins // size * size, np.ones(size, batch.excess.dtype)
        sums = [v[:, :whole].reshape(count, -1, size) @ ones for v in (batch.excess, batch.counts)]
        return np.stack(sums, axis=1)

    def add(self, part: Array, rows: Array) -> None:
        spectra = len(self.selection.run)
        if not self.total.size:
            self.total = np.zeros((min(spectra, _ROWS), *part.shape[1:]))
        for group, values in zip(rows * len(self.total) // spectra, part, strict=True):
            self.total[group] += values

    def finish(self, used: Array) -> dict[str, Any]:
        excess, count = self.total.swapaxes(0, 1)
        return {"waterfall": (excess / np.sqrt(np.where(count > 0, count, np.nan))).astype("f4")}
