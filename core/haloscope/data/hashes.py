"""The hashes that identify a run's files."""

import hashlib
from pathlib import Path

from haloscope.data.run import Origin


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
