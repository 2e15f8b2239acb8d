"""The hashes that identify a run's files."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from haloscope.data.formats.file_changes import check_unchanged, file_state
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


def file_stamp(path: Path) -> tuple[int, str]:
    """Return a file's size, and the SHA-256 of that much of it, even if it is growing."""
    size = file_state(path)[1]
    return size, file_hash(path, size)


def begins_as(path: Path, stamp: Sequence[Any]) -> bool:
    """Say whether a file is what its `file_stamp` recorded, or has only grown since."""
    size, digest = stamp
    return bool(path.is_file() and path.stat().st_size >= size and file_hash(path, size) == digest)


def input_hashes(origin: Origin) -> dict[str, str]:
    """Return the SHA-256 of a run's files, by name, unless one has changed since it was read."""
    hashes = dict(origin.inputs)
    for path in origin.files:
        digest = origin.stamps[path][1] if path in origin.stamps else file_hash(path)
        hashes[str(path) if path.name in hashes else path.name] = digest
        if path in origin.states:
            check_unchanged(path, origin.states[path])
    return hashes
