"""The record of how a result was made."""

import platform
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from haloscope.basics.fields import to_table
from haloscope.data.run import Run
from haloscope.framework.spec import Spec, model_table

_LIBRARIES = ("numpy", "scipy", "astropy", "attrs", "pluggy", "h5py")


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
        "senses_plane": spec.power.senses_plane,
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
