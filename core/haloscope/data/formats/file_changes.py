"""Noticing that a file changes while it is in use."""

from pathlib import Path

from haloscope.data.formats.errors import FileError


def file_state(path: Path) -> tuple[int, ...]:
    """Return what changes when a file is rewritten or replaced."""
    try:
        found = path.stat()
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}") from None
    return found.st_ino, found.st_size, found.st_mtime_ns


def check_unchanged(path: Path, state: tuple[int, ...]) -> None:
    """Refuse a file that is no longer in the `state` that it was opened in."""
    if file_state(path) != state:
        raise FileError(
            path,
            "the file was changed or replaced while it was in use, so the result would mix two "
            "sets of data; run again when it is complete",
        )
