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
from haloscope.pipeline.result import Part, Rescan, Result
from haloscope.pipeline.search.regridding import on_grid
from haloscope.pipeline.verdicts import Verdict
from haloscope.results.result_file import as_result
from haloscope.results.shared_data import sharing_data
from haloscope.results.steps import with_step
from haloscope.workflows.reanalysis import THRESHOLDS, search_parts, with_new_settings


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

    def restated(part: Part, result: Result) -> tuple[Part, Spec]:
        rescaled = _rescaled(part, common, result.registry)
        return with_new_settings(rescaled, common, result.registry, len(result.rescans))

    parts = [restated(part, result) for result in read for part in _remembering(result)]
    joint = search_parts(parts, f"joint search of {len(parts)} scans")
    rescans = [(own, *restated(own.part, result)) for own, result in _distinct_rescans(read)]
    joint = judged_by(joint, rescans, [verdict for result in read for verdict in result.verdicts])
    steps = [result.steps for result in read]
    return with_step(joint, None, "combine", results=steps) if all(steps) else joint


def judged_by(
    result: Result, rescans: Iterable[tuple[Rescan, Part, Spec]], verdicts: Iterable[Verdict]
) -> Result:
    """Return a new search with earlier vetoes and rescans, each with its scan and spec."""
    carried = [
        attrs.evolve(
            rescan,
            scan=part.scan,
            grand=on_grid(result.grand, part.scan.combined, spec),
            provenance=part.provenance,
            carried=True,
        )
        for rescan, part, spec in rescans
    ]
    parts = [*result.parts, *(rescan.part for rescan in carried)]
    for one, other in sharing_data(parts) if carried else ():
        if one < len(result.parts) <= other:
            raise InputError(
                f"{parts[one].provenance.name} repeats data of the rescan "
                f"{parts[other].provenance.name}, which must not count twice"
            )
    return with_vetoes(with_rescans(result, carried), verdicts)


def with_earlier_rescans(
    result: Result, rescans: Iterable[Rescan], verdicts: Iterable[Verdict]
) -> Result:
    """Return a new search of the same detectors, judged by an earlier one's rescans and vetoes."""
    with_specs = [
        (own, own.part, load_spec(own.provenance.spec, registry=result.registry)) for own in rescans
    ]
    return judged_by(result, with_specs, verdicts)


def _remembering(result: Result) -> list[Part]:
    """Return a result's scans. Those of a joint one keep its fingerprint, which its plans carry."""
    first, *others = result.parts
    if others:
        earlier = [*(first.provenance.earlier_searches or ()), result.provenance.search]
        first = attrs.evolve(
            first, provenance=attrs.evolve(first.provenance, earlier_searches=earlier)
        )
    return [first, *others]


def _distinct_rescans(results: list[Result]) -> list[tuple[Rescan, Result]]:
    """Return each rescan once, with its result, in an order that no grouping of joins changes."""
    found = [
        (attrs.evolve(rescan, round=rescan.round or number), result)
        for result in results
        for number, rescan in enumerate(result.rescans, 1)
    ]
    found.sort(key=lambda own: (own[0].round, _began(own[0]), own[0].provenance.search))
    repeated = {later for _, later in sharing_data([rescan.part for rescan, _ in found])}
    return [own for number, own in enumerate(found) if number not in repeated]


def _began(rescan: Rescan) -> float:
    log = rescan.scan.log
    return float(np.nan_to_num(log["time"].to_value(u.s)).min()) if "time" in log else 0.0


def _common_settings(results: list[Result]) -> dict[str, Any]:
    """Return the settings that all parts must share."""
    first = results[0].settings
    search = results[0].provenance.search_given
    same_title = all(r.settings["title"] == first["title"] for r in results)
    return {
        "title": first["title"] if same_title else "",
        "halo": first["halo"],
        "theory": first["theory"],
        "target": first.get("target", {}),
        **{f"search.{key}": search[key] for key in ("confidence", *THRESHOLDS) if key in search},
    }


def _rescaled(part: Part, common: Mapping[str, Any], registry: Registry | None) -> Part:
    """Return a part in units of the signal that the common density and QCD scale give."""
    old = load_spec(part.provenance.spec, registry=registry)
    factor = float((_signal_scale(load_spec(old, common)) / _signal_scale(old)).to_value(u.one))
    scan = part.scan
    scan = attrs.evolve(
        scan,
        log={**scan.log, "signal_power": scan.log["signal_power"] * factor},
        combined=scan.combined.scaled(factor),
        running=None,
        sample=attrs.evolve(scan.sample, sensitivity=scan.sample.sensitivity * factor),
    )
    return attrs.evolve(part, scan=scan)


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
    rescans = [(i, own.part) for i, result in enumerate(results) for own in result.rescans]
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
