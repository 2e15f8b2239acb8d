"""Centred convolution kernels of odd length."""

import numpy as np
from scipy import fft

from haloscope.basics.arrays import Array


def convolve(first: Array, second: Array) -> Array:
    """Return the full linear convolution."""
    length = len(first) + len(second) - 1
    size = fft.next_fast_len(length, real=True)
    return np.asarray(fft.irfft(fft.rfft(first, size) * fft.rfft(second, size), size)[:length])


def resized(kernel: Array, reach: int) -> Array:
    """Return a kernel padded or cropped to `reach` bins on each side of its centre."""
    extra = reach - len(kernel) // 2
    return np.pad(kernel, extra) if extra >= 0 else kernel[-extra:extra]


def mirrored(half: Array) -> Array:
    """Return the symmetric kernel with these values at lags 0, 1, …"""
    return np.concatenate([half[:0:-1], half])


def autocorrelation(values: Array, reach: int) -> Array:
    """Return Σ v(i) v(i + lag) for lags up to `reach`, as a kernel, summed over any rows."""
    size = fft.next_fast_len(values.shape[-1] + reach + 1, real=True)
    power = (np.abs(fft.rfft(np.atleast_2d(values), size)) ** 2).sum(axis=0)
    return mirrored(fft.irfft(power, size)[: reach + 1])


def add(*kernels: Array) -> Array:
    """Return the sum of kernels of any lengths."""
    reach = max(len(kernel) for kernel in kernels) // 2
    return np.asarray(sum(resized(kernel, reach) for kernel in kernels))


def complement(kernel: Array) -> Array:
    """Return δ − kernel."""
    return add(np.ones(1), -kernel)


def transfer(kernel: Array, size: int) -> Array:
    """Return the kernel's real response at k = 0, 1/size, … 1/2 cycles per bin."""
    reach = len(kernel) // 2
    wrapped = np.bincount(np.arange(-reach, reach + 1) % size, kernel, size)
    return np.asarray(fft.rfft(wrapped).real)


def from_transfer(response: Array, reach: int) -> Array:
    """Return the symmetric kernel with this response, to `reach` bins; see `transfer`."""
    return np.asarray(fft.irfft(response)[np.arange(-reach, reach + 1)])


def taper(length: int) -> Array:
    """Return a Hann window without its zero ends."""
    return np.hanning(length + 2)[1:-1]


def fine_size(kernel: Array) -> int:
    """Return a `size` at which `transfer` resolves this kernel's cutoff."""
    return int(2 ** np.ceil(np.log2(max(2**16, 2 * len(kernel)))))


def cutoff(passed: Array) -> float:
    """Return the period, in bins, at which a high-pass kernel's response is 1/2, or infinity."""
    size = fine_size(passed)
    response = transfer(passed, size)
    above = int(np.argmax(response > 0.5))
    if not above:
        return float("inf")
    return float(size / np.interp(0.5, response[above - 1 : above + 1], [above - 1, above]))
