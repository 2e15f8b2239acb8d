"""Planning the rescans of a search (section IX A of the paper)."""

from collections.abc import Mapping
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import SpecError
from haloscope.basics.progress import working
from haloscope.data.folding import GAP
from haloscope.data.plan import Plan
from haloscope.framework.orientation import SIDEREAL_DAY, exposures
from haloscope.framework.registry import Registry
from haloscope.framework.spec_tables import Site
from haloscope.framework.windows import line_width
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.polarisation import polarisation_factor
from haloscope.pipeline.spectra.baseline_removal import guarded_bins
from haloscope.pipeline.verdicts import VETOED
from haloscope.results.result_file import as_result
from haloscope.workflows.rescan.depth import mean_trials, snr_rate, target_snr, time_needed
from haloscope.workflows.rescan.detectors import Detector, deepest, detectors, if_position

# The lengths of a measurement, up to a day, at which its exposure to a fixed polarisation is tried.
_SPANS = 40
# Candidates within this many linewidths of each other lose little by sharing a measurement.
_SHARED_LINEWIDTHS = 0.4
# A narrow cavity is stepped across a candidate's bins in at most this many steps.
_MOST_TUNINGS = 24
# A rescan's bins have at most this fractional noise, or that of the scan's if it is more.
_NOISIEST = 0.05
# To avoid flagged IF bins the cavity may move by this many linewidths, which costs 4% of the power.
_MOST_SHIFT = 0.1


@working("Planning")
def plan_rescan(
    result: Result | str | Path,
    settings: Mapping[str, object] | None = None,
    *,
    registry: Registry | None = None,
) -> Plan:
    """Plan the measurements for a search's open candidates; with none, the plan is empty.

    Parameters
    ----------
    result
        A first scan or an earlier rescan, or its folder.
    settings
        Values of ``rescan.*`` keys to override.
    registry
        The plugins to use; by default, those that the result was made with, or those installed.

    Examples
    --------
    Plan the rescan of an axion's candidate in a short simulated run.

    >>> import haloscope as hs
    >>> axion = hs.Axion.parse("5.75 GHz:4", hs.load_spec("haystac"))
    >>> run = hs.simulate("haystac", spectra=20, axions=[axion])
    >>> result = hs.analyse("haystac", run)
    >>> plan = hs.plan_rescan(result)
    >>> print(f"{len(plan)} tuning, at {plan.cavity_frequency[0].to('GHz'):.3f}")
    1 tuning, at 5.750 GHz
    >>> print(f"target SNR: {plan.target_snr:.1f}")
    target SNR: 4.0
    """
    result = as_result(result, registry)
    every = detectors(result, settings)
    wanted = result.unsettled & ~np.array([v.status == VETOED for v in result.verdicts] or False)
    index, frequency = (
        result.stacked_candidates.index[wanted],
        result.stacked_candidates.frequency[wanted].to(u.Hz),
    )
    sensitivity = result.stacked_limit.sensitivity / np.sqrt(result.stacked_limit.margin)
    coupling = np.array([sensitivity[result.stacked_grand.around(i)].min() for i in index.tolist()])
    target = target_snr(every[0].spec, len(index), mean_trials(result))
    rows = [
        (own, group, tuning)
        for own, group in _groups(every, frequency)
        for tuning in _tunings(own, target, frequency[group], coupling[group])
    ]
    rows.sort(key=lambda row: row[2][0])
    chosen, tuned = [own for own, _, _ in rows], [tuning for _, _, tuning in rows]
    times = [_for_any_polarisation(own, time) for own, (_, time) in zip(chosen, tuned, strict=True)]
    spectra = np.array([own.spec.rescan.spectra for own in chosen], int)
    shortest = [_shortest_spectrum(own) for own in chosen]
    return Plan(
        cavity_frequency=np.array([cavity for cavity, _ in tuned]) * u.Hz,
        spectra=spectra,
        time_per_spectrum=np.maximum(np.array(times) / spectra, shortest) * u.s,
        lo_step=np.array([own.spec.rescan.lo_step.to_value(u.Hz) for own in chosen]) * u.Hz,
        candidates=tuple(
            " ".join(f"{f:.9f}" for f in frequency[g].value / 1e9) for _, g, _ in rows
        ),
        scans=tuple(own.name for own in chosen) if result.is_joint else (),
        target_snr=target,
        search=result.provenance.search,
        experiment=(chosen or every)[0].spec.experiment,
        labels=tuple(result.labels),
    )


