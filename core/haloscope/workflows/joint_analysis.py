"""Combining nights, seasons or experiments from their stored results."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.errors import InputError
from haloscope.basics.progress import working
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.inference.judging import with_rescans, with_vetoes
from haloscope.pipeline.procedure import search
from haloscope.pipeline.rescan import Rescan
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.regridding import on_grid
from haloscope.pipeline.verdicts import Verdict
from haloscope.results.result_file import as_result
from haloscope.results.shared_data import sharing_data
from haloscope.results.steps import with_step
from haloscope.workflows.reanalysis import (
    THRESHOLDS,
    warn_if_untrusted,
    with_new_settings,
)


@working("Joining")
def join_results(
    results: Iterable[Result | str | Path], *, registry: Registry | None = None
) -> Result:
    """Combine results into one search, with no need of their spectra.

    Their detectors, grids, bin widths and filters may differ. The candidates are found anew, and
    are judged by any rescans that the results had.

    Parameters
    ----------
    results
        Two or more results, or their folders. The first gives the halo's density, the confidence
        and the threshold; the others are rescaled to match it.
    registry
        The plugins to use; by default, those that each result was made with, or those installed.

    Examples
    --------
    Two simulated scans of one range improve the limit by about the fourth root of 2.

    >>> import haloscope as hs
    >>> runs = [hs.simulate("haystac", spectra=20, seed=seed) for seed in (0, 1)]
    >>> results = [hs.analyse("haystac", run) for run in runs]
    >>> joint = hs.join_results(results)
    >>> print(f"{results[0].limit.mean / joint.limit.mean:.1f}")
    1.2
    """
    given = [results] if isinstance(results, str | Path | Result) else list(results)
    read = [as_result(result, registry) for result in given]
    if len(read) < 2:
        raise InputError("a joint search needs two results or more")
    pairs = zip(read, given, strict=True)
    names = [r.provenance.name if isinstance(g, Result) else str(g) for r, g in pairs]
    _check_joinable(names, read)
    common = _common_settings(read)

    def restated(scan: Scan, result: Result) -> Scan:
        rescaled = attrs.evolve(scan.scaled(_signal_ratio(scan.spec, common)), running=None)
        return with_new_settings(rescaled, common, len(result.rescans))

    scans = [restated(scan, result) for result in read for scan in _with_parent_id(result)]
    rescans = [
        attrs.evolve(r, scan=restated(r.scan, result)) for r, result in _distinct_rescans(read)
    ]
    verdicts = [verdict for result in read for verdict in result.verdicts]
    joint = with_earlier_rescans(warn_if_untrusted(search(scans)), rescans, verdicts)
    steps = [result.steps for result in read]
    return with_step(joint, None, "combine", results=steps) if all(steps) else joint


def with_earlier_rescans(
    result: Result, rescans: Iterable[Rescan], verdicts: Iterable[Verdict]
) -> Result:
    """Return a new search of the same detectors, judged by an earlier one's rescans and vetoes."""
    grand = result.stacked_grand
    carried = [
        attrs.evolve(
            rescan, grand=on_grid(grand, rescan.scan.combined, rescan.scan.spec), carried=True
        )
        for rescan in rescans
    ]
    parts = [*result.parts, *(rescan.scan for rescan in carried)]
    for one, other in sharing_data(parts) if carried else ():
        if one < len(result.parts) <= other:
            raise InputError(
                f"{parts[one].provenance.name} repeats data of the rescan "
                f"{parts[other].provenance.name}, which must not count twice"
            )
    return with_vetoes(with_rescans(result, carried), verdicts)


def _with_parent_id(result: Result) -> list[Scan]:
    """Return a result's scans. Those of a joint one keep its fingerprint, which its plans carry."""
    first, *others = result.parts
    if others:
        earlier = [*(first.provenance.earlier_searches or ()), result.provenance.search]
        first = first.with_provenance(attrs.evolve(first.provenance, earlier_searches=earlier))
    return [first, *others]


def _distinct_rescans(results: list[Result]) -> list[tuple[Rescan, Result]]:
    """Return each rescan once, with its result, in an order that no grouping of joins changes."""
    found = [
        (attrs.evolve(rescan, round=rescan.round or number), result)
        for result in results
        for number, rescan in enumerate(result.rescans, 1)
    ]
    found.sort(key=lambda own: (own[0].round, _began(own[0]), own[0].provenance.search))
    repeated = {later for _, later in sharing_data([rescan.scan for rescan, _ in found])}
    return [own for number, own in enumerate(found) if number not in repeated]


def _began(rescan: Rescan) -> float:
    log = rescan.scan.log
    return float(np.nan_to_num(log["time"].to_value(u.s)).min()) if "time" in log else 0.0


def _common_settings(results: list[Result]) -> dict[str, Any]:
    """Return the settings that all parts must share."""
    first = results[0].settings
    given = results[0].provenance.search_given
    same_title = all(r.settings["title"] == first["title"] for r in results)
    return {
        "title": first["title"] if same_title else "",
        "halo": first["halo"],
        "theory": first["theory"],
        "target": first.get("target", {}),
        **{f"search.{key}": given[key] for key in ("confidence", *THRESHOLDS) if key in given},
    }


def _signal_ratio(spec: Spec, common: Mapping[str, Any]) -> float:
    """Return the factor on a scan's signal that the common density and QCD scale give."""
    return float((_signal_scale(load_spec(spec, common)) / _signal_scale(spec)).to_value(u.one))


def _signal_scale(spec: Spec) -> u.Quantity:
    reference = spec.theory.coupling.reference_value(1 * u.GHz, spec.theory.qcd_scale)
    return spec.halo.density * reference**2


def _check_joinable(names: list[str], results: list[Result]) -> None:
    first = _traits(results[0])
    for name, result in zip(names[1:], results[1:], strict=True):
        for trait, theirs in _traits(result).items():
            if theirs != first[trait]:
                remedy = "; `haloscope search` can change it" if trait == "the lineshape" else ""
                raise InputError(
                    f"{names[0]} and {name} cannot be combined: they differ in {trait}, "
                    f"{first[trait]} against {theirs}{remedy}"
                )
    scans = [(i, part) for i, result in enumerate(results) for part in result.parts]
    rescans = [(i, own.scan) for i, result in enumerate(results) for own in result.rescans]
    owners, parts = zip(*scans, *rescans, strict=True)
    for one, other in sharing_data(parts):
        if owners[one] != owners[other] and one < len(scans):
            pair = f"{names[owners[one]]} and {names[owners[other]]}"
            raise InputError(f"{pair} share data, which would count twice")


def _traits(result: Result) -> dict[str, object]:
    theory = result.settings["theory"]
    return {
        "the particle": theory.get("particle", "axion"),
        "the polarisation": theory.get("polarisation", "random"),
        "the lineshape": result.load_spec().lineshape,
        "being simulated": result.provenance.simulated,
        "blind injections": result.provenance.blind is not None,
    }
