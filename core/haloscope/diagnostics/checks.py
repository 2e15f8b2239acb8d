"""The checks that follow from a result's own numbers."""

from collections.abc import Mapping

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity
from scipy.special import ndtr

from haloscope.basics.arrays import Array, rebinned
from haloscope.basics.numerics import kernels
from haloscope.framework.methods import LEAD
from haloscope.framework.models import Lineshape
from haloscope.framework.windows import line_width
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.candidates import expected_candidates
from haloscope.pipeline.search.errors import largest_errors
from haloscope.pipeline.search.lines import lines_above
from haloscope.pipeline.search.threshold_limit import uncertainties
from haloscope.pipeline.spectra.monitors.example_spectrum import HISTOGRAM_EDGES


@attrs.frozen(kw_only=True, eq=False)
class Statistics:
    """The bins of one stage, each divided by its nominal σ, and their distribution.

    Attributes
    ----------
    mean, spread
        Their mean and standard deviation, in σ.
    counts, edges
        The histogram, and its bins' edges in σ.
    beyond
        The values that lie outside those edges, in σ.
    """

    mean: float
    spread: float
    counts: Array
    edges: Array
    beyond: Array = attrs.field(factory=lambda: np.zeros(0))


def _rebinned_excess(result: Result) -> Array:
    """Return δ^r/σ^r (eqs. 17 and 18), with NaN where there is no data."""
    combined, rebin = result.scan.combined, result.stacked_grand.response().window.rebin
    weighted = rebinned(combined.weighted, rebin).sum(axis=1)
    weight = rebinned(combined.weight, rebin).sum(axis=1)
    return np.asarray(weighted / np.sqrt(np.where(weight > 0, weight, np.nan)))


def stage_statistics(result: Result) -> Mapping[str, Statistics]:
    """Return the statistics of the processed, combined, rebinned and corrected grand spectra.

    The processed mean and standard deviation (eqs. 1 and 2) cover every spectrum; their histogram
    covers those of the sample.

    Parameters
    ----------
    result
        The analysis.
    """
    scan, grand, edges = result.scan, result.stacked_grand, HISTOGRAM_EDGES
    stages = {
        "processed": Statistics(
            mean=float(np.nanmean(scan.log["mean_excess"].value[scan.used])),
            spread=float(np.sqrt(np.nanmean(scan.log["scatter"].value[scan.used] ** 2))),
            counts=scan.sample.histogram,
            edges=edges,
        )
    }
    for stage, values in {
        "combined": scan.combined.excess[scan.combined.weight > 0],
        "rebinned": _rebinned_excess(result),
        "grand": grand.excess[grand.covered],
    }.items():
        values = values[np.isfinite(values)]
        bins = edges if len(values) > 20_000 else edges[::4]
        counts = np.histogram(values, len(bins) - 1, (bins[0], bins[-1]))[0]
        stages[stage] = Statistics(
            mean=float(values.mean()),
            spread=float(values.std()),
            counts=counts,
            edges=bins,
            beyond=values[np.abs(values) > bins[-1]],
        )
    return stages


