"""What run files and result files share: a format name and a version."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from haloscope.basics.errors import HaloscopeError, InputError
from haloscope.data.formats import schema


def stamp(file: h5py.File, kind: str) -> None:
    """Mark a new file with its format."""
    file.attrs["format"], file.attrs["format_version"] = f"haloscope-{kind}", schema.VERSIONS[kind]


def format_of(path: Path) -> str:
    """Return ``"run"`` or ``"result"`` for one of our files, and an empty string for others."""
    if not (path.is_file() and h5py.is_hdf5(path)):
        return ""
    with _open(path) as file:
        return _kind(file)


@contextmanager
def open_stamped(path: Path, kind: str) -> Iterator[h5py.File]:
    """Open a file of a format that this release reads; damage becomes an `InputError`."""
    with _open(path) as file:
        if (found := _kind(file)) != kind:
            what = f"a haloscope {found} file" if found else "an HDF5 file of another kind"
            raise InputError(f"{path}: this is {what}, not a {kind} file")
        version, newest = file.attrs.get("format_version"), schema.VERSIONS[kind]
        if version not in range(1, newest + 1):
            raise InputError(
                f"{path}: {kind} format version {version}, but this haloscope reads only up to "
                f"version {newest}; upgrade haloscope"
            )
        try:
            yield file
        except HaloscopeError as error:
            raise InputError(f"{path}: {error}") from None
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"{path}: this {kind} file is damaged or incomplete: {error}"
            ) from None


def _kind(file: h5py.File) -> str:
    name = file.attrs.get("format", "")
    name = name.decode(errors="replace") if isinstance(name, bytes) else str(name)
    return name.removeprefix("haloscope-") if name.startswith("haloscope-") else ""


def _open(path: Path) -> h5py.File:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if not h5py.is_hdf5(path):
            raise InputError(f"{path}: not an HDF5 file") from None
        raise InputError(f"{path}: this HDF5 file is truncated or damaged: {error}") from None
