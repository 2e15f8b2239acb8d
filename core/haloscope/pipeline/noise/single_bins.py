"""Comparing the σ and correlation of the spectra's bins with the spectrometer's."""

import attrs
import numpy as np

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.checks import Check, untrusted
from haloscope.basics.numerics import fft_windows, kernels
from haloscope.framework.spectral_response import response_width
from haloscope.framework.windows import Window
from haloscope.pipeline.noise.record import SIGNIFICANT, MeasuredNoise, Measurement
from haloscope.pipeline.spectra.combined import Combined

# The standard error of a σ from the median of n differences, times √n.
_MEDIAN_ERROR = 1.3
# Bins are independent past the lag at which their correlation falls under this.
_INDEPENDENT = 0.02
# Less undeclared correlation than this may be a drifting baseline, or lines. What it adds to the
# noise is measured in the grand spectrum.
_LEAST_CORRELATION = 0.07
# An undeclared spectral response narrower than this fraction of the window takes under 1% of a
# line's SNR.
_HARMLESS_WIDTH = 0.1
# If measured over predicted σ lies outside this range, a wrong integration time is an unlikely
# cause, and the data may not be what the spec says they are.
_LEAST_SIGMA, _MOST_SIGMA = 0.8, 3.0
# A fit is never taken to remove more than this fraction of the variance at any lag.
_MOST_TAKEN = 0.9
# The windows that instruments offer, and how closely one must match to be named.
_WINDOWS = ("hann", "hamming", "blackman", "blackmanharris", "flattop")
_OVERLAPS = (0.0, 0.5, 0.75)
_FULL_WIDTH = 2 * np.sqrt(2 * np.log(2))


def measure_bins(combined: Combined, window: Window) -> tuple[MeasuredNoise, Array | None]:
    """Return what single bins show, and their correlation if it is more than was declared."""
    seen, readout = combined.scatter, combined.readout
    if seen is None:
        return MeasuredNoise(), None
    half = len(readout.correlation) // 2
    correlated = (readout.correlation[half:] > _INDEPENDENT).sum()
    apart = min(int(np.searchsorted(seen.lags, correlated)), len(seen.lags) - 1)
    ratio = seen.variance / _variogram(combined, readout.correlation)
    error = _MEDIAN_ERROR * np.sqrt(readout.correlation @ readout.correlation / seen.pairs[0])
    further = min(apart + 3, len(ratio) - 1)
    neighbours = Measurement(float(1 - ratio[0] / max(ratio[further], TINY)), 2.5 * error)
    if not (neighbours.above(0) and neighbours.value > _LEAST_CORRELATION):
        sigma = float(np.sqrt(ratio[apart]))
        noise = MeasuredNoise(scatter=Measurement(sigma, sigma * error), neighbours=neighbours)
        return attrs.evolve(noise, checks=_check_sigma(noise.scatter)), None

    advice, correlation, sigma = _best_spectrometer(combined)
    error = _MEDIAN_ERROR * np.sqrt(correlation @ correlation / seen.pairs[0])
    measured = Measurement(sigma, sigma * error)
    noise = MeasuredNoise(scatter=measured, neighbours=neighbours, advice=advice)
    checks = _check_sigma(noise.scatter)
    declared = 1.2 * response_width(readout.blur)
    extra_width = np.sqrt(max(correlation.sum() ** 2 - declared**2, 0))
    if extra_width > (harmless := _HARMLESS_WIDTH * window.rebin * window.length):
        message = (
            f"Neighbouring bins are correlated over {correlation.sum():.1f} bins, which the spec "
            f"does not declare. The cause will also broaden an axion's line. {advice}"
        )
        checks = (untrusted("undeclared-correlation", message, extra_width, harmless),)
    return attrs.evolve(noise, checks=checks), correlation


def _variogram(combined: Combined, correlation: Array) -> Array:
    """Return the variogram that unit noise of this correlation leaves after the filter."""
    assert combined.scatter is not None
    lags, fitted, response = combined.scatter.lags, combined.scatter.fitted, combined.response
    covariance = kernels.complement(response.noise) if fitted.size else response.covariance
    covariance = kernels.resized(kernels.convolve(covariance, correlation), int(lags[-1]))
    variance = covariance[lags[-1]] - covariance[lags[-1] + lags]
    # A fit takes smooth modes, in which correlated noise has more power.
    taken = np.minimum(correlation.sum() * fitted, _MOST_TAKEN * variance) if fitted.size else 0
    return np.asarray(np.maximum(variance - taken, TINY))


def _best_spectrometer(combined: Combined) -> tuple[str, Array, float]:
    """Return the spectrometer that best fits the bins: its spec lines, correlation and σ."""
    assert combined.scatter is not None
    hertz, options = combined.grid.bin_width.to_value("Hz"), {}
    for name in _WINDOWS:
        for overlap in _OVERLAPS:
            lines = f'[spectrometer] name = "fft", window = "{name}", overlap = {overlap:g}'
            options[f"a windowed FFT: {lines}"] = fft_windows.correlation(name, overlap)
    windows = len(options)
    for rbw in np.geomspace(0.5, 40, 150):
        lines = f'[spectrometer] name = "swept", rbw = "{rbw * hertz:.3g} Hz", emulated = true'
        correlation = fft_windows.gaussian_correlation(rbw / _FULL_WIDTH)
        options[f"an RBW wider than the bins: {lines}"] = correlation
    shapes = [kernels.mirrored(half) for half in options.values()]
    measured = np.maximum(combined.scatter.variance, TINY)
    logs = np.log([measured / _variogram(combined, shape) for shape in shapes])
    # The longest lags may hold a drifting baseline, so they count for less.
    weight = 1 / np.sqrt(combined.scatter.lags)
    level = np.average(logs, axis=1, weights=weight)
    misfit = np.sqrt(np.average((logs - level[:, None]) ** 2, axis=1, weights=weight))
    # A Gaussian of free width imitates any window, so a window that fits as well is preferred.
    misfit[windows:] += SIGNIFICANT * _MEDIAN_ERROR / np.sqrt(combined.scatter.pairs[0])
    best = int(misfit.argmin())
    return f"They look like {list(options)[best]}.", shapes[best], float(np.exp(level[best] / 2))


def _check_sigma(sigma: Measurement) -> tuple[Check, ...]:
    ratio = f"The spectra's σ is {sigma.value:.3g} times what the radiometer equation predicts"
    if sigma.below(1) and sigma.value < _LEAST_SIGMA:
        message = (
            f"{ratio}, so an axion may be suppressed as the noise is. Check that they are power, "
            "and not amplitude (which gives 0.5) or decibels; the integration time; and, for a "
            'swept analyser, [spectrometer] name = "swept" with its rbw.'
        )
        return (untrusted("sigma-too-low", message, sigma.value, _LEAST_SIGMA),)
    if sigma.above(1) and sigma.value > _MOST_SIGMA:
        message = (
            f"{ratio}, too far off to correct. Check the integration time and its unit: the "
            f"noise is that of {sigma.value**-2:.2g} times the stated integration time."
        )
        return (untrusted("sigma-too-high", message, sigma.value, _MOST_SIGMA),)
    return ()
