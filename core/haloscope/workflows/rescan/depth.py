"""How deep a rescan must be (section IX A of the paper)."""

from statistics import NormalDist

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.data.log.columns import Log
from haloscope.data.run import Spectra
from haloscope.framework.spec import Spec
from haloscope.framework.spectral_response import cavity_bins
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.candidates import rescan_trials
from haloscope.pipeline.search.regridding import Searched, least_relative_snr
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.filter_response import single_response
from haloscope.pipeline.spectra.shared.cavity_trend import fit_columns
from haloscope.workflows.rescan.detectors import Detector, deepest, detectors

# For the cost of a prior, a rescan is taken to have this many times the scan's exposure there.
_DEEPER = 4


def target_snr(spec: Spec, candidates: int, trials: float) -> float:
    """Return R*_T (eq. 41) for this number of `candidates`, each with `trials` independent bins."""
    confidence = max(spec.rescan.confidence or 0, spec.search.confidence)
    chance = spec.rescan.false_alarms / (max(candidates, 1) * trials)
    return NormalDist().inv_cdf(confidence) - NormalDist().inv_cdf(chance)


def mean_trials(result: Result) -> float:
    """Return the mean number of independent bins that an open candidate has."""
    grand = result.stacked_grand
    if not grand.responses:
        return rescan_trials(grand)
    each = [
        grand.response_at(i).trials
        for i in result.stacked_candidates.index[result.unsettled].tolist()
    ]
    return float(np.mean(each or grand.response().trials))


