"""A coarse picture of the residuals, by spectrum and by place in the band."""

import numpy as np

from haloscope.basics.arrays import Array

# As many rows and columns as a figure can show.
_ROWS, _COLUMNS = 240, 240


def stretches(excess: Array, counted: Array) -> Array:
    """Return the sums of each spectrum's excess, and of its `counted` bins, along the band."""
    size = -(-excess.shape[1] // _COLUMNS)
    whole, ones = excess.shape[1] // size * size, np.ones(size, excess.dtype)
    sums = [values[:, :whole].reshape(len(excess), -1, size) @ ones for values in (excess, counted)]
    return np.stack(sums, axis=1)


class Waterfall:
    """The running sum of `stretches` over groups of consecutive spectra."""

    def __init__(self, spectra: int) -> None:
        self.spectra, self.sums = spectra, np.zeros((0, 2, 0))

    def add(self, rows: Array, part: Array) -> None:
        """Add the stretches of some spectra."""
        if not self.sums.size:
            self.sums = np.zeros((min(self.spectra, _ROWS), *part.shape[1:]))
        for group, values in zip(rows * len(self.sums) // self.spectra, part, strict=True):
            self.sums[group] += values

    def excess(self) -> Array:
        """Return each cell's excess in σ of independent bins; NaN where it has no data."""
        total, count = self.sums.swapaxes(0, 1)
        return np.asarray(total / np.sqrt(np.where(count > 0, count, np.nan)), np.float32)
