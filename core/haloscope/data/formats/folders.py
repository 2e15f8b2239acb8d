"""Finding the files in the folders that a user names."""

from collections.abc import Sequence
from pathlib import Path

from haloscope.basics.errors import InputError


def find_files(paths: Sequence[Path], suffixes: Sequence[str], what: str) -> list[Path]:
    """Return the files among `paths`, and those in its folders that end in one of `suffixes`.

    Hidden files and office lock files are skipped.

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
                if file.suffix.lower() in suffixes and not file.name.startswith((".", "~$"))
            )
        if not found:
            raise InputError(f"{path}: this folder has no {what} ({', '.join(suffixes)})")
        for file in found:
            if files.setdefault(file.resolve(), file) is not file:
                raise InputError(f"{file}: given twice, which would count its spectra twice")
    return list(files.values())
