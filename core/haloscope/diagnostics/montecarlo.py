"""The paper's simulation of a standard against an ideal analysis (section VIII A)."""

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics import kernels
from haloscope.basics.numerics.distributions import correlated_normal
from haloscope.framework.evaluation import estimate
from haloscope.framework.windows import recorded_line_cdf
from haloscope.pipeline.result import Result
from haloscope.pipeline.spectra.baseline_removal import standardise


@attrs.frozen(kw_only=True, eq=False)
class MonteCarlo:
    """The uncorrected excess in an axion's bin in each trial, with and without baseline removal.

    Attributes
    ----------
    standard, ideal
        Each trial's excess, in σ, with and without baseline removal.
    xi, xi_error, eta, eta_error
        ξ and η as they follow from those, each with its standard error.
    """

    standard: Array
    ideal: Array
    xi: float
    xi_error: float
    eta: float
    eta_error: float


def standard_against_ideal(
    result: Result, *, trials: int = 2000, snr: float = 5.0, seed: int = 0
) -> MonteCarlo:
    """Measure ξ and η of the result's filter, with the paper's weights, by simulation.

    Each trial adds noise and an axion to the baseline of the result's sample spectrum, where it
    is most sensitive. The ideal analysis knows that baseline; the standard one must estimate it.

    Parameters
    ----------
    result
        The analysis.
    trials
        How many spectra to simulate.
    snr
        The axion's SNR without baseline removal.
    seed
        The same seed gives the same numbers.
    """
    spec, sample, window = (
        result.load_spec(),
        result.scan.sample,
        result.stacked_grand.response().window,
    )
    bins, length = len(sample.baseline), window.rebin * window.length
    bin_snr = np.pad(sample.sensitivity.astype(float), sample.buffer, mode="edge")
    first = sample.buffer + int(sample.sensitivity.argmax()) - length // 2
    first = int(np.clip(first, sample.buffer, max(bins - sample.buffer - length, 0)))
    weights = np.zeros(bins + length)
    weights[first : first + length] = result.stacked_grand.response().weights.repeat(window.rebin)
    weights = weights[:bins] * bin_snr / np.linalg.norm(weights[:bins] * bin_snr)

    width = window.bin_width.to_value(u.Hz)
    edges = (np.arange(bins + 1) - first) * width - window.offsets()[:, None]
    frequency = sample.start.to_value(u.Hz) + first * width
    cdf = recorded_line_cdf(spec.lineshape, edges, frequency, width, window.blur)
    signal = bin_snr * np.diff(cdf).mean(axis=0)
    signal *= snr / (signal @ weights)

    random, size = np.random.default_rng(seed), max(1, 2**20 // bins)
    # The sample's baseline is itself an estimate, so it leaves a residual even without noise.
    smooth = result.scan.smooth_spectra(1)
    bias = standardise(smooth, estimate(spec.baseline, smooth).level)[0] @ weights
    standard, ideal, correlation = [], [], result.scan.combined.readout.correlation
    for done in range(0, trials, size):
        smooth = result.scan.smooth_spectra(min(size, trials - done))
        excess = signal + correlated_normal(random, smooth.power.shape, correlation)
        noisy = attrs.evolve(smooth, power=smooth.power * (1 + smooth.sigma[:, None] * excess))
        standard.append(standardise(noisy, estimate(spec.baseline, noisy).level) @ weights - bias)
        ideal.append(excess @ weights)
    both = np.array([np.concatenate(standard), np.concatenate(ideal)])

    # As in the grand spectrum, ξ is relative to independent bins.
    correlated_std = np.sqrt(correlation @ kernels.autocorrelation(weights, len(correlation) // 2))

    def measure(values: Array) -> Array:
        xi = np.divide(*values.std(axis=1)) * correlated_std
        return np.array([xi, np.divide(*values.mean(axis=1)) / xi])

    resampled = [measure(both[:, random.integers(trials, size=trials)]) for _ in range(200)]
    (xi, eta), (xi_error, eta_error) = measure(both), np.std(resampled, axis=0)
    return MonteCarlo(
        standard=both[0], ideal=both[1], xi=xi, xi_error=xi_error, eta=eta, eta_error=eta_error
    )