def _shortest_spectrum(detector: Detector) -> float:
    """Return the seconds that a spectrum needs for its baseline, however weak the limit is."""
    scan = detector.scan
    seconds = scan.log["integration_time"].to_value(u.s)[scan.used]
    return float(np.median(seconds * np.minimum(scan.sigma[scan.used] / _NOISIEST, 1) ** 2))


def _groups(every: list[Detector], frequency: Quantity) -> list[tuple[Detector, list[int]]]:
    """Return each measurement's detector, and the candidates that are close enough to share it."""
    groups: list[tuple[Detector, list[int]]] = []
    for i, at in enumerate(frequency):
        own = deepest(every, at)
        within = own.spec.rescan.share_within
        within = _SHARED_LINEWIDTHS * _linewidth(own) if within is None else within
        same = bool(groups) and groups[-1][0].calibration == own.calibration
        if not (same and at - frequency[groups[-1][1][0]] < within):
            groups.append((own, []))
        groups[-1][1].append(i)
    return groups


def _for_any_polarisation(detector: Detector, seconds: float) -> float:
    """Return the time that a fixed polarisation needs, where a random one needs `seconds`.

    A longer measurement is sure to see more of the power, because the Earth turns during it.
    """
    limit, spec = detector.result.stacked_limit, detector.spec
    if not limit.exposure.size:
        return seconds
    plane = spec.power.senses_plane
    spans = np.geomspace(60, SIDEREAL_DAY, _SPANS)
    log = {"time": 0 * spans * u.s, "integration_time": spans * u.s}
    site = Site() if detector.scan.bearings is None else spec.site
    fractions = np.linalg.eigvalsh(exposures(site, log, plane=plane)) / spec.random_share
    factor = polarisation_factor(np.maximum(fractions, 0), limit.threshold, limit.confidence)
    # Whole days sample the directions evenly, so a time over one day is rounded up to whole days.
    time = np.maximum(seconds / factor**2, np.append(0, spans[1:])).min()
    days = np.ceil(time / SIDEREAL_DAY - 1e-9) * SIDEREAL_DAY
    return float(days if time > SIDEREAL_DAY and site.latitude is not None else time)


def _linewidth(detector: Detector) -> Quantity:
    """Return the cavity's typical linewidth, or failing that a part of the band."""
    scan = detector.scan
    if "loaded_q" in scan.log:
        return np.median((scan.tuning / scan.log["loaded_q"])[scan.used]).to(u.Hz)
    return len(scan.sample.sensitivity) / 3 * scan.combined.grid.bin_width


def _tunings(
    detector: Detector, target: float, frequency: Quantity, coupling: Array
) -> list[tuple[float, float]]:
    """Return each cavity frequency in Hz and the seconds there, for candidates that share them.

    A narrow cavity cannot cover a candidate's bins from one tuning, and its own bump would look
    like the candidate. So it steps across them, as it did in the scan.
    """
    linewidth, response = _linewidth(detector), detector.response
    reach = response.reach * response.step * u.Hz
    if not detector.scan.combined.readout.narrow:
        return [_tune(detector, target, frequency, coupling)]
    lineshape, middle = detector.spec.lineshape, frequency.mean()
    low, high = (line_width(lineshape, middle, part) for part in (0.2, 0.7))
    first, last = frequency.min() - reach + low, frequency.max() + reach + high
    spacing = max(linewidth / 2, (high - low) / 2, (last - first) / _MOST_TUNINGS)
    tunings = np.linspace(first, last, int(np.ceil((last - first) / spacing)) + 1)
    if detector.scan.sidebands.folded:
        shifts = _clear_of_oscillator(detector, linewidth)
        tunings = tunings + shifts[np.abs(shifts).argmin()] * linewidth
    bins = (frequency[:, None] + np.linspace(-1, 1, 2 * response.reach + 1) * reach)[..., None]
    rate = np.linalg.norm(snr_rate(detector, middle, bins - tunings), axis=-1)
    # One bin that no tuning reaches must not set the time of all.
    rate = np.maximum(rate.min(axis=-1), np.median(rate, axis=-1) / 2)
    seconds = float(time_needed(detector.spec, target, coupling, rate).value.max())
    if not np.isfinite(seconds):
        return [_tune(detector, target, frequency, coupling)]
    return [(round(tuning), seconds) for tuning in Quantity(tunings, u.Hz).value.tolist()]


