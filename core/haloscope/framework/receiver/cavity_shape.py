"""The cavity's mark on one spectrum, fitted with a Gaussian prior on each of its parameters.

The model is ln P = polynomial + ln[1 + Re((a − ib) p)], with the pole p = 1/(1 − iy) and
y = (x − shift)/(1 + widening). Here x is the detuning in half-widths, from the logged frequency
and Q. The four parameters are always in the order a, b, shift, widening.
"""

from typing import NamedTuple

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.numerics.leastsq import Fit, fit_batch
from haloscope.data.run import Spectra
from haloscope.framework.models import Baseline, Projection
from haloscope.framework.spectral_response import cavity_bins

# The columns of the log that the trend gives each spectrum: the mean and the variance of its prior,
# a first estimate under that prior, the variance of one bin in smooth modes, and that of the
# spectral response in bins².
TREND, VARIANCE, ESTIMATE = "cavity_trend", "cavity_trend_variance", "cavity_estimate"
BIN_VARIANCE, BLUR = "smooth_bin_variance", "response_variance"
# The variance of the trend itself, which matters to later data.
TREND_ERROR = "cavity_trend_error"
# The column of the bins in a block, which is the same for the whole run.
BLOCK = "cavity_fit_block"
# The noise stays positive, and the log is never taken to be wrong by more than this.
_LOWER, _UPPER = np.array([-0.95, -3, -1.5, -0.5]), np.array([30, 3, 1.5, 1])
_LEAST_SHAPE = 0.02
# The variances of parameters that are left free.
FREE = np.array([3.0, 3.0, 0.2, 0.15]) ** 2
# A cavity's frequency is refitted in about 200 blocks, if it is over 3 bins wide.
_FREE_BLOCKS, _RESOLVED = 200, 3
# Bins are averaged in blocks, of which the half-width holds this many. The blocks' width is allowed
# for to second order, which leaves under 10⁻⁴ of the shape.
BLOCKS_A_HALF_WIDTH = 4
# A fit ends with the step that lowers χ² by less than this.
_TOLERANCE, _ITERATIONS = 0.3, 20


class Blocks(NamedTuple):
    """Means of each spectrum's good bins, with a row for each spectrum.

    `weight` is the inverse of the noise of `log_power`. `x` is the detuning, `blur` its variance
    within a block, and `gain` holds the polynomials, with shape (spectra, terms, blocks).
    """

    log_power: Array
    weight: Array
    x: Array
    blur: Array
    gain: Array


def allowed(parameters: Array) -> Array:
    """Return parameters within their bounds."""
    return np.asarray(np.clip(parameters, _LOWER, _UPPER))


def _detuning(spectra: Spectra) -> tuple[Array, Array]:
    """Return x in each spectrum's first bin, and its step."""
    step = 2 / cavity_bins(spectra)[:, None]
    first = ((spectra.start - spectra.log["cavity_frequency"]) / spectra.bin_width).to_value(u.one)
    return first[:, None] * step, step


def _polynomials(position: Array, degree: int) -> Array:
    return np.moveaxis(np.polynomial.legendre.legvander(position, degree), -1, -2)


def in_blocks(spectra: Spectra, degree: int) -> Blocks:
    """Return spectra in blocks. Their log must hold `BIN_VARIANCE`, `BLUR` and `BLOCK`."""
    (first, step), bins = _detuning(spectra), spectra.power.shape[1]
    size = int(spectra.log[BLOCK][0])
    edges, index = np.arange(0, bins, size), np.arange(bins, dtype=float)
    masked = spectra.bad.any()
    good = ~spectra.bad if masked else np.ones((1, bins), bool)
    count = np.add.reduceat(good, edges, axis=1, dtype=float)

    def mean(values: Array) -> Array:
        total = np.add.reduceat(values * good if masked else np.atleast_2d(values), edges, axis=1)
        return np.asarray(total / np.maximum(count, 1))

    middle, variance = mean(index), spectra.column(BIN_VARIANCE).value / np.maximum(count, TINY)
    spread = np.maximum(mean(index**2) - middle**2, 0) + spectra.column(BLUR).value
    power = np.where(count > 0, mean(spectra.power), 1)
    gain = _polynomials(2 * middle / (bins - 1) - 1, degree)
    return Blocks(
        # The logarithm of a noisy mean is low by half its variance.
        log_power=np.log(power) + np.where(count > 0, variance / 2, 0),
        weight=(count > 0) / np.sqrt(variance),
        x=first + step * middle,
        blur=spread * step**2,
        gain=np.broadcast_to(gain, (len(power), *gain.shape[1:])),
    )


def _pole(x: Array, parameters: Array) -> tuple[Array, Array, Array, Array]:
    """Return y, the pole, a − ib and the relative width, in the precision of `x`."""
    a, b, shift, widening = parameters.T[..., None].astype(x.dtype)
    y = (x - shift) / (1 + widening)
    pole = np.empty(y.shape, np.result_type(y, np.complex64))
    pole.real = lorentzian = 1 / (1 + y * y)
    np.multiply(y, lorentzian, out=pole.imag)
    return y, pole, (a - 1j * b).astype(pole.dtype), 1 + widening


