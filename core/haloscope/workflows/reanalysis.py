"""From one or more scans to a result: the steps that need no spectra."""

import hashlib
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs

from haloscope.basics.errors import SpecError, UntrustedWarning
from haloscope.basics.progress import working
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.framework.windows import line_width
from haloscope.inference.systematics import largest_errors
from haloscope.pipeline.provenance import Provenance, software_and_settings
from haloscope.pipeline.result import Part, Result, distinct_names
from haloscope.pipeline.scan import under_narrow_lines
from haloscope.pipeline.search.candidates import Candidates, find_candidates
from haloscope.pipeline.search.exposure import exposure_of
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.images import with_images, with_shared_noise
from haloscope.pipeline.search.joint import joint_spectrum
from haloscope.pipeline.search.matched_filter import grand_spectrum
from haloscope.pipeline.search.orbit import allow_for_orbit
from haloscope.pipeline.search.threshold_limit import Limit, set_limit, uncertainties
from haloscope.pipeline.spectra.selection import search_window, with_window
from haloscope.results.result_file import as_result
from haloscope.results.steps import settings_record, with_step

# The keys that act only after the spectra are combined, and those that each set the threshold.
_CHANGEABLE_KEYS = (
    "search.",
    "lineshape.",
    "rescan.",
    "uncertainty.",
    "systematics.",
    "theory.benchmark.",
    "theory.polarisation.",
    "site.",
    "title.",
    "target.",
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

    The candidates are new, so the verdicts of any rescans are not carried over, unless only
    ``systematics.*`` is changed.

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
    for before, (_, spec) in zip(result.parts, parts, strict=True):
        _check_needs_no_spectra(before, spec)
    again = search_parts(parts, result.provenance.name)
    if settings and not lineshape and all(key.startswith("systematics") for key in settings):
        # The errors change no candidate, and are often known only after the rescans.
        limit = attrs.evolve(result.limit, uncertainty=again.limit.uncertainty)
        again = attrs.evolve(result, provenance=again.provenance, others=again.others, limit=limit)
    return with_step(
        again, result, "search", settings=settings_record(settings), lineshape=lineshape
    )


def _check_needs_no_spectra(part: Part, spec: Spec) -> None:
    """Refuse new settings that the stored scan cannot follow."""
    combined = part.scan.combined
    if spec.site != load_spec(part.provenance.spec, registry=spec.registry).site:
        raise SpecError(
            "site: each frequency's exposure was summed for the old site; analyse the spectra again"
        )
    line = line_width(spec.lineshape, combined.grid.middle).to_value(u.Hz)
    if not combined.readout.narrow and combined.readout.is_narrow_for(line):
        raise SpecError(
            f"lineshape: the {spec.lineshape.name!r} line is so wide that the cavity picks out "
            "a part of it, which the stored scan cannot allow for; analyse the spectra again"
        )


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
    """Search scans together, each with its own spec. `name` is that of the whole."""
    parts = sorted(parts, key=lambda own: (-_total_sensitivity(own[0]), own[0].provenance.search))
    (first, spec), scans = parts[0], [part for part, _ in parts]
    if len(parts) > 1:
        record = _joint_record(scans, name)
        named = zip(distinct_names(scans), parts, strict=True)
        grand = joint_spectrum([(name, part.scan.combined, own) for name, (part, own) in named])
    else:
        record, grand = first.provenance, grand_spectrum(first.scan.combined, spec)
    grand = allow_for_orbit(grand, [part.scan for part in scans], spec.lineshape)
    grand = with_shared_noise(grand, [part.scan for part in scans])
    candidates, limit = _candidates_and_limit(grand, scans, spec)
    result = Result(
        scan=first.scan,
        grand=grand,
        candidates=candidates,
        limit=limit,
        provenance=record,
        others=tuple(scans[1:]),
        registry=spec.registry,
    )
    return warn_if_untrusted(result)


def without_rescans(result: Result) -> Result:
    """Return a result as it was before any rescan."""
    candidates, limit = _candidates_and_limit(result.grand, result.parts, result.load_spec())
    return attrs.evolve(result, candidates=candidates, limit=limit, rescans=(), verdicts=())


def _candidates_and_limit(
    grand: Grand, parts: Sequence[Part], spec: Spec
) -> tuple[Candidates, Limit]:
    candidates, scans = find_candidates(grand, spec), [part.scan for part in parts]
    candidates = with_images(candidates, grand, scans)
    limit = set_limit(grand, candidates, spec)
    budget = uncertainties(grand, largest_errors(parts))
    limit = attrs.evolve(
        limit,
        open=limit.open | under_narrow_lines(grand, scans),
        uncertainty=math.hypot(*budget.values()),
    )
    if spec.theory.fixed_polarisation:
        limit = limit.polarised(exposure_of(parts, grand))
    return candidates, limit


def _total_sensitivity(part: Part) -> float:
    """Return a number in proportion to the range that a scan covers, times its SNR²."""
    combined = part.scan.combined
    return float(combined.weight.sum() * combined.grid.bin_width.value**2)


def _joint_record(parts: Sequence[Part], name: str) -> Provenance:
    """Return the joint provenance. The first scan's own values are kept under ``lead``."""
    records = [part.provenance for part in parts]
    earlier = sorted({search for record in records for search in record.earlier_searches or ()})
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
    own: dict[str, Any] = {key: records[0].get(key) for key in whole} | {"lead": {}}
    return attrs.evolve(records[0], **whole, lead=own, earlier_searches=earlier or None)


def warn_if_untrusted(result: Result) -> Result:
    """Return a new result, with a warning if it cannot be trusted."""
    if not result.trusted:
        text = f"{result.provenance.name}: the limit is not trusted. {' '.join(result.distrust)}"
        warnings.warn(text, UntrustedWarning, stacklevel=4)
    return result