def transfer_function(result: Result) -> tuple[Array, Array]:
    """Return the Fourier frequency k, in cycles per bin, and the fraction taken as baseline at k.

    For a fit, this is the average over the band.

    Parameters
    ----------
    result
        The analysis.
    """
    kernel = kernels.complement(result.scan.combined.response.passed)
    size = kernels.fine_size(kernel)
    return np.arange(size // 2 + 1) / size, kernels.transfer(kernel, size)


def cutoff_scale(result: Result) -> float:
    """Return the filter's 3 dB point: the period, in bins, of the sinusoid that it halves.

    Parameters
    ----------
    result
        The analysis.
    """
    return kernels.cutoff(result.scan.combined.response.passed)


def bin_covariances(result: Result, lags: int = 5) -> tuple[Array, Array]:
    """Return the predicted and measured covariance of δ^r/σ^r, 0 to `lags` rebinned bins apart.

    These are the Σ^r of eq. 27. The square root of the first is ξ^r (eq. 30).

    Parameters
    ----------
    result
        The analysis.
    lags
        The greatest distance, in rebinned bins.
    """
    rebin, excess = result.stacked_grand.response().window.rebin, _rebinned_excess(result)
    triangle = np.bartlett(2 * rebin + 1)
    covariance = kernels.convolve(result.scan.combined.covariance, triangle)
    predicted = kernels.resized(covariance, lags * rebin)[lags * rebin :: rebin]
    measured = [np.nanmean(excess[lag:] * excess[: len(excess) - lag]) for lag in range(lags + 1)]
    return predicted, np.array(measured)


@attrs.frozen(kw_only=True, eq=False)
class Merit:
    """How well the window suits the line (section VII A and C).

    Attributes
    ----------
    maximum_likelihood, unweighted
        F_ML and F_uw (eqs. 23 and 24).
    aligned
        F_ML for an axion at the window's lower edge, with weights to match.
    contained
        η_c, the fraction of the line inside the window.
    alignment
        η_m, the mean SNR over that of an axion at the window's lower edge.
    """

    maximum_likelihood: Quantity
    unweighted: Quantity
    aligned: Quantity
    contained: float
    alignment: float


def figures_of_merit(result: Result) -> Merit:
    """Return the figures of merit of the result's window, in the middle of its scan.

    Parameters
    ----------
    result
        The analysis.
    """
    window, weights = (
        result.stacked_grand.response().window,
        result.stacked_grand.response().weights,
    )
    lineshape = result.load_spec().lineshape
    aligned = window.aligned_weights(lineshape, _middle_frequency(result), np.zeros(1))[0]
    fractions, step = weights / window.length, window.step * u.Hz
    return Merit(
        maximum_likelihood=np.sqrt(fractions @ fractions / step),
        unweighted=fractions.sum() / np.sqrt(window.length * step),
        aligned=np.sqrt(aligned @ aligned / step) / window.length,
        contained=float(fractions.sum()),
        alignment=float(weights @ weights / (weights @ aligned)),
    )


@attrs.frozen(kw_only=True, eq=False)
class CandidateCounts:
    """Candidates at each `threshold` (eq. 34).

    Attributes
    ----------
    threshold
        In σ.
    observed
        S, the count in the data.
    expected
        S̄, the mean count from noise.
    independent
        Ŝ, the same if bins were independent.
    """

    threshold: Array
    observed: Array
    expected: Array
    independent: Array


def candidates_against_threshold(result: Result, threshold: Array | None = None) -> CandidateCounts:
    """Count the candidates at each threshold; by default, from 2.3 to 4.5.

    Parameters
    ----------
    result
        The analysis.
    threshold
        The thresholds, in σ.
    """
    grand = result.stacked_grand
    threshold = np.linspace(2.3, 4.5, 45) if threshold is None else np.atleast_1d(threshold)
    heights = grand.excess[lines_above(grand, float(threshold.min()))]
    return CandidateCounts(
        threshold=threshold,
        observed=(heights >= threshold[:, None]).sum(axis=1),
        expected=expected_candidates(grand, threshold),
        independent=grand.covered.sum() * ndtr(-threshold),
    )


@attrs.frozen(kw_only=True)
class Mismatch:
    """What a search keeps of a line that it was not made for (appendix E).

    Attributes
    ----------
    unfiltered
        ζ₀, the fraction of the SNR kept without a baseline filter.
    eta
        The filter's η for that line.
    zeta
        The fraction kept after the filter.
    """

    unfiltered: float
    eta: float
    zeta: float


def lineshape_mismatch(result: Result, actual: Lineshape) -> Mismatch:
    """Return what the paper's weights for the result's lineshape keep of the `actual` one.

    Parameters
    ----------
    result
        The analysis.
    actual
        The line that the axion really has.
    """
    window, frequency = result.stacked_grand.response().window, _middle_frequency(result)
    assumed, response = result.load_spec().lineshape, result.scan.combined.response
    tail = max(line_width(s, frequency * u.Hz, 0.999).value for s in (assumed, actual))
    blocks = LEAD + window.length + int(tail / window.step) + 2
    weights = np.pad(result.stacked_grand.response().weights, (LEAD, blocks - LEAD - window.length))
    weights = weights.repeat(window.rebin)

    def summed(lineshape: Lineshape, kernel: Array) -> float:
        line = window.mean_line(lineshape, frequency, LEAD, blocks).ravel()
        return float(np.correlate(line, weights, "full") @ kernels.resized(kernel, len(line) - 1))

    plain, filtered = (summed(actual, kernel) for kernel in (np.ones(1), response.passed))
    covariance = kernels.resized(response.covariance, len(weights) - 1)
    xi = np.sqrt(covariance @ np.correlate(weights, weights, "full") / (weights @ weights))
    return Mismatch(
        unfiltered=plain / summed(assumed, np.ones(1)),
        eta=float(filtered / plain / xi),
        zeta=filtered / summed(assumed, response.passed),
    )


def uncertainty_budget(result: Result) -> Mapping[str, float]:
    """Return each source's fractional uncertainty in the limit, and their ``total`` (eq. 49).

    Parameters
    ----------
    result
        The analysis.
    """
    budget = uncertainties(result.stacked_grand, largest_errors(result.parts))
    return budget | {"total": result.stacked_limit.uncertainty}


def noise_against_time(result: Result) -> tuple[Quantity, Array]:
    """Return τ and σ(τ), from averaging more and more of the sample's spectra (appendix G).

    Parameters
    ----------
    result
        The analysis.
    """
    return result.scan.sample.integration_time, result.scan.sample.noise


def _middle_frequency(result: Result) -> float:
    return float(result.scan.combined.grid.middle.to_value(u.Hz))
