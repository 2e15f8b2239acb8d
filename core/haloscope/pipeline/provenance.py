"""The record of how a result was made."""

import hashlib
import platform
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import attrs

from haloscope.basics.fields import to_table
from haloscope.data.hashes import file_hash
from haloscope.data.run import Run
from haloscope.framework.spec import Spec, Table, model_table
from haloscope.pipeline.spectra.selection import Selection

_LIBRARIES = ("numpy", "scipy", "astropy", "attrs", "pluggy", "h5py")


@attrs.frozen(kw_only=True, slots=False, eq=False, repr=False)
class Provenance(dict[str, Any]):
    """How a scan was analysed. It is also a dict of its fields, which is the form that is stored.

    Attributes
    ----------
    name, simulated, seed, injections, blind
        As in the run's `Origin`.
    search, inputs
        The run's fingerprint, and the SHA-256 of each input file.
    senses_plane
        Whether the detector takes a dark photon's field in a plane.
    filter_chosen_for, filter_reason
        The lineshape that set the baseline filter's width, and why that filter was chosen.
    created, versions, plugins
        When it was analysed, and with which software.
    spec, search_given
        The resolved spec, and the table ``[search]`` before its defaults were filled in.
    searched_again
        If it was made from a stored result, that one's date, versions and number of rescans.
    joined
        For a joint search, the names of its scans.
    earlier_searches
        The fingerprints of the joint searches that this one was made from.
    """

    name: str
    simulated: bool
    seed: int | None
    injections: Sequence[Table]
    blind: Table | None
    search: str
    inputs: Mapping[str, str]
    senses_plane: bool | None = None
    filter_chosen_for: Table | None
    created: str
    versions: Mapping[str, str]
    plugins: Mapping[str, str]
    spec: Table
    search_given: Table
    filter_reason: str | None = None
    searched_again: Table | None = None
    joined: Sequence[str] | None = None
    earlier_searches: Sequence[str] | None = None

    def __attrs_post_init__(self) -> None:
        self.update(attrs.asdict(self, recurse=False, filter=lambda f, v: v is not f.default))


def as_provenance(values: Mapping[str, Any]) -> Provenance:
    """Return a mapping as a `Provenance`. Any keys of the user's own are kept."""
    if isinstance(values, Provenance):
        return values
    known = attrs.fields_dict(Provenance)
    record = Provenance(**{key: value for key, value in values.items() if key in known})
    record.update({key: value for key, value in values.items() if key not in known})
    return record


def provenance(run: Run, given: Spec, selection: Selection, inputs: dict[str, str]) -> Provenance:
    """Return the provenance of analysing `run` with the spec `given`, resolved in `selection`."""
    origin, spec = run.origin, selection.spec
    return Provenance(
        name=origin.name,
        simulated=origin.simulated,
        seed=origin.seed,
        injections=[dict(record) for record in origin.injections],
        blind=dict(origin.blind) if origin.blind else None,
        search=run.fingerprint,
        inputs={path.name: file_hash(path) for path in spec.files if path.is_file()} | inputs,
        senses_plane=spec.power.senses_plane,
        filter_chosen_for=None if given.baseline == spec.baseline else model_table(spec.lineshape),
        filter_reason=selection.filter_reason,
        **software_and_settings(given, spec),
    )


def software_and_settings(given: Spec, spec: Spec) -> dict[str, Any]:
    """Return the part of a provenance that does not depend on the data."""
    return {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {
            "haloscope": version("haloscope"),
            "python": platform.python_version(),
            **{name: version(name) for name in _LIBRARIES},
        },
        "plugins": {p.name: p.version for p in spec.registry.plugins if not p.error},
        "spec": spec.to_dict(),
        "search_given": to_table(given.search),
    }


def joint_provenance(records: Sequence[Provenance], name: str) -> Provenance:
    """Return the provenance of several scans together. Its spec is that of the first."""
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
    return attrs.evolve(records[0], **whole, earlier_searches=earlier or None)