def _tune(
    detector: Detector, target: float, frequency: Quantity, coupling: Array
) -> tuple[float, float]:
    """Return the cavity frequency in Hz and the seconds needed for candidates that share them.

    The cavity is moved a little from their middle if that keeps them clear of flagged IF bins.
    """
    middle, linewidth = (frequency.min() + frequency.max()) / 2, _linewidth(detector)
    shift = np.linspace(-_MOST_SHIFT, _MOST_SHIFT, 101)
    if detector.scan.sidebands.folded:
        shift = _clear_of_oscillator(detector, linewidth)
    detuning = frequency - middle - shift[:, None] * linewidth
    rate = snr_rate(detector, middle, detuning)
    seconds = time_needed(detector.spec, target, coupling, rate).value
    cost = (seconds / np.maximum(_unmasked_fraction(detector, detuning), 1e-3)).max(axis=1)
    best = int((cost * (1 + 0.3 * np.abs(shift))).argmin())
    if not np.isfinite(cost[best]):
        raise SpecError(
            f"rescan.share_within: one measurement cannot cover the candidates from {frequency[0]} "
            f"to {frequency[-1]}; use a smaller value"
        )
    return round((middle + shift[best] * linewidth).to_value(u.Hz)), float(seconds[best].max())


def _clear_of_oscillator(detector: Detector, linewidth: Quantity) -> Array:
    """Return the least shifts of the cavity, in linewidths, that keep a line out of the LO's gap.

    The LO is taken to lie as far from the cavity as it did in the scan.
    """
    scan, settings = detector.scan, detector.spec.rescan
    gap = scan.log[GAP][0] + max(scan.sample.buffer, detector.spec.baseline.buffer)
    clear = gap * scan.combined.grid.bin_width + (settings.spectra / 2 + 2) * settings.lo_step
    offset = np.median((scan.log["local_oscillator"] - scan.tuning)[scan.used])
    below, above = ((end / linewidth).to_value(u.one) for end in (-offset - clear, clear - offset))
    # Where the gap is far away, the shifts are centred on the candidate.
    steps, half = np.linspace(0, _MOST_SHIFT, 51), _MOST_SHIFT / 2
    return np.concatenate([min(below, half) - steps[::-1], max(above, -half) + steps])


def _unmasked_fraction(detector: Detector, detuning: Quantity) -> Array:
    """Return the least fraction of usable IF bins in a candidate's windows, over the LO steps."""
    scan, spec, own = detector.scan, detector.spec, detector.response
    width = scan.combined.grid.bin_width
    # The LO is set for the planned tuning, so the cavity lies where it did on average.
    position = if_position(scan, detuning)
    steps = np.arange(spec.rescan.spectra) - (spec.rescan.spectra - 1) / 2
    steps = steps * (spec.rescan.lo_step / width).to_value("")
    weights = (own.weights**2).repeat(own.window.rebin)
    lost = guarded_bins(scan.survey.flagged[None], spec.baseline.buffer)[0]
    clear = np.correlate(~lost * 1.0, weights / weights.sum(), "valid")
    neighbours = np.linspace(-own.reach, own.reach, 9) * float(own.step * u.Hz / width)
    bins = position[..., None, None] + neighbours[:, None] - steps
    return np.asarray(np.interp(bins, np.arange(len(clear)), clear).mean(axis=-1).min(axis=-1))