def snr_rate(detector: Detector, cavity: Quantity, detuning: Quantity) -> Array:
    """Return a KSVZ axion's SNR in one second, at each `detuning` from a cavity tuned to `cavity`.

    The scan's sample spectrum gives the shape across the band. It is scaled to the power and
    noise that the detector's models gave the spectra nearest in frequency, and searched with the
    rescan's filter.
    """
    scan, sample, spec = detector.scan, detector.scan.sample, detector.spec
    width, snr = scan.combined.grid.bin_width, sample.sensitivity.astype(float)
    centres, seconds = scan.tuning, scan.log["integration_time"].to_value(u.s)
    start = scan.log["band_start"][sample.row] - centres[sample.row] + cavity
    if "cavity_frequency" in scan.log:
        nearest = np.flatnonzero(scan.used)[np.argsort(abs(centres[scan.used] - cavity))[:20]]
        merit = (scan.log["signal_power"] / scan.log["noise_temperature"]).value
        snr = snr * np.median(merit[nearest]) / merit[sample.row] / np.sqrt(seconds[sample.row])
    else:
        snr = _rate_of_scan(scan, start + np.arange(len(snr)) * width)
    snr /= detector.result.stacked_grand.widening * detector.response.widening
    smooth, count = scan.smooth_spectra(1), 2 * (spec.band.around_cavity or len(snr))
    if detector.has_trend and spec.baseline.uses_trend:
        smooth = _with_prior(detector, smooth, cavity)
    elif count < len(snr) and spec.baseline.uses_trend:
        first = int(np.clip(snr.argmax() - count // 2, 0, len(snr) - count))
        smooth = smooth.crop(first, count + 2 * sample.buffer)
        snr, start = snr[first : first + count], start + first * width
    response = single_response(spec.baseline, smooth, snr, sample.buffer)
    if scan.cavity is not None:
        response = response.after(scan.cavity.absorbed, np.zeros(1))
    combined = Combined.noiseless(start, width, snr, response, scan.combined.readout)
    scans = [Searched.of(combined, spec)]
    if scans[0].scalloping:
        # With wide bins it matters where the LO will put them, so the worse case is planned for.
        scans.append(Searched.of(attrs.evolve(combined, smear=(0.5,)), spec))
    rates = []
    for own in scans:
        offsets = (own.grand.frequency - cavity).to_value(u.Hz)
        rates.append(np.interp(detuning.to_value(u.Hz), offsets, own.grand.snr, 0, 0))
        if scans[0].scalloping and (step := _overlap_step(detector.result, cavity)):
            # A joint grid resolves such bins, and a rescan must be deep enough all across them.
            rates[-1] *= least_relative_snr(own, step)
    return np.asarray(np.min(rates, axis=0))


def _with_prior(detector: Detector, smooth: Spectra, cavity: Quantity) -> Spectra:
    """Return a spectrum that stands for a whole rescan at a tuning, with the scan's prior there."""
    scan, spec = detector.scan, detector.spec
    assert scan.cavity is not None
    rows = np.flatnonzero(scan.used)
    depth = np.sum(
        scan.sigma[rows] ** -2 / (1 + scan.detuning(cavity.to_value(u.Hz), rows) ** 2) ** 2
    )
    sigma = np.minimum([(_DEEPER * depth) ** -0.5], scan.sigma[scan.sample.row])
    tuned = {**smooth.log, "cavity_frequency": cavity.reshape(1)}
    columns = fit_columns(sigma, spec.spectrometer, smooth.bin_width, float(cavity_bins(smooth)[0]))
    return attrs.evolve(smooth, log=Log({**smooth.log, **columns, **scan.cavity.columns(tuned, 1)}))


def _overlap_step(result: Result, frequency: Quantity) -> float:
    """Return the width in Hz of the bins nearest to a frequency, if scans overlap there; or 0."""
    grand = result.stacked_grand
    segment = grand.segment_at(int(np.abs(grand.frequency - frequency).argmin()))
    return segment.window.step * (len(segment.responses) > 1)


def _rate_of_scan(scan: Scan, frequency: Quantity) -> Array:
    """Return the SNR that one second gave in the bins at these frequencies, without a cavity.

    There the boost and the noise belong to the radio frequency, and not to a place in the band.
    """
    grid, used = scan.combined.grid, scan.used
    first = np.rint(((scan.log["band_start"][used] - grid.start) / grid.bin_width).to_value(u.one))
    seconds = scan.log["integration_time"].to_value(u.s)[used]
    ends = np.clip([first, first + len(scan.sample.sensitivity)], 0, grid.size).astype(int)
    exposure = np.cumsum(np.subtract(*(np.bincount(end, seconds, grid.size + 1) for end in ends)))
    known = np.flatnonzero(scan.combined.weight)
    rate = np.sqrt(scan.combined.weight[known] / exposure[known])
    return np.asarray(np.interp(frequency, grid.frequency[known], rate))


def time_needed(spec: Spec, target: float, coupling: Array, rate: Array) -> Quantity:
    """Return τ* (eq. 38): the time for an axion at `coupling` to reach `target` at this `rate`."""
    with np.errstate(divide="ignore"):
        return (target / (coupling**2 * rate)) ** 2 / (1 - spec.rescan.lost_share) * u.s


def rescan_time(result: Result, frequency: Quantity, coupling: float, candidates: int) -> Quantity:
    """Return τ* for one of a search's `candidates`, on resonance, at `coupling` times KSVZ.

    Parameters
    ----------
    result
        The analysis.
    frequency
        The candidate's, in a unit such as GHz.
    coupling
        Over KSVZ; for a dark photon, χ.
    candidates
        How many candidates the search has.

    Returns
    -------
    Quantity
        The integration time.
    """
    detector = deepest(detectors(result), frequency)
    rate = snr_rate(detector, frequency, 0 * u.Hz)
    target = target_snr(detector.spec, candidates, mean_trials(result))
    return time_needed(detector.spec, target, np.asarray(coupling), rate).to(u.h)


def rescan_snr(result: Result, candidates: int) -> float:
    """Return R*_T, the SNR that rescans must reach for this number of `candidates`.

    Parameters
    ----------
    result
        The analysis.
    candidates
        How many candidates the search has.
    """
    return target_snr(result.load_spec(), candidates, mean_trials(result))
