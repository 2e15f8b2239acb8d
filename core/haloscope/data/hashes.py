"""The hashes that identify a run's files."""

import hashlib
from pathlib import Path

from haloscope.data.formats.file_changes import check_unchanged
from haloscope.data.run import Origin

_CHUNK = 2**20


def file_hash(path: Path, size: int | None = None) -> str:
    """Return the SHA-256 of a file, or of its first `size` bytes."""
    with path.open("rb") as file:
        if size is None:
            return hashlib.file_digest(file, "sha256").hexdigest()
        digest = hashlib.sha256()
        for start in range(0, size, _CHUNK):
            digest.update(file.read(min(_CHUNK, size - start)))
        return digest.hexdigest()


def input_hashes(origin: Origin) -> dict[str, str]:
    """Return the SHA-256 of a run's files, by name, unless one has changed since it was read."""
    hashes = dict(origin.inputs)
    for path in origin.files:
        hashes[str(path) if path.name in hashes else path.name] = file_hash(path)
        if path in origin.states:
            check_unchanged(path, origin.states[path])
    return hashes
