"""From one or more scans to a result: the steps that need no spectra."""

import warnings
from collections.abc import Mapping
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
from haloscope.pipeline.procedure import search
from haloscope.pipeline.provenance import software_and_settings
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import Scan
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
    (0, 4)
    """
    result = as_result(result, registry)
    settings = {key.strip().lower(): value for key, value in (settings or {}).items()}
    for key in settings:
        if not f"{key}.".startswith(_CHANGEABLE_KEYS):
            valid = ", ".join(start.rstrip(".") for start in _CHANGEABLE_KEYS)
            raise SpecError(f"{key}: without the spectra, only these can be changed: {valid}")
    scans = [
        with_new_settings(part, settings, len(result.rescans), lineshape) for part in result.parts
    ]
    for before, after in zip(result.parts, scans, strict=True):
        _check_needs_no_spectra(before, after.spec)
    again = warn_if_untrusted(search(scans, result.provenance.name))
    if settings and not lineshape and all(key.startswith("systematics") for key in settings):
        # The errors change no candidate, and are often known only after the rescans.
        limit = attrs.evolve(result.stacked_limit, uncertainty=again.stacked_limit.uncertainty)
        again = attrs.evolve(result, provenance=again.provenance, parts=again.parts, limit=limit)
    return with_step(
        again, result, "search", settings=settings_record(settings), lineshape=lineshape
    )


def _check_needs_no_spectra(part: Scan, spec: Spec) -> None:
    """Refuse new settings that the stored scan cannot follow."""
    combined = part.combined
    if spec.site != part.spec.site:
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
    part: Scan, settings: Mapping[str, Any], rescans: int, lineshape: str | None = None
) -> Scan:
    """Return a stored scan with some settings of its spec changed, and a new window."""
    record, combined = part.provenance, part.combined
    table = dict(record.search_given)
    if any(f"search.{key}" in settings for key in THRESHOLDS):
        table = {key: value for key, value in table.items() if key not in THRESHOLDS}
    given = load_spec(
        {**record.spec, "search": table}, settings, lineshape=lineshape, registry=part.registry
    )
    spec = with_window(given, search_window(given, combined.grid, combined.smear, combined.readout))
    before = {"created": record.created, "versions": record.versions, "rescans": rescans}
    record = attrs.evolve(record, **software_and_settings(given, spec), searched_again=before)
    return attrs.evolve(part, provenance=record, resolved=spec, registry=spec.registry)


def warn_if_untrusted(result: Result) -> Result:
    """Return a new result, with a warning if it cannot be trusted."""
    if not result.trusted:
        text = f"{result.provenance.name}: the limit is not trusted. {' '.join(result.distrust)}"
        warnings.warn(text, UntrustedWarning, stacklevel=4)
    return result
