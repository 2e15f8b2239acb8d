"""The measurements behind the plugin checks. Each returns a verdict and a sentence."""

from collections.abc import Sequence
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np

from haloscope.data.concatenation import split_by_binning
from haloscope.data.folding import FOLDED
from haloscope.data.formats.native.hdf5 import format_of
from haloscope.data.log.columns import Log
from haloscope.framework.evaluation import estimate
from haloscope.framework.injection import Axion
from haloscope.framework.spec import Spec
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.matched_filter import grand_spectrum
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.filter_response import measure_response, single_response
from haloscope.workflows.analysis import analyse, simulate
from haloscope.workflows.reading import read_run

# The verdict is None if the check could not be made.
Outcome = tuple[bool | None, str]

# A change of the baseline below this many σ is rounding error, or a fit's tolerance.
_NEGLIGIBLE = 0.01


def reading(spec: Spec, sample: Sequence[Path]) -> Outcome:
    """Read every spectrum of a sample. A native run file would bypass the spec's reader."""
    if not sample or any(path.exists() and format_of(path) for path in sample):
        return None, "To check it, give files in the reader's own format with --sample."
    run = read_run(spec, sample)
    good = sum((~b.bad).sum() for _, part in split_by_binning(run) for b in part.batches())
    return good > 0, f"It reads {len(run)} spectra, with {good} bins of finite, positive power."


def masking(result: Result, spec: Spec) -> Outcome:
    """Check that spurs in masked bins do not change the baseline."""
    smooth = result.scan.smooth_spectra(1)
    bad = np.arange(smooth.bad.size).reshape(1, -1) % 97 == 50
    clean, with_spurs = (
        estimate(spec.baseline, attrs.evolve(smooth, power=power, bad=bad)).level
        for power in (smooth.power, smooth.power * np.where(bad, 100, 1))
    )
    shift = np.nanmax(np.abs(with_spurs / clean - 1)) / smooth.sigma[0]
    return shift < _NEGLIGIBLE, f"Spurs in the bins marked bad move the baseline by {shift:.2g} σ."


