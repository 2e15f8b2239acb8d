"""Analysing a rescan's data, apart from the first scan (section IX B of the paper)."""

from collections.abc import Mapping
from pathlib import Path

import attrs
import numpy as np

from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.basics.progress import working
from haloscope.data.hashes import input_hashes
from haloscope.data.run import Run
from haloscope.framework.injection import Axion, inject_unrecorded
from haloscope.framework.receiver.noise_shape import with_earlier_shape
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec
from haloscope.inference.judging import with_rescans, with_vetoes
from haloscope.pipeline.procedure import reduce, search
from haloscope.pipeline.rescan import Rescan
from haloscope.pipeline.result import Result, declared_injections
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.regridding import on_grid
from haloscope.pipeline.spectra.band import Grid
from haloscope.results.result_file import as_result
from haloscope.results.shared_data import same_data
from haloscope.results.steps import data_record, settings_record, with_step
from haloscope.workflows.analysis import Data
from haloscope.workflows.blinding import blind_rescan
from haloscope.workflows.reanalysis import warn_if_untrusted
from haloscope.workflows.rescan.depth import mean_trials, target_snr
from haloscope.workflows.rescan.detectors import Detector, detector_of, detectors


@working("Analysing the rescan")
def analyse_rescan(
    result: Result | str | Path,
    data: Data,
    settings: Mapping[str, object] | None = None,
    *,
    scan: str | int | None = None,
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
    scan
        For a joint search, the name or number of the scan whose detector took the data. It is
        needed only if more than one detector could have.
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
    detector, run = detector_of(detectors(result, settings), data, scan, executor)
    spec, first, inputs = detector.spec, detector.scan, input_hashes(run.origin)
    _check_belongs(result, detector, run)
    step = {"data": data_record(run, inputs), "settings": settings_record(settings)}
    run = _with_software_axions(result, with_earlier_shape(run, first.log), spec)
    run = blind_rescan(run, spec, result, secret)
    grid, injections = _across_search(result, detector, run), declared_injections(result)
    new = reduce(
        run, spec, executor, first, grid=grid, injections=injections, inputs=lambda: inputs
    )
    before, result = result.verdicts, _ready_for(result, new)
    rescan = Rescan(
        scan=new,
        grand=on_grid(result.stacked_grand, new.combined, new.spec),
        target_snr=target_snr(spec, int(result.unsettled.sum()), mean_trials(result)),
        round=max([len(result.rescans), *(own.round for own in result.rescans)]) + 1,
    )
    judged = with_rescans(result, [rescan])
    judged = judged if before is result.verdicts else with_vetoes(judged, before)
    return warn_if_untrusted(with_step(judged, result, "rescan", scan=detector.number + 1, **step))


def _across_search(result: Result, detector: Detector, run: Run) -> Grid:
    """Return a scan's grid, continued as far as a run has data in the others of a joint search."""
    grid, others = detector.scan.combined.grid, [part.combined.grid for part in result.parts]
    searched = [own.start + bins * own.bin_width for own in others for bins in (0, own.size)]
    recorded = [
        np.nanmin(run.lowest_frequency),
        np.nanmax(run.lowest_frequency) + run.bins * run.bin_width,
    ]
    bins = [
        [round(float((f - grid.start) / grid.bin_width)) for f in ends]
        for ends in (searched, recorded)
    ]
    low, high = np.clip(bins[1], min(bins[0]), max(bins[0])).tolist()
    if low >= grid.size or high <= 0:
        low, high = low - run.bins, high + run.bins
    else:
        low, high = min(low, 0), max(high, grid.size)
    # The rescan's windows should begin where the scan's do.
    low -= low % detector.response.window.rebin
    return Grid(start=grid.start + low * grid.bin_width, bin_width=grid.bin_width, size=high - low)


def _ready_for(result: Result, new: Scan) -> Result:
    """Refuse data that the search has used. Those of a carried rescan take its place."""
    kept = [own for own in result.rescans if not (own.carried and same_data(new, own.scan))]
    for earlier in (*result.parts, *(rescan.scan for rescan in kept)):
        if same_data(new, earlier):
            raise InputError(
                f"{new.provenance.name} repeats data of {earlier.provenance.name}, which this "
                "search has already used; a rescan must be new data"
            )
    if len(kept) == len(result.rescans):
        return result
    fresh = attrs.evolve(search(result.parts), provenance=result.provenance, steps=result.steps)
    return with_rescans(fresh, kept)


def _check_belongs(result: Result, detector: Detector, run: Run) -> None:
    """Refuse data that cannot be a rescan of this search."""
    first, name = result.provenance, run.origin.name
    width, bins = detector.scan.combined.grid.bin_width, len(detector.scan.survey.average)
    # A rescan that was carried into a joint search may be analysed again, in its own place.
    wanted = result.unsettled | any(rescan.carried for rescan in result.rescans)
    if not wanted.any():
        raise InputError(f"{first.name} has no open candidates, so there is nothing to rescan")
    searches = [
        first.search,
        *(first.earlier_searches or ()),
        *(p.provenance.search for p in result.parts),
    ]
    if run.origin.search not in ("", *searches):
        raise InputError(
            f"{name} belongs to another search: it was taken from a plan for search "
            f"{run.origin.search}, and this is search {first.search}"
        )
    if run.origin.simulated and not first.simulated:
        raise InputError(f"{name} is simulated, and cannot settle the candidates of a real search")
    if not detector.has_binning_of(run):
        raise InputError(
            f"{name} belongs to another search: its spectra have {run.bins} bins of "
            f"{run.bin_width:g}, and the first scan's have {bins} of {width:g}"
        )
    offset = result.stacked_candidates.frequency[wanted, None] - run.lowest_frequency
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
