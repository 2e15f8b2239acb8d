"""From one or more scans to a result: the steps that need no spectra."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from haloscope.basics.errors import SpecError, UntrustedWarning
from haloscope.basics.progress import working
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.pipeline import find_candidates, grand_spectrum, set_limit
from haloscope.pipeline.search.joint import joint_spectrum, spanning
from haloscope.pipeline.spectra.selection import search_window, with_window
from haloscope.results.limits.polarisation import exposure_of
from haloscope.results.orbit import allow_for_orbit
from haloscope.results.provenance import Provenance, software_and_settings
from haloscope.results.result import Part, Result
from haloscope.results.result_file import as_result
from haloscope.results.scan import under_narrow_lines

# The keys that act only after the spectra are combined, and those that each set the threshold.
_CHANGEABLE_KEYS = (
    "search.",
    "lineshape.",
    "rescan.",
    "uncertainty.",
    "theory.benchmark.",
    "theory.polarisation.",
    "site.",
    "title.",
)
THRESHOLDS = ("target_snr", "threshold", "false_candidates")


@working("Searching")
def search_again(
    result: Result | str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    lineshape: str | None = None,
    registry: Registry | None = None,
) -> Result:
    """Search a result's combined spectrum in another way, without the spectra.

    The candidates are new, so the verdicts of any rescans are not carried over.

    Parameters
    ----------
    result
        A result, its file or its folder. It is not changed.
    settings
        Values to override, such as ``search.method``, ``search.threshold`` or ``lineshape.*``.
    lineshape
        The name of another lineshape.
    registry
        The plugins to use; by default, those that the result was made with, or those installed.

    Examples
    --------
    A lower threshold gives more candidates in a short simulated run.

    >>> import haloscope as hs
    >>> result = hs.analyse("haystac", hs.simulate("haystac", spectra=20))
    >>> again = hs.search_again(result, {"search.threshold": 2.5})
    >>> len(result.candidates), len(again.candidates)
    (0, 5)
    """
    result = as_result(result, registry)
    settings = {key.strip().lower(): value for key, value in (settings or {}).items()}
    for key in settings:
        if not f"{key}.".startswith(_CHANGEABLE_KEYS):
            valid = ", ".join(start.rstrip(".") for start in _CHANGEABLE_KEYS)
            raise SpecError(f"{key}: without the spectra, only these can be changed: {valid}")
    parts = [
        with_new_settings(part, settings, result.registry, len(result.rescans), lineshape)
        for part in result.parts
    ]
    return search_parts(parts, result.provenance.name)


def with_new_settings(
    part: Part,
    settings: Mapping[str, Any],
    registry: Registry | None,
    rescans: int,
    lineshape: str | None = None,
) -> tuple[Part, Spec]:
    """Return a stored scan and its spec, with some settings changed and a new window."""
    record, combined = part.provenance, part.scan.combined
    search = dict(record.search_given)
    if any(f"search.{key}" in settings for key in THRESHOLDS):
        search = {key: value for key, value in search.items() if key not in THRESHOLDS}
    given = load_spec(
        {**record.spec, "search": search}, settings, lineshape=lineshape, registry=registry
    )
    spec = with_window(given, search_window(given, combined.grid, combined.smear, combined.readout))
    before = {"created": record.created, "versions": record.versions, "rescans": rescans}
    record = attrs.evolve(record, **software_and_settings(given, spec), searched_again=before)
    return attrs.evolve(part, provenance=record), spec


def search_parts(parts: Sequence[tuple[Part, Spec]], name: str) -> Result:
    """Search scans together, on the grid of the most sensitive. `name` is that of the whole."""
    (lead, spec), *others = sorted(parts, key=lambda entry: -_total_sensitivity(entry[0]))
    scan, record = lead.scan, lead.provenance
    if others:
        wide = spanning(scan.combined, [part.scan.combined for part, _ in others])
        scan = attrs.evolve(scan, combined=wide)
        record = _joint_record(lead, [part for part, _ in parts], name)
        rest = [(part.provenance.name, part.scan.combined, own) for part, own in others]
        grand = joint_spectrum([(lead.provenance.name, wide, spec), *rest])
    else:
        grand = grand_spectrum(scan.combined, spec)
    scans = [part.scan for part, _ in parts]
    grand = allow_for_orbit(grand, scans, spec.lineshape)
    candidates = find_candidates(grand, spec)
    limit = set_limit(grand, candidates, spec)
    limit = attrs.evolve(limit, open=limit.open | under_narrow_lines(grand, scans))
    if spec.theory.fixed_polarisation:
        limit = limit.polarised(exposure_of([part for part, _ in parts], grand))
    result = Result(
        scan=scan,
        grand=grand,
        candidates=candidates,
        limit=limit,
        provenance=record,
        others=tuple(part for part, _ in others),
        registry=spec.registry,
    )
    return warn_if_untrusted(result)


def _total_sensitivity(part: Part) -> float:
    """Return a number in proportion to the range that a scan covers, times its SNR²."""
    combined = part.scan.combined
    return float(combined.weight.sum() * combined.grid.bin_width.value**2)


def _joint_record(lead: Part, parts: Sequence[Part], name: str) -> Provenance:
    """Return the joint provenance. The lead scan's own values are kept under ``lead``."""
    records = [part.provenance for part in parts]
    inputs: dict[str, str] = {}
    for record in records:
        for file, digest in record.inputs.items():
            clash = inputs.get(file, digest) != digest
            inputs[f"{record.name}: {file} ({digest[:8]})" if clash else file] = digest
    injections = [axion for record in records for axion in record.injections]
    searches = "".join(sorted(record.search for record in records))
    whole: dict[str, Any] = {
        "name": name,
        "search": hashlib.sha256(searches.encode()).hexdigest()[:16],
        "inputs": inputs,
        "injections": [axion for i, axion in enumerate(injections) if axion not in injections[:i]],
        "joined": [record.name for record in records],
    }
    own: dict[str, Any] = {key: lead.provenance.get(key) for key in whole} | {"lead": {}}
    return attrs.evolve(lead.provenance, **whole, lead=own)


def warn_if_untrusted(result: Result) -> Result:
    """Return a new result, with a warning if it cannot be trusted."""
    if not result.trusted:
        text = f"{result.provenance.name}: the limit is not trusted. {' '.join(result.distrust)}"
        warnings.warn(text, UntrustedWarning, stacklevel=4)
    return result
