"""The record of how a result was made."""

import hashlib
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from haloscope.basics.fields import to_table
from haloscope.data import Origin, Run
from haloscope.spec import Spec, model_table

_LIBRARIES = ("numpy", "scipy", "astropy", "attrs", "pluggy", "h5py")


def file_hash(path: Path) -> str:
    """Return a file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def input_hashes(origin: Origin) -> dict[str, str]:
    """Return the SHA-256 of every file behind a run, by name."""
    hashes = dict(origin.inputs)
    for path in origin.files:
        hashes[str(path) if path.name in hashes else path.name] = file_hash(path)
    return hashes


def provenance(run: Run, given: Spec, spec: Spec, inputs: dict[str, str]) -> dict[str, Any]:
    """Return the provenance of analysing `run` with the spec `given`, resolved to `spec`."""
    origin = run.origin
    return {
        "name": origin.name,
        "simulated": origin.simulated,
        "seed": origin.seed,
        "injections": [dict(record) for record in origin.injections],
        "blind": dict(origin.blind) if origin.blind else None,
        "search": run.fingerprint,
        "inputs": inputs,
        "filter_chosen_for": None
        if given.baseline == spec.baseline
        else model_table(spec.lineshape),
        **software_and_settings(given, spec),
    }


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
