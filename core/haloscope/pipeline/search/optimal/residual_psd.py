"""The spectrum of the baseline that is left in a combined spectrum.

In units of the radiometer noise, the combined spectrum's power at k cycles a bin is

    P(k) = C(k) + H(k)² [(k₀/k)² + c |s(k)|²],

where H and C are the filter's response to a signal and to white noise, and s is the line. Signals
do not raise the knee k₀: clear lines are subtracted first, the strongest are cut out, and any
number of faint ones only add to c, which is fitted and then dropped. Power that stands
well above this model in some range of k, such as a ripple's, is taken as measured.
"""

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.special import gammaincc

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.numerics import kernels
from haloscope.basics.numerics.intervals import dilate
from haloscope.basics.numerics.peaks import peaks
from haloscope.pipeline.search.lines import CLEAR, OVERWHELMING
from haloscope.pipeline.spectra.combined import Combined

# More samples than this add time and memory, and no precision that matters.
_MOST_SAMPLES = 2**22
# A segment spans twice this many periods of the filter's cutoff, so that it resolves the cutoff;
# and a measurement needs this many periods, or bands of a fit, and at least 64 bins.
_PERIODS, _FEWEST_BINS = 4, 64
# The fit runs to the line's own cutoff, or to this many times the filter's if that is higher.
_PAST_CUTOFF = 6
# The edges of the bands in k: enough to follow a ripple, with many modes in each. They span at
# least this factor in k.
_EDGES, _LEAST_SPAN = 25, 4
# Band edges and masks soften the filter's cutoff, so only bands that keep this fraction are fitted.
_PASSED = 0.7
# The least power that the model may have, so that the modes which the filter erased do not dominate
# the fit.
_LEAST_POWER = 1e-3
# A band is left out of the fit if it has this much more power than the model, and chance would
# give that less often than this. The choice settles within these rounds.
_TOO_MUCH, _CHANCE, _ROUNDS = 1.25, 1e-4, 8


@attrs.frozen(kw_only=True, eq=False)
class Lines:
    """The clear lines in a combined spectrum: their `shape`, and the first bin of each."""

    shape: Array
    index: Array
    amplitude: Array
    strong: Array


@attrs.frozen(kw_only=True, eq=False)
class ResidualPsd:
    """The residual baseline, at k = 0 … 1/2 cycles a bin.

    Attributes
    ----------
    passed, power
        H(k), and P(k) without the signals.
    knee
        k₀; NaN if there was too little data to measure it.
    reach
        The longest lag, in bins, that the measurement resolves.
    """

    passed: Array
    power: Array
    knee: float
    reach: int


def find_lines(combined: Combined, shape: Array) -> Lines:
    """Find the lines of this `shape` that stand clear of the noise."""
    response = combined.response
    overlap = np.correlate(shape, shape, "full")
    kept = overlap @ kernels.resized(response.passed, len(shape) - 1)
    variance = overlap @ kernels.resized(response.covariance, len(shape) - 1)
    total = kernels.convolve(combined.excess, shape[::-1])[len(shape) - 1 :]
    sigma = np.sqrt(max(variance, TINY))
    index = peaks(total, CLEAR * sigma, len(shape))
    strong = np.abs(total) > OVERWHELMING * sigma
    strong[combined.recurrent] = True
    return Lines(shape=shape, index=index, amplitude=total[index] / max(kept, TINY), strong=strong)


