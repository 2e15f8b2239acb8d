"""The hashes that identify a run's files."""

import hashlib
from pathlib import Path

from haloscope.basics.errors import InputError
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


def file_state(path: Path) -> tuple[int, ...]:
    """Return what changes when a file is rewritten or replaced."""
    try:
        found = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return found.st_ino, found.st_size, found.st_mtime_ns


def check_unchanged(path: Path, state: tuple[int, ...]) -> None:
    """Refuse a file that is no longer in the `state` that it was opened in."""
    if file_state(path) != state:
        raise InputError(
            f"{path}: the file was changed or replaced while it was in use, so the result would "
            "mix two sets of data; run again when it is complete"
        )
