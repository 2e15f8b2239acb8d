"""Planning the rescans of a search (section IX A of the paper)."""

from collections.abc import Mapping
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import SpecError
from haloscope.basics.progress import working
from haloscope.data.plan import Plan
from haloscope.framework.orientation import SIDEREAL_DAY, exposures
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec
from haloscope.framework.spec_tables import Site
from haloscope.pipeline.search.polarisation import polarisation_factor
from haloscope.pipeline.spectra.baseline_removal import guarded_bins
from haloscope.results.limits.polarisation import follows_the_earth
from haloscope.results.result import Result
from haloscope.results.result_file import as_result
from haloscope.results.verdicts import VETOED
from haloscope.workflows.rescan.depth import (
    best_part,
    rescan_spec,
    snr_rate,
    target_snr,
    time_needed,
)

# The lengths of a measurement, up to a day, at which its exposure to a fixed polarisation is tried.
_SPANS = 40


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
    spec, reach = rescan_spec(result, dict(settings or {})), result.grand.reach
    wanted = result.unsettled & ~np.array([v.status == VETOED for v in result.verdicts] or False)
    index, frequency = result.candidates.index[wanted], result.candidates.frequency[wanted].to(u.Hz)
    sensitivity = result.limit.sensitivity / np.sqrt(result.limit.margin)
    coupling = np.array([sensitivity[max(i - reach, 0) : i + reach + 1].min() for i in index])
    target = target_snr(spec, len(index), result.grand)

    linewidth = _linewidth(result)
    within = 0.4 * linewidth if spec.rescan.share_within is None else spec.rescan.share_within
    groups: list[list[int]] = []
    for i, at in enumerate(frequency):
        if not groups or at - frequency[groups[-1][0]] >= within:
            groups.append([])
        groups[-1].append(i)
    chosen = []
    for group in groups:
        best = best_part(result, frequency[group].mean())
        own = spec if best is result else rescan_spec(best, dict(settings or {}))
        chosen.append(_tune(best, own, target, frequency[group], coupling[group], _linewidth(best)))
    times = _for_any_polarisation(result, spec, [seconds for _, seconds in chosen])
    every = np.ones(len(groups), int)
    return Plan(
        cavity_frequency=np.array([cavity for cavity, _ in chosen]) * u.Hz,
        spectra=every * spec.rescan.spectra,
        time_per_spectrum=times / spec.rescan.spectra * u.s,
        lo_step=every * spec.rescan.lo_step.to(u.Hz),
        candidates=tuple(" ".join(f"{f:.9f}" for f in frequency[g].value / 1e9) for g in groups),
        target_snr=target,
        search=result.provenance.search,
        experiment=spec.experiment,
        labels=tuple(result.labels),
    )


def _for_any_polarisation(result: Result, spec: Spec, seconds: list[float]) -> Array:
    """Return the times that a fixed polarisation needs, where a random one needs `seconds`.

    A longer measurement is sure to see more of the power, because the Earth turns during it.
    """
    limit = result.limit
    if not limit.exposure.size:
        return np.array(seconds)
    plane = spec.power.senses_plane
    spans = np.geomspace(60, SIDEREAL_DAY, _SPANS)
    log = {"time": 0 * spans * u.s, "integration_time": spans * u.s}
    site = spec.site if follows_the_earth(result.parts) else Site()
    fractions = np.linalg.eigvalsh(exposures(site, log, plane=plane)) / spec.random_share
    factor = polarisation_factor(np.maximum(fractions, 0), limit.threshold, limit.confidence)
    # Whole days sample the directions evenly, so a time over one day is rounded up to whole days.
    times = np.maximum(np.array(seconds)[:, None] / factor**2, np.append(0, spans[1:])).min(axis=1)
    days = np.ceil(times / SIDEREAL_DAY - 1e-9) * SIDEREAL_DAY
    return np.asarray(np.where((times > SIDEREAL_DAY) & (site.latitude is not None), days, times))


def _linewidth(result: Result) -> Quantity:
    """Return the cavity's typical linewidth, or failing that a part of the band."""
    scan = result.scan
    if "loaded_q" in scan.log:
        return np.median((scan.tuning / scan.log["loaded_q"])[scan.used]).to(u.Hz)
    return len(scan.sample.sensitivity) / 3 * scan.combined.grid.bin_width


def _tune(
    result: Result,
    spec: Spec,
    target: float,
    frequency: Quantity,
    coupling: Array,
    linewidth: Quantity,
) -> tuple[float, float]:
    """Return the cavity frequency in Hz and the seconds needed for candidates that share them.

    The cavity is moved a little from their middle if that keeps them clear of flagged IF bins.
    """
    middle = (frequency.min() + frequency.max()) / 2
    shift = np.linspace(-0.1, 0.1, 101)
    detuning = frequency - middle - shift[:, None] * linewidth
    seconds = time_needed(spec, target, coupling, snr_rate(result, spec, middle, detuning)).value
    cost = (seconds / np.maximum(_unmasked_fraction(result, spec, detuning), 1e-3)).max(axis=1)
    best = int((cost * (1 + 0.3 * np.abs(shift))).argmin())
    if not np.isfinite(cost[best]):
        raise SpecError(
            f"rescan.share_within: one measurement cannot cover the candidates from {frequency[0]} "
            f"to {frequency[-1]}; use a smaller value"
        )
    return round((middle + shift[best] * linewidth).to_value(u.Hz)), float(seconds[best].max())


def _unmasked_fraction(result: Result, spec: Spec, detuning: Quantity) -> Array:
    """Return the least fraction of usable IF bins in a candidate's windows, over the LO steps."""
    scan, sample, grand = result.scan, result.scan.sample, result.grand
    width = scan.combined.grid.bin_width
    # The LO is set for the planned tuning, so the cavity lies where it did on average.
    cavity = np.median((scan.tuning - scan.log["band_start"])[scan.used])
    position = sample.first + sample.buffer + ((cavity + detuning) / width).to_value("")
    steps = np.arange(spec.rescan.spectra) - (spec.rescan.spectra - 1) / 2
    steps = steps * (spec.rescan.lo_step / width).to_value("")
    weights = (grand.weights**2).repeat(grand.window.rebin)
    lost = guarded_bins(scan.survey.flagged[None], spec.baseline.buffer)[0]
    clear = np.correlate(~lost * 1.0, weights / weights.sum(), "valid")
    neighbours = np.linspace(-grand.reach, grand.reach, 9) * grand.window.rebin
    bins = position[..., None, None] + neighbours[:, None] - steps
    return np.asarray(np.interp(bins, np.arange(len(clear)), clear).mean(axis=-1).min(axis=-1))
