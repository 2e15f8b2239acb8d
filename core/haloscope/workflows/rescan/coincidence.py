"""Analysing a rescan and judging each candidate (section IX B of the paper)."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from statistics import NormalDist

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.progress import working
from haloscope.data.hashes import input_hashes
from haloscope.data.run import Run
from haloscope.framework.injection import Axion, inject_unrecorded
from haloscope.framework.receiver.noise_shape import with_earlier_shape
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec
from haloscope.pipeline import Executor, grand_spectrum
from haloscope.pipeline.search.joint import on_grid
from haloscope.pipeline.search.lines import CERTAIN, beside
from haloscope.pipeline.search.polarisation import polarisation_factor
from haloscope.pipeline.search.threshold_limit import unexcluded_bins
from haloscope.results.limits.polarisation import exposure_of
from haloscope.results.orbit import largest_shift
from haloscope.results.provenance import provenance
from haloscope.results.result import Part, Rescan, Result
from haloscope.results.result_file import as_result
from haloscope.results.scan import Scan, under_narrow_lines
from haloscope.results.verdicts import NOT_RESCANNED, PERSISTENT, REJECTED, VETOED, Verdict
from haloscope.workflows.analysis import Data, as_run
from haloscope.workflows.blinding import blind_rescan
from haloscope.workflows.joint_analysis import same_data
from haloscope.workflows.passes import run_passes
from haloscope.workflows.reanalysis import warn_if_untrusted
from haloscope.workflows.rescan.depth import (
    as_single_scan,
    rescan_confidence,
    rescan_spec,
    target_snr,
)
from haloscope.workflows.rescan.signal_fit import fit_signal

# An excess this large is persistent, even where a deep rescan shows it to lie under the limit.
_ALWAYS_PERSISTENT = 5.0


@working("Analysing the rescan")
def analyse_rescan(
    result: Result | str | Path,
    data: Data,
    settings: Mapping[str, object] | None = None,
    *,
    secret: str | None = None,
    executor: Executor | None = None,
    registry: Registry | None = None,
) -> Result:
    """Analyse rescan data apart from the first scan, and return the result with its verdicts.

    Software axions of the first scan are added to the rescan too, as real ones would be there.

    Parameters
    ----------
    result
        A first scan or an earlier rescan, or its folder. It is not changed.
    data
        The rescan's `Run`, or the files or folder that hold it.
    settings
        Values of ``rescan.*`` keys to override.
    secret
        The secret of a blind search.
    executor
        How to run the pass over the spectra.
    registry
        The plugins to use; by default, those that the result was made with, or those installed.

    Examples
    --------
    A simulated axion appears again in a simulated rescan, so its candidate persists.

    >>> import haloscope as hs
    >>> axion = hs.Axion.parse("5.75 GHz:4", hs.load_spec("haystac"))
    >>> run = hs.simulate("haystac", spectra=20, axions=[axion])
    >>> result = hs.analyse("haystac", run)
    >>> rescan = hs.simulate("haystac", seed=1, axions=[axion], plan=hs.plan_rescan(result))
    >>> [verdict.status for verdict in hs.analyse_rescan(result, rescan).verdicts]
    ['persistent']
    """
    result, executor = as_result(result, registry), executor or Executor()
    spec = rescan_spec(result, dict(settings or {}))
    run = as_run(spec, data, executor)
    # A joint search is rescanned with the instrument of any one of its parts.
    part = next((part for part in result.parts if _same_binning(part.scan, run)), None)
    if part is not None and part.scan is not result.scan:
        spec = rescan_spec(as_single_scan(result, part), dict(settings or {}))
    first = result.scan if part is None else part.scan
    inputs = input_hashes(run.origin)
    _check_belongs(result, first, run)
    run = with_earlier_shape(run, first.log)
    run = blind_rescan(_with_software_axions(result, run, spec), spec, result.provenance, secret)
    grid = first.combined.grid if first is result.scan else None
    selection, scan = run_passes(run, spec, executor, first, grid)
    new = Part(scan=scan, provenance=provenance(run, spec, selection, inputs))
    for earlier in (*result.parts, *(rescan.part for rescan in result.rescans)):
        if same_data(new, earlier):
            raise InputError(
                f"{run.origin.name} repeats data of {earlier.provenance.name}, which this search "
                "has already used; a rescan must be new data"
            )
    if first is result.scan:
        grand = grand_spectrum(scan.combined, selection.spec)
    else:
        grand = on_grid(result.grand, scan.combined, selection.spec)
    target = target_snr(spec, int(result.unsettled.sum()), result.grand)
    rescan = Rescan(scan=scan, grand=grand, target_snr=target, provenance=new.provenance)
    return warn_if_untrusted(
        _with_verdicts(attrs.evolve(result, rescans=(*result.rescans, rescan)), spec)
    )


def _with_verdicts(result: Result, spec: Spec) -> Result:
    """Return a result with the verdicts and the open bins that follow from its last rescan."""
    earlier_verdicts = result.verdicts or (Verdict(status=NOT_RESCANNED),) * len(result.candidates)
    verdicts = tuple(
        before if before.status in (REJECTED, VETOED) else _judge(result, spec, index, before)
        for index, before in zip(result.candidates.index.tolist(), earlier_verdicts, strict=True)
    )
    result = attrs.evolve(result, verdicts=verdicts)
    return attrs.evolve(result, limit=attrs.evolve(result.limit, open=_still_open(result, spec)))


def _still_open(result: Result, spec: Spec) -> Array:
    """Return the bins that still cannot be excluded after a rescan.

    The negative side lobes of a rejected line are excluded where the rescan was deep enough.
    """
    grand, index = result.grand, result.candidates.index
    near_rejected = beside(grand, index[~result.unsettled])
    in_side_lobe = result.limit.open & unexcluded_bins(grand, index, CERTAIN)
    bins = np.flatnonzero(in_side_lobe & grand.covered & ~near_rejected)
    _, deep, threshold = _thresholds(result, spec, bins)
    remain = unexcluded_bins(attrs.evolve(grand, noise=None), index[result.unsettled])
    remain[bins[~deep | (result.rescans[-1].grand.excess[bins] >= threshold)]] = True
    return remain | under_narrow_lines(grand, [part.scan for part in result.parts])


def _same_binning(scan: Scan, run: Run) -> bool:
    width, bins = scan.combined.grid.bin_width, len(scan.survey.average)
    return run.bins == bins and bool(u.isclose(run.bin_width, width, rtol=0.1 / bins))


def _check_belongs(result: Result, scan: Scan, run: Run) -> None:
    """Refuse data that cannot be a rescan of this search."""
    first, name = result.provenance, run.origin.name
    width, bins = scan.combined.grid.bin_width, len(scan.survey.average)
    if not result.unsettled.any():
        raise InputError(f"{first.name} has no open candidates, so there is nothing to rescan")
    if run.origin.search not in ("", first.search):
        raise InputError(
            f"{name} belongs to another search: it was taken from a plan for search "
            f"{run.origin.search}, and this is search {first.search}"
        )
    if run.origin.simulated and not first.simulated:
        raise InputError(f"{name} is simulated, and cannot settle the candidates of a real search")
    if not _same_binning(scan, run):
        raise InputError(
            f"{name} belongs to another search: its spectra have {run.bins} bins of "
            f"{run.bin_width:g}, and the first scan's have {bins} of {width:g}"
        )
    offset = result.candidates.frequency[result.unsettled, None] - run.lowest_frequency
    if not ((offset > 0) & (offset < bins * width)).any():
        raise InputError(f"{name} belongs to another search: it covers none of the open candidates")


def _with_software_axions(result: Result, run: Run, spec: Spec) -> Run:
    present = {round(record["frequency_hz"]) for record in run.origin.injections}
    records = [
        record
        for record in result.provenance.injections
        if record["stage"] == "software" and round(record["frequency_hz"]) not in present
    ]
    if not records:
        return run
    run = inject_unrecorded(run, spec, [Axion.from_record(record, spec) for record in records])
    origin = attrs.evolve(run.origin, injections=(*run.origin.injections, *records))
    return attrs.evolve(run, origin=origin)


def _thresholds(result: Result, spec: Spec, bins: Array) -> tuple[Array, Array, Array]:
    """Return the last rescan's R̂* (eq. 42), whether that is deep enough, and Θ* (eq. 40)."""
    rescan = result.rescans[-1]
    limit = result.limit
    reached = limit.sensitivity[bins] ** 2 / limit.margin * rescan.grand.snr[bins]
    if limit.exposure.size and bins.size:
        own = exposure_of([rescan.part], rescan.grand)
        reached *= polarisation_factor(own[bins], limit.threshold, limit.confidence)
    deep = reached >= spec.rescan.min_depth * rescan.target_snr
    threshold = np.where(deep, reached, rescan.target_snr)
    threshold -= NormalDist().inv_cdf(rescan_confidence(spec))
    return reached, deep, np.minimum(threshold, _ALWAYS_PERSISTENT)


