"""The hashes that identify a run's files."""

import hashlib
from pathlib import Path

from haloscope.data.formats.file_changes import check_unchanged
from haloscope.data.run import Origin


def file_hash(path: Path) -> str:
    """Return a file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def input_hashes(origin: Origin) -> dict[str, str]:
    """Return the SHA-256 of a run's files, by name, unless one has changed since it was read."""
    hashes = dict(origin.inputs)
    for path in origin.files:
        hashes[str(path) if path.name in hashes else path.name] = file_hash(path)
        if path in origin.states:
            check_unchanged(path, origin.states[path])
    return hashes
