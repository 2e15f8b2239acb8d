"""How deep a rescan must be (section IX A of the paper)."""

from statistics import NormalDist

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import SpecError
from haloscope.framework.spec import Spec
from haloscope.pipeline import Combined, Grand, expected_candidates, grand_spectrum
from haloscope.pipeline.spectra.filter_response import single_response
from haloscope.results.result import Part, Result
from haloscope.results.scan import Scan


def rescan_spec(result: Result, settings: dict[str, object] | None = None) -> Spec:
    """Return the result's spec, with the filter and cuts of its rescans in place."""
    for key in settings or {}:
        if not key.lower().startswith("rescan."):
            raise SpecError(f"{key}: only rescan.* may differ from the first scan's settings")
    spec = result.load_spec(settings)
    baseline = spec.rescan.baseline or spec.baseline
    baseline = baseline.resolve(spec.interference.half_width or 1)
    cuts = {name: cut for name, cut in spec.cuts.items() if cut.applies_to_rescans}
    return attrs.evolve(spec, baseline=baseline, cuts=cuts | dict(spec.rescan.cuts))


def as_single_scan(result: Result, part: Part) -> Result:
    """Return a joint result with one part as its scan, to rescan with that instrument."""
    provenance = {**result.provenance, "spec": part.provenance.spec}
    return attrs.evolve(result, scan=part.scan, provenance=provenance)


def best_part(result: Result, frequency: Quantity) -> Result:
    """Return the result with the part that is most sensitive at `frequency` as its scan."""

    def depth(part: Part) -> float:
        grid = part.scan.combined.grid
        index = round(float((frequency - grid.start) / grid.bin_width))
        if not 0 <= index < grid.size:
            return 0
        return float(part.scan.combined.sums[1, :, index].sum() * grid.bin_width.value)

    return as_single_scan(result, max(result.parts, key=depth)) if result.others else result


def rescan_confidence(spec: Spec) -> float:
    """Return c₂. It is never under the first scan's, which the final limit quotes."""
    return max(spec.rescan.confidence or 0, spec.search.confidence)


def target_snr(spec: Spec, candidates: int, grand: Grand) -> float:
    """Return R*_T (eq. 41) for a grand spectrum with this number of `candidates`.

    The paper counts a candidate's bins as K^g independent ones. With finer sampling, they count
    as the separate peaks that noise would give them near the threshold.
    """
    trials = grand.reach + 1.0
    if trials > 6:
        peaks = expected_candidates(grand, 3.4) / grand.covered.sum() / NormalDist().cdf(-3.4)
        trials = max(6, float(peaks) * (2 * grand.reach + 1))
    chance = spec.rescan.false_alarms / (max(candidates, 1) * trials)
    return NormalDist().inv_cdf(rescan_confidence(spec)) - NormalDist().inv_cdf(chance)


def snr_rate(result: Result, spec: Spec, cavity: Quantity, detuning: Quantity) -> Array:
    """Return a KSVZ axion's SNR in one second, at each `detuning` from a cavity tuned to `cavity`.

    The result's sample spectrum gives the shape across the band. It is scaled to the power and
    noise that the detector's models gave the spectra nearest in frequency, and searched with the
    rescan's filter.
    """
    scan, sample = result.scan, result.scan.sample
    width, snr = scan.combined.grid.bin_width, sample.sensitivity.astype(float)
    centres, seconds = scan.tuning, scan.log["integration_time"].to_value(u.s)
    start = scan.log["band_start"][sample.row] - centres[sample.row] + cavity
    if "cavity_frequency" in scan.log:
        nearest = np.flatnonzero(scan.used)[np.argsort(abs(centres[scan.used] - cavity))[:20]]
        merit = (scan.log["signal_power"] / scan.log["noise_temperature"]).value
        snr = snr * np.median(merit[nearest]) / merit[sample.row] / np.sqrt(seconds[sample.row])
    else:
        snr = _rate_of_scan(scan, start + np.arange(len(snr)) * width)
    snr /= result.grand.widening
    response = single_response(spec.baseline, scan.smooth_spectra(1), snr, sample.buffer)
    combined = Combined.noiseless(start, width, snr, response, scan.combined.readout)
    grand = grand_spectrum(combined, spec)
    offsets = (grand.frequency - cavity).to_value(u.Hz)
    return np.asarray(np.interp(detuning.to_value(u.Hz), offsets, grand.snr, 0, 0))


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
    spec = rescan_spec(result)
    rate = snr_rate(result, spec, frequency, 0 * u.Hz)
    target = target_snr(spec, candidates, result.grand)
    return time_needed(spec, target, np.asarray(coupling), rate).to(u.h)


def rescan_snr(result: Result, candidates: int) -> float:
    """Return R*_T, the SNR that rescans must reach for this number of `candidates`.

    Parameters
    ----------
    result
        The analysis.
    candidates
        How many candidates the search has.
    """
    return target_snr(rescan_spec(result), candidates, result.grand)