def _judge(result: Result, spec: Spec, index: int, before: Verdict) -> Verdict:
    """Apply the coincidence threshold in each of a candidate's bins."""
    rescan, reach = result.rescans[-1], result.grand.reach
    # A narrow line may have moved since the first scan, by more than the neighbours allow for.
    reach += max(round(largest_shift(result.grand, result.scans, spec.lineshape)) - reach // 2, 0)
    bins: Array = np.arange(max(index - reach, 0), min(index + reach + 1, len(result.grand.snr)))
    bins = bins[result.grand.covered[bins]]
    if not bins.size:
        return Verdict(status=NOT_RESCANNED, advice="the first scan sets no limit here")
    reached, deep, threshold = _thresholds(result, spec, bins)
    excess = rescan.grand.excess[bins]
    nearest = int((excess - threshold).argmax())
    verdict = Verdict(
        status=REJECTED,
        excess=float(excess[nearest]) if reached.any() else float("nan"),
        threshold=float(threshold[nearest]) if reached.any() else float("nan"),
        snr=float(reached.min()),
    )
    recurs = reached.any() and np.isin(rescan.grand.recurrent, bins).any()
    if excess[nearest] >= threshold[nearest] or recurs:
        advice = "rescan it again, and with the field changed"
        if result.candidates.ringing[result.candidates.index == index].any():
            advice = "it may be only the ringing of a stronger line nearby"
        signal = fit_signal(result, spec, bins)
        return attrs.evolve(verdict, status=PERSISTENT, advice=advice, signal=signal)
    if deep.all():
        return verdict
    if before.status == PERSISTENT:
        return before
    return attrs.evolve(verdict, status=NOT_RESCANNED, advice=_advice(result, index, verdict.snr))


def _advice(result: Result, index: int, reached: float) -> str:
    rescan = result.rescans[-1]
    near = rescan.scan.covering(result.grand.frequency[index])
    cuts = Counter(reason for reason in np.array(rescan.scan.reasons)[near] if reason)
    if cuts:
        counts = ", ".join(f"{count} by {reason}" for reason, count in cuts.items())
        return f"repeat it: spectra were cut ({counts})"
    if not reached:
        return "measure it: the rescan has no data in some or all of its bins"
    depth = f"it reached SNR {reached:.2f} of {rescan.target_snr:.2f}"
    if result.limit.exposure.size:
        return f"repeat it as planned, with a time column: {depth} for a fixed polarisation"
    return f"repeat it for {(rescan.target_snr / reached) ** 2:.2g} times as long: {depth}"
