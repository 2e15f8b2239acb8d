"""A coarse picture of the residuals, by spectrum and by place in the band."""

import numpy as np

from haloscope.basics.arrays import Array

# As many rows and columns as a figure can show.
_ROWS, _COLUMNS = 240, 240


def stretches(excess: Array, good: Array) -> Array:
    """Return each spectrum's summed excess, and its count of bins, in stretches of the band."""
    size = -(-excess.shape[1] // _COLUMNS)
    whole = excess.shape[1] // size * size
    sums = excess[:, :whole].reshape(len(excess), -1, size) @ np.ones(size, excess.dtype)
    counts = np.add.reduceat(good[:, :whole].view(np.uint8), range(0, whole, size), 1, np.int32)
    return np.stack([sums, counts], axis=1)


class Waterfall:
    """The running sum of `stretches` over groups of consecutive spectra."""

    def __init__(self, spectra: int) -> None:
        self.spectra, self.sums = spectra, np.zeros((0, 2, 0))

    def add(self, rows: Array, part: Array) -> None:
        """Add the stretches of some spectra."""
        if not self.sums.size:
            self.sums = np.zeros((min(self.spectra, _ROWS), *part.shape[1:]))
        np.add.at(self.sums, rows * len(self.sums) // self.spectra, part)

    def excess(self) -> Array:
        """Return each cell's excess in σ of independent bins; NaN where it has no data."""
        total, count = self.sums.swapaxes(0, 1)
        return np.asarray(total / np.sqrt(np.where(count > 0, count, np.nan)), np.float32)
