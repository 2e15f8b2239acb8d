"""The whitening step of the optimal search.

The matched filter for a line s in noise of power P(k) is H(k) s(k)/P(k). Here the combined
spectrum is filtered by H/P, and that is added to its response. The usual sum over the line, at
full resolution, then completes the matched filter and finds its ξ and η.
"""

import attrs
import numpy as np
from scipy import fft

from haloscope.basics.arrays import Array
from haloscope.basics.numerics import kernels
from haloscope.basics.numerics.intervals import intervals
from haloscope.pipeline.search.optimal.residual_psd import (
    ResidualPsd,
    find_lines,
    measure_residual_psd,
)
from haloscope.pipeline.spectra.combined import Combined

# Added to H and to P. It keeps the filter from amplifying, more than about threefold, the modes
# that baseline removal has all but erased.
_RIDGE = 0.03


def whiten(combined: Combined, line: Array) -> tuple[Combined, float, Array]:
    """Return the whitened spectrum, its residual baseline's knee, and where it is not to be used.

    `line` is the fraction of the signal in each bin. The spectrum from the wider filter is used
    where there is one, unless its residual baseline would cost more SNR than it saves. Near the
    scan's ends and wide gaps the filter lacks data, so its response there is not as stated.
    """
    lines = find_lines(combined, line)
    psd = measure_residual_psd(combined, lines)
    if combined.wide is not None:
        wide = measure_residual_psd(combined.wide, lines)
        if np.isfinite(wide.knee) and _relative_snr(wide, line) > _relative_snr(psd, line):
            combined, psd = attrs.evolve(combined.wide, readout=combined.readout), wide

    response, root = combined.response, np.sqrt(combined.weight)
    kernel = _whitening_kernel(psd)
    size = 2 * len(psd.power) - 2
    residual = psd.power - kernels.transfer(response.covariance, size)
    covariance = kernels.add(response.covariance, kernels.from_transfer(residual, size // 2 - 1))
    # The filter undoes some of the baseline removal, so it would make these outliers ring.
    index, apart = combined.restored[0].astype(int), np.zeros(len(root))
    apart[index] = combined.restored[1] / np.where(root[index] > 0, root[index], np.inf)
    excess = kernels.convolve(combined.excess - apart, kernel)[psd.reach :][: len(root)] + apart
    sums = np.array([excess * root, root**2])[:, None]
    covariance = kernels.convolve(covariance, kernels.convolve(kernel, kernel))
    # A fit absorbs more in some places than on average. Whitening scales that as it does a line.
    filtered = response.with_local_gain(_gain_for(line, kernel, size))
    filtered = filtered.with_kernels(kernels.convolve(response.passed, kernel), covariance)
    whitened = attrs.evolve(combined, sums=sums, response=filtered, wide=None)
    period = int(min(kernels.cutoff(response.passed), len(root)))
    unsure = np.zeros(len(root), bool)
    for start, stop in [(0, 0), *intervals(root == 0, max(period // 8, 2)), (len(root), len(root))]:
        unsure[max(start - period - len(line), 0) : stop + period] = True
    return whitened, psd.knee, unsure


def _whitening_kernel(psd: ResidualPsd) -> Array:
    """Return the kernel of H/P, tapered to the lags that were measured."""
    kernel = kernels.from_transfer((psd.passed + _RIDGE) / (psd.power + _RIDGE), psd.reach)
    return np.asarray(kernel * np.minimum(2 * kernels.taper(len(kernel)), 1))


def _gain_for(line: Array, kernel: Array, size: int) -> float:
    """Return a kernel's transfer function, averaged over the Fourier modes of a line."""
    modes = np.abs(fft.rfft(line, size)) ** 2
    return float(np.average(kernels.transfer(kernel, size), weights=modes))


def _relative_snr(psd: ResidualPsd, line: Array) -> float:
    """Return a number in proportion to the line's SNR."""
    size = 2 * len(psd.power) - 2
    transfer = kernels.transfer(_whitening_kernel(psd), size)
    signal = np.abs(fft.rfft(line, size)) ** 2
    return float(signal @ (transfer * psd.passed) / np.sqrt(signal @ (transfer**2 * psd.power)))
