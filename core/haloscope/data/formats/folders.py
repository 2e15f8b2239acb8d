"""Finding the files in the folders that a user names."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from haloscope.basics.errors import InputError
from haloscope.data.formats.native.hdf5 import format_of


def is_result_file(path: Path) -> bool:
    """Say whether a file is the result.h5 that an analysis wrote."""
    return path.name == "result.h5" and format_of(path) == "result"


def find_files(paths: Sequence[Path], suffixes: Sequence[str], what: str) -> list[Path]:
    """Return the files among `paths`, and those in its folders that end in one of `suffixes`.

    Hidden files, office lock files and the result of an earlier analysis are skipped.

    Parameters
    ----------
    paths
        Files and folders.
    suffixes
        The endings wanted, as in ``".h5"``.
    what
        What an error message calls the files.
    """
    files: dict[Path, Path] = {}
    for path in paths:
        found = [path]
        if path.is_dir():
            found = sorted(
                file
                for file in path.iterdir()
                if file.suffix.lower() in suffixes
                and not (file.name.startswith((".", "~$")) or is_result_file(file))
            )
        if not found:
            raise InputError(f"{path}: this folder has no {what} ({', '.join(suffixes)})")
        for file in found:
            if files.setdefault(file.resolve(), file) is not file:
                raise InputError(f"{file}: given twice, which would count its spectra twice")
    return list(files.values())


def distinct_paths(paths: Iterable[Path]) -> tuple[Path, ...]:
    """Return each file once, as it was first named."""
    found: dict[Path, Path] = {}
    for path in paths:
        found.setdefault(path.absolute(), path)
    return tuple(found.values())