def _shape(x: Array, parameters: Array, blur: Array, slopes: Array) -> Array:
    """Return the shape, and write the derivatives of its logarithm into `slopes`."""
    y, pole, amplitude, width = _pole(x, parameters)
    squared = pole * pole
    blurred = squared * (blur / width**2).astype(x.dtype)
    seen = pole * (1 - blurred)
    shape = np.maximum(1 + (amplitude * seen).real, _LEAST_SHAPE)
    slopes[:, 0], slopes[:, 1] = seen.real, seen.imag
    slopes[:, 2] = (amplitude / width * squared * (1 - 3 * blurred)).imag
    np.multiply(slopes[:, 2], y, out=slopes[:, 3])
    slopes /= shape[:, None]
    return np.asarray(shape)


def fit_blocks(blocks: Blocks, mean: Array, variance: Array, start: Array) -> Fit:
    """Fit each spectrum about its prior. The polynomial's terms follow the four parameters."""
    count, terms, points = blocks.gain.shape
    inverse = variance**-0.5

    def evaluate(found: Array, rows: Array) -> tuple[Array, Array]:
        some = Blocks(*(values[rows] for values in blocks))
        slopes = np.zeros((len(rows), 4 + terms, points + 4))
        shape = _shape(some.x, found[:, :4], some.blur, slopes[:, :4, :points])
        slopes[:, 4:, :points] = some.gain
        slopes[..., :points] *= some.weight[:, None]
        slopes[:, :4, points:] = inverse[rows, None] * np.eye(4)
        left = some.log_power - np.log(shape) - (found[:, None, 4:] @ some.gain)[:, 0]
        return np.hstack([left * some.weight, (mean[rows] - found[:, :4]) * inverse[rows]]), slopes

    free = np.full(terms, np.inf)
    guess = np.hstack([start, np.zeros((count, terms))])
    guess[:, 4] = np.median(blocks.log_power, axis=1)
    bounds = {"lower": np.append(_LOWER, -free), "upper": np.append(_UPPER, free)}
    return fit_batch(
        evaluate, guess, **bounds, tolerance=_TOLERANCE / points, iterations=_ITERATIONS
    )


def block_residuals(blocks: Blocks, found: Array) -> Array:
    """Return what a fit leaves of each block, in σ."""
    shape = _shape(
        blocks.x, found[:, :4], blocks.blur, np.empty((len(found), 4, blocks.x.shape[1]))
    )
    gain = (found[:, None, 4:] @ blocks.gain)[:, 0]
    return np.asarray((blocks.log_power - np.log(shape) - gain) * blocks.weight)


def recentred(spectra: Spectra, degree: int) -> Spectra:
    """Return spectra whose log has the frequency and the Q that their own cavity shows.

    A fit that is linear in the errors of the log leaves their squares. Those add up over the
    spectra of one tuning, which share their errors. Where the cavity leaves no mark, the log is
    kept.
    """
    count, bins = spectra.power.shape
    every, log = np.ones(count), dict(spectra.log)
    own = {
        BIN_VARIANCE: spectra.sigma**2,
        BLUR: every / 12,
        BLOCK: every * (bins // _FREE_BLOCKS + 1),
    }
    blocks = in_blocks(attrs.evolve(spectra, log=log | own), degree)
    none = np.zeros((count, 4))
    fit = fit_blocks(blocks, none, none + FREE, none)
    resolved = (cavity_bins(spectra) > _RESOLVED) & np.isfinite(fit.cost)
    shift, widening = np.where(resolved, fit.parameters[:, 2:4].T, 0)
    log["cavity_frequency"] = log["cavity_frequency"] * (1 + shift / 2 / log["loaded_q"])
    return attrs.evolve(spectra, log=log | {"loaded_q": log["loaded_q"] / (1 + widening)})


def _bins(spectra: Spectra) -> tuple[Array, Array]:
    """Return x in every bin, in the precision of the power, and its variance within one."""
    first, step = _detuning(spectra)
    x = first + step * np.arange(spectra.power.shape[1])
    return x.astype(spectra.power.dtype), spectra.column(BLUR).value * step**2


def estimated_shape(spectra: Spectra, first: Array | None = None) -> Array:
    """Return each spectrum's shape at its first estimate, which leaves the averages no cavity."""
    x, blur = _bins(spectra)
    _, pole, amplitude, width = _pole(x, spectra.log[ESTIMATE].value)
    seen = pole * (1 - pole * pole * (blur / width**2).astype(x.dtype))
    return np.asarray(np.maximum(1 + (amplitude * seen).real, _LEAST_SHAPE))


def fit_about_trend(spectra: Spectra, degree: int) -> Baseline:
    """Return the baselines of spectra that have been divided by their `estimated_shape`."""
    divisor, (count, bins) = estimated_shape(spectra), spectra.power.shape
    blocks = in_blocks(attrs.evolve(spectra, power=spectra.power * divisor), degree)
    variance, (x, blur) = spectra.log[VARIANCE].value, _bins(spectra)
    found = fit_blocks(
        blocks, spectra.log[TREND].value, variance, spectra.log[ESTIMATE].value
    ).parameters
    slopes = np.empty((count, 5 + degree, bins), x.dtype)
    slopes[:, 4:] = gain = _polynomials(np.linspace(-1, 1, bins), degree)
    level = _shape(x, found[:, :4], blur, slopes[:, :4]) / divisor
    level *= np.exp((found[:, 4:] @ gain).astype(x.dtype))
    level[np.count_nonzero(blocks.weight, axis=1) <= 2 * slopes.shape[1]] = np.nan
    slopes *= level[:, None]
    precision = np.pad(spectra.column(BIN_VARIANCE).value / variance, ((0, 0), (0, degree + 1)))
    return Baseline(level, Projection(slopes.swapaxes(1, 2), precision))
