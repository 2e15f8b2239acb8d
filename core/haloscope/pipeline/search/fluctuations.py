"""How much an axion's own power fluctuates, and the grand spectrum that allows for it."""

from statistics import NormalDist

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array, rebinned
from haloscope.basics.numerics.distributions import NoiseDistribution
from haloscope.framework.spec import Spec
from haloscope.framework.spec_tables import Search
from haloscope.framework.windows import line_cdf, line_width
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.few_averages import STEADY_SIGNAL, Fluctuations

# The line is cut into this many steps, and its coherence is followed for as many moments.
_STEPS = 1024


def window_total(grand: Grand, values: Array, power: int) -> Array:
    """Return a combined spectrum's values summed over each window, with the line's weights."""
    blocks = rebinned(values, grand.window.rebin, 0, grand.window.length - 1).sum(axis=1)
    return np.correlate(blocks, grand.weights**power)


def signal_variance(grand: Grand, combined: Combined, spec: Spec) -> Array:
    """Return the relative variance of a signal's power in each grand bin.

    In a time t it is (2/t) ∫(1 − u/t)|γ(u)|² du, where γ is the Fourier transform of the line. The
    spectra are taken to follow each other without a gap, which is the worst case.
    """
    middle, readout = combined.grid.middle, combined.readout
    low, high = (line_width(spec.lineshape, middle, part).value for part in (1e-4, 0.999))
    edges = np.linspace(low, high, _STEPS + 1)
    line = np.diff(line_cdf(spec.lineshape, edges, middle.to_value(u.Hz)))
    coherence_time = max(line @ line / (edges[1] - edges[0]), readout.cavity_time)
    if coherence_time < STEADY_SIGNAL * readout.shortest_time:
        return np.zeros(len(grand.snr))
    rate = in_one_bin = np.full(len(grand.snr), 1 / readout.shortest_time)
    if combined.inverse_time is not None:
        weight, total = combined.weight, np.maximum(window_total(grand, combined.weight, 2), 1e-150)
        rate = (
            window_total(grand, combined.inverse_time / np.where(weight > 0, weight, 1), 2) / total
        )
        in_one_bin = window_total(grand, combined.inverse_time, 4) / total**2
    coherence = np.abs(np.fft.rfft(line / line.sum(), 32 * _STEPS)) ** 2
    step = 1 / (32 * (high - low))
    lags = np.arange(len(coherence)) * step
    once = np.cumsum(coherence) - (coherence + 1) / 2
    twice = np.cumsum(once) - once / 2
    variance = np.append(1, 2 * twice[1:] * (step / lags[1:]) ** 2)
    seconds = 1 / np.maximum(rate, 1e-150)
    of_line = np.interp(seconds, lags, variance) * np.minimum(lags[-1] / seconds, 1)
    # A cavity that is narrower than the line passes a signal that is coherent for longer.
    return np.asarray(np.minimum(np.maximum(of_line, readout.cavity_time * in_one_bin), 1))


def as_gaussian(grand: Grand, skewness: Array, variance: Array, search: Search) -> Grand:
    """Return the grand spectrum with the excess and SNR that Gaussian statistics would give."""
    if not (skewness.any() or variance.max() > STEADY_SIGNAL):
        return grand
    threshold = search.threshold or search.target_snr - NormalDist().inv_cdf(search.confidence)
    noise = np.broadcast_to(skewness / 2, grand.snr.shape).copy()
    variance = np.maximum(variance, noise**2)
    # Scalloping is allowed for apart, as if the signal were steady. It costs more where the
    # signal's fluctuations outweigh the noise, so there its variance is added to theirs.
    best, outweighs = grand.filtered_alignments.max(axis=1), variance * search.target_snr**2
    found = Fluctuations(
        noise=noise,
        signal=variance + best.var() / best.mean() ** 2 * outweighs / (1 + outweighs),
        kept=np.where(grand.covered, grand.xi * grand.eta, 1),
        threshold=threshold,
        confidence=search.confidence,
    )
    excess = NoiseDistribution.of(found.noise, least=0).score(grand.excess)
    snr = grand.snr * found.efficiency(threshold, search.confidence)
    return attrs.evolve(grand, excess=np.where(snr > 0, excess, 0), snr=snr, fluctuations=found)
