"""Opening HDF5 files, and the format name and version that run and result files carry."""

import contextlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from haloscope.basics.errors import HaloscopeError, InputError
from haloscope.data.formats.errors import FileError
from haloscope.data.formats.native import schema

# How HDF5 words its refusal of a file that is marked as open for writing.
_MARKED_OPEN = re.compile(r"(?<!b)lock|already open")
_BEING_WRITTEN = (
    "this HDF5 file is locked: another program has it open for writing. Close it there, or work on "
    "a copy. If its writer crashed, h5clear -s removes the mark"
)


def stamp(file: h5py.File, kind: str) -> None:
    """Mark a new file with its format."""
    file.attrs["format"], file.attrs["format_version"] = f"haloscope-{kind}", schema.VERSIONS[kind]


def format_of(path: Path) -> str:
    """Return ``"run"`` or ``"result"`` for one of our files, and an empty string for others."""
    if not (path.is_file() and h5py.is_hdf5(path)):
        return ""
    with open_file(path) as file:
        return _kind(file)


@contextmanager
def open_stamped(path: Path, kind: str) -> Iterator[h5py.File]:
    """Open a file of a format that this release reads; damage becomes an `InputError`."""
    with open_file(path) as file:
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


def open_file(path: Path) -> h5py.File:
    """Open any HDF5 file to read, or say why it cannot be.

    No lock is taken, because even a reader's lock stops the data acquisition from opening the file.
    """
    if not path.is_file():
        raise FileError(path, "no such file")
    if _has_writer(path):
        raise FileError(path, _BEING_WRITTEN)
    try:
        return h5py.File(path, "r", locking=False)
    except PermissionError:
        raise FileError(path, "cannot be read: permission denied") from None
    except OSError as error:
        if "locking flag" in str(error):
            # This process has the file open already, and HDF5 shares its lock.
            return h5py.File(path, "r")
        if not h5py.is_hdf5(path):
            raise FileError(path, "not an HDF5 file") from None
        # A file that is written in SWMR mode, or was left so, opens only in that mode.
        with contextlib.suppress(OSError):
            return h5py.File(path, "r", libver="latest", swmr=True, locking=False)
        if _MARKED_OPEN.search(str(error)):
            raise FileError(path, _BEING_WRITTEN) from None
        raise FileError(path, f"this HDF5 file is truncated or damaged: {error}") from None


def _has_writer(path: Path) -> bool:
    """Say whether Linux lists another process's write lock on a file; false on other systems."""
    try:
        locks, found = Path("/proc/locks").read_text(), path.stat()
    except OSError:
        return False
    place = f"{os.major(found.st_dev):02x}:{os.minor(found.st_dev):02x}:{found.st_ino}"
    return any(int(pid) != os.getpid() for pid in re.findall(rf"WRITE (-?\d+) {place} ", locks))


def check_filters(dataset: h5py.Dataset) -> None:
    """Load the compression that a dataset needs, or say which package would supply it."""
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                import hdf5plugin  # noqa: F401 - importing it registers its filters
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"the dataset {dataset.name!r} needs the compression plugin "
                f"{name.decode(errors='replace') or code}; try `pip install hdf5plugin`"
            )