def batching(result: Result, spec: Spec) -> Outcome:
    """Filter spectra with different shapes, noise, masks and logs, together and one at a time."""
    scan, random = result.scan, np.random.default_rng(0)
    used, start = np.flatnonzero(scan.used), scan.log["band_start"]
    rows = used[[0, len(used) // 2, -1]]
    smooth = scan.smooth_spectra(len(rows))
    shape, sigma = smooth.power.shape, smooth.sigma[0]
    gain = np.linspace([1, 2, 3], [1, 2.1, 2.8], shape[1], axis=1)
    batch = attrs.evolve(
        smooth,
        power=smooth.power * gain * random.gamma(sigma**-2, sigma**2, shape),
        bad=random.random(shape) < [[0.01], [0], [0.05]],
        start=smooth.start + start[rows] - start[scan.sample.row],
        log=Log(scan.log).without(FOLDED).take(rows),
    )
    alone = np.vstack([estimate(spec.baseline, batch.take(np.array([i]))).level for i in range(3)])
    change = np.nan_to_num(estimate(spec.baseline, batch).level) - np.nan_to_num(alone)
    shift = np.abs(change / (smooth.power * gain)).max() / sigma
    return shift < _NEGLIGIBLE, f"The rest of its batch moves a baseline by {shift:.2g} σ."


def magnitudes(result: Result) -> Outcome:
    """Check that the signal power and the system noise have plausible magnitudes."""
    log, used = result.scan.log, result.scan.used
    power, noise = (np.median(log[name][used]) for name in ("signal_power", "noise_temperature"))
    sensible = 1e-32 < power.to_value(u.W) < 1e-17 and 1e-3 < noise.to_value(u.K) < 1e4
    figures = f"On resonance, the KSVZ power is {power:.3g} and the noise is {noise:.3g}"
    return sensible, figures + ("." if sensible else ", which no haloscope has; check the units.")


def response(result: Result, spec: Spec) -> Outcome:
    """Compare ξ and η from the filter's stated response with those from Monte Carlo."""
    scan, sample = result.scan, result.scan.sample
    smooth, snr = scan.smooth_spectra(1), sample.sensitivity.astype(float)
    if estimate(spec.baseline, smooth).response is None:
        return None, "The filter states no response, so each analysis measures it by Monte Carlo."
    weight = np.pad(snr**2, sample.buffer)[None].repeat(16, axis=0)
    figures = []
    for kernel in (
        single_response(spec.baseline, smooth, snr, sample.buffer),
        measure_response(spec.baseline, scan.smooth_spectra(16), weight),
    ):
        start = scan.log["band_start"][sample.row]
        grand = grand_spectrum(Combined.noiseless(start, smooth.bin_width, snr, kernel), spec)
        naive = np.divide(grand.snr, grand.eta, out=np.zeros_like(grand.snr), where=grand.covered)
        noise, signal = (
            np.average(v, weights=naive**2) for v in (grand.xi**2, grand.xi * grand.eta)
        )
        figures.append([np.sqrt(noise), signal / np.sqrt(noise)])
    stated, measured = np.array(figures)
    agree = (np.abs(stated - measured) <= 0.01 + 0.08 * (1 - measured)).all()
    text = "Its response gives ξ = {:.3f} and η = {:.3f}; Monte Carlo gives {:.3f} and {:.3f}"
    ending = "." if agree else ", so the response is wrong."
    return agree, text.format(*stated, *measured) + ending


def _with_filter_of(result: Result, spec: Spec) -> Spec:
    """Return a spec with the filter that a result chose, so that other runs need not choose it."""
    if not result.provenance.filter_reason:
        return spec
    return attrs.evolve(spec, baseline=result.load_spec().baseline)


def unit_noise(spec: Spec, first: Result, count: int | None) -> Outcome:
    """Check that the grand spectrum of pure noise has a standard deviation of 1."""
    runs = int(np.clip((first.grand.spread_error / 0.015) ** 2, 1, 40))
    grands = [first.grand]
    spec = _with_filter_of(first, spec)
    grands += [analyse(spec, simulate(spec, seed=i, spectra=count)).grand for i in range(1, runs)]
    excess = np.concatenate([grand.excess[grand.covered] * grand.widening for grand in grands])
    rms, error = np.sqrt(np.mean(excess**2)), first.grand.spread_error / np.sqrt(runs)
    normal = abs(rms - 1) <= 0.01 + 3 * error
    return normal, f"The grand spectrum's RMS is {rms:.3f} ± {error:.3f}" + (
        "." if normal else ", not 1: the filter or the integration time does not match the spectra."
    )


def injection(spec: Spec, original: Result, count: int | None) -> Outcome:
    """Inject axions at the limit into the same noise, at a range of offsets within a bin."""
    grand, ratios, spec = original.grand, [], _with_filter_of(original, spec)
    sensitive = np.flatnonzero(grand.snr > 0.7 * grand.snr.max())
    for i, index in enumerate(sensitive[np.linspace(0, len(sensitive) - 1, 8).astype(int)][1:-1]):
        frequency = grand.frequency[index] + ((i + 0.5) / 6 - 0.5) * grand.step
        axion = Axion(frequency=frequency, coupling=float(original.limit.sensitivity[index]))
        injected = analyse(spec, simulate(spec, spectra=count, axions=[axion])).grand
        ratios.append(
            (injected.excess - grand.excess)[index] / (axion.coupling**2 * grand.snr[index])
        )
    found = abs(np.mean(ratios) - 1) <= 0.06
    return found, f"Injected axions give {np.mean(ratios):.3f} of the predicted SNR" + (
        "." if found else "; check the sign of the step, and that the simulator adds the axions."
    )
