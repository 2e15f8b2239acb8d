"""Combining nights, seasons or experiments from their stored results."""

from collections.abc import Iterable, Mapping
from itertools import combinations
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
from haloscope.results.result import Part, Result
from haloscope.results.result_file import as_result
from haloscope.workflows.reanalysis import THRESHOLDS, search_parts, with_new_settings


@working("Joining")
def join_results(
    results: Iterable[Result | str | Path], *, registry: Registry | None = None
) -> Result:
    """Combine results into one search, with no need of their spectra.

    Their grids, bin widths and filters may differ. The candidates are new, so the verdicts of any
    rescans are not carried over.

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
    for first, second in combinations(zip(names, read, strict=True), 2):
        _check_joinable(*first, *second)
    common = _common_settings(read)
    parts = []
    for result in read:
        for part in result.parts:
            rescaled = _rescaled(part, common, result.registry)
            parts.append(with_new_settings(rescaled, common, result.registry, len(result.rescans)))
    return search_parts(parts, f"joint search of {len(parts)} scans")


def _common_settings(results: list[Result]) -> dict[str, Any]:
    """Return the settings that all parts must share. Each uncertainty is the largest stated."""
    first = results[0].settings
    search = results[0].provenance.search_given
    uncertainty: dict[str, float] = {}
    for source, fraction in (item for r in results for item in r.settings["uncertainty"].items()):
        uncertainty[source] = max(fraction, uncertainty.get(source, 0))
    same_title = all(r.settings["title"] == first["title"] for r in results)
    return {
        "title": first["title"] if same_title else "",
        "halo": first["halo"],
        "theory": first["theory"],
        "uncertainty": uncertainty,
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
        sample=attrs.evolve(scan.sample, sensitivity=scan.sample.sensitivity * factor),
    )
    return attrs.evolve(part, scan=scan)


def _signal_scale(spec: Spec) -> u.Quantity:
    reference = spec.theory.coupling.reference_value(1 * u.GHz, spec.theory.qcd_scale)
    return spec.halo.density * reference**2


def _check_joinable(name: str, first: Result, other: str, second: Result) -> None:
    def traits(result: Result) -> dict[str, object]:
        theory = result.settings["theory"]
        return {
            "the particle": theory.get("particle", "axion"),
            "the polarisation": theory.get("polarisation", "random"),
            "the lineshape": result.load_spec().lineshape,
            "being simulated": result.provenance.simulated,
            "blind injections": result.provenance.blind,
        }

    for (trait, ours), theirs in zip(traits(first).items(), traits(second).values(), strict=True):
        if ours != theirs:
            remedy = "; `haloscope search` can change it" if trait == "the lineshape" else ""
            raise InputError(
                f"{name} and {other} cannot be combined: they differ in {trait}, {ours} against "
                f"{theirs}{remedy}"
            )
    if any(same_data(a, b) for a in first.parts for b in second.parts):
        raise InputError(f"{name} and {other} share data, which would count twice")


def same_data(first: Part, second: Part) -> bool:
    """Say whether two scans have any data in common, by the hashes of their spectra or files."""
    logs = first.scan.log, second.scan.log
    files = first.provenance.inputs, second.provenance.inputs
    hashes = [name for name in ("content_mark", "series_mark") if all(name in log for log in logs)]
    if first.provenance.search == second.provenance.search:
        return True
    if "content_mark" in hashes:
        return any(np.intersect1d(*(log[name].value for log in logs)).size for name in hashes)
    # Format version 1 has no hashes of spectra. One common file among many may be only a log.
    common = set(files[0].values()) & set(files[1].values())
    return len(common) > 1 or len(common) == min(map(len, files)) == 1