def measure_residual_psd(combined: Combined, lines: Lines) -> ResidualPsd:
    """Measure the residual baseline's spectrum, with `lines` taken out."""
    response, shape = combined.response, lines.shape
    period = min(kernels.cutoff(response.passed), combined.grid.size)
    length = 2 * int(min(max(_PERIODS * period, 2 * len(shape)), combined.grid.size // 2))
    size = 2 ** int(np.ceil(np.log2(2 * max(length, len(response.covariance), len(shape)))))
    k = fft.rfftfreq(size)
    passed, white = (kernels.transfer(x, size) for x in (response.passed, response.covariance))
    white = np.maximum(white, 0)

    usable = (combined.weight > 0) & ~dilate(lines.strong, int(period) + len(shape))
    # A fit's response changes across its band, and averages out only over several bands.
    fewest = max(_PERIODS * max(period, response.cell * response.local.shape[1]), _FEWEST_BINS)
    if usable.sum() < fewest or not combined.weighted.any():
        return ResidualPsd(passed=passed, power=white, knee=float("nan"), reach=length // 2)
    impulses = np.bincount(lines.index, lines.amplitude, len(usable))
    filtered = kernels.convolve(shape, response.passed[::-1])
    fitted = kernels.convolve(impulses, filtered)[len(response.passed) // 2 :][: len(usable)]
    measured, bins = _periodogram(combined.excess - fitted, usable, length, size)

    walk = passed**2 / (k**2 + k[1] ** 2)
    signals = passed**2 * np.abs(fft.rfft(shape, size)) ** 2
    top = min(max(shape @ shape / 2, _PAST_CUTOFF / period), 0.5)
    lowest = min(1 / length, top / _LEAST_SPAN)
    edges = np.unique(np.rint(size * np.geomspace(lowest, top, _EDGES)).astype(int))
    seen = [measured, *(_as_tapered(term, length) for term in (white, walk, signals))]
    bands = np.add.reduceat(np.array(seen), edges, axis=1)[:, :-1] / np.diff(edges)
    squared, unexplained = _fit_knee(bands, bins * np.diff(edges) / size, response.local_noise)
    extra = np.interp(np.arange(len(k)), (edges[1:] + edges[:-1]) / 2, unexplained, right=0)
    power = white + squared * walk + extra
    return ResidualPsd(passed=passed, power=power, knee=float(np.sqrt(squared)), reach=length // 2)


def _periodogram(values: Array, usable: Array, length: int, size: int) -> tuple[Array, float]:
    """Return the mean power of overlapping tapered segments, and how many bins it rests on."""
    starts = np.arange(0, len(values) - length + 1, length // 2)
    counts = np.append(0, np.cumsum(usable))
    starts = starts[counts[starts + length] > counts[starts]]
    stride = -(-len(starts) * length // _MOST_SAMPLES) or 1
    starts = starts[::stride]
    tapers = sliding_window_view(usable, length)[starts] * kernels.taper(length)
    segments = sliding_window_view(values, length)[starts] * tapers
    # The mean autocorrelation carries the segments' power to a finer grid in k.
    padded = fft.next_fast_len(2 * length, real=True)
    power = (np.abs(fft.rfft(segments.astype(np.float32), padded)) ** 2).sum(axis=0, dtype=float)
    lags = fft.irfft(power, padded)[np.arange(1 - length, length)] / max((tapers**2).sum(), TINY)
    return kernels.transfer(lags, size), float(tapers.sum())


def _as_tapered(power: Array, length: int) -> Array:
    """Return a spectrum as tapered segments of `length` bins would show it."""
    window = kernels.convolve(kernels.taper(length), kernels.taper(length))
    lags = kernels.from_transfer(power, length - 1) * window / window.max()
    return kernels.transfer(lags, 2 * len(power) - 2)


def _fit_knee(bands: Array, modes: Array, level: float) -> tuple[float, Array]:
    """Return k₀², and the power in each band that the model cannot explain.

    `bands` holds the measured power and the model's three terms. Each band averages `modes`
    Fourier modes, so its power is gamma-distributed about the model. `level` is the unfiltered
    noise's power at low k.
    """
    measured, white, terms = bands[0], bands[1], bands[2:].T
    model, squared, modes = np.maximum(white, _LEAST_POWER), 0.0, modes + 1
    passed = fits = white > _PASSED * level
    for _ in range(_ROUNDS):
        scale = np.sqrt(modes) * (fits & passed) / model
        squared, faint = _positive_fit(terms * scale[:, None], (measured - white) * scale)
        model = np.maximum(white + terms @ [squared, faint], _LEAST_POWER)
        ratio = np.maximum(measured, 0) / model
        fits = (ratio < _TOO_MUCH) | (gammaincc(modes, modes * ratio) > _CHANCE)
    return squared, np.where(fits, 0, measured - model)


def _positive_fit(design: Array, values: Array) -> tuple[float, float]:
    """Return the least-squares amounts of two columns, neither of them negative."""
    norm = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    design = design / norm
    found = np.linalg.lstsq(design, values)[0]
    if found.min() < 0:
        alone = np.maximum(values @ design, 0)
        found = np.where(np.arange(2) == alone.argmax(), alone, 0)
    first, second = found / norm
    return float(first), float(second)
