"""Writing files so that a failure or an interruption leaves the earlier ones whole."""

import errno
import io
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from haloscope.basics.errors import InputError
from haloscope.basics.interrupts import interrupted

# The bytes that HDF5 adds to a file's arrays, at most.
_HDF5_OVERHEAD = 2**17
# How the name of a temporary folder begins.
STAGING = ".haloscope-"


def check_destination(path: Path, *, folder: bool) -> None:
    """Refuse an output path that cannot be written, before any long work."""
    if path.exists() and path.is_dir() != folder:
        wanted, found = ("folder", "file") if folder else ("file", "folder")
        raise InputError(f"{path}: the output must be a {wanted}, but this is a {found}")
    nearest = _nearest_existing(path if folder else path.parent)
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{path}: cannot be written, because {nearest} is not a writable folder")


def refuse_overwrite(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to write any of the `outputs` if it is one of the `inputs`, under whatever name."""
    read = {_identity(path) for path in inputs if path.is_file()}
    for path in outputs:
        if path.is_file() and _identity(path) in read:
            raise InputError(f"{path}: this is an input file, and is not to be overwritten")


def _identity(path: Path) -> tuple[int, int]:
    found = path.stat()
    return found.st_dev, found.st_ino


@contextmanager
def staged_file(path: Path, size: int = 0) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds.

    If there is no room for `size` bytes, an error is raised before anything is written.
    """
    check_destination(path, folder=False)
    target = path.resolve()
    with _staging_folder(_nearest_existing(target.parent), path) as staging:
        if size:
            _check_free_space(staging / "probe", size, path)
        yield staging / path.name
        target.parent.mkdir(parents=True, exist_ok=True)
        (staging / path.name).replace(target)


def _check_free_space(probe: Path, size: int, target: Path) -> None:
    """Reserve the space, and free it. HDF5 does not fail cleanly on a disk that fills."""
    size += _HDF5_OVERHEAD
    try:
        if shutil.disk_usage(probe.parent).free < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if hasattr(os, "posix_fallocate"):
            with probe.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, size)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise InputError(
                f"{target}: its {size / 1e6:.3g} MB cannot be written: {error.strerror}"
            ) from None
    finally:
        probe.unlink(missing_ok=True)


class _PatientFile(io.FileIO):
    """A file that keeps an error in writing to itself, and ignores all later writes."""

    error: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None, /) -> int:
        return 0 if self.error else super().truncate(size)


@contextmanager
def patient_file(path: Path) -> Iterator[io.FileIO]:
    """Yield a file for HDF5, which cannot fail cleanly. An error is raised after the block."""
    file = _PatientFile(path, "w+")
    try:
        yield file
    finally:
        # HDF5 may not have let go of an interrupted file, and would fail on one that was closed.
        if not interrupted():
            file.close()
        if file.error is not None:
            raise file.error


@contextmanager
def staged_folder(folder: Path, outdated: Iterable[str], last: str = "") -> Iterator[Path]:
    """Yield a temporary folder, whose files move into `folder` if the block succeeds.

    Files that match a pattern in `outdated` and were not replaced are removed; any others stay.
    The file named `last` is moved after all the others, so that it shows whether a process that
    was killed had finished.
    """
    check_destination(folder, folder=True)
    # Files that are made inside the folder get its group, and are on its file system.
    given, folder = folder, folder.resolve()
    with _staging_folder(_nearest_existing(folder), given) as staging:
        new = staging / "new"
        new.mkdir()
        yield new
        if not folder.exists():
            folder.parent.mkdir(parents=True, exist_ok=True)
            new.rename(folder)
            return
        names = [path.relative_to(new) for path in sorted(new.rglob("*")) if path.is_file()]
        names.sort(key=lambda name: str(name) == last)
        for name in names:
            check_destination(folder / name, folder=False)
        stale = {path for pattern in outdated for path in folder.glob(pattern) if path.is_file()}
        removed = sorted({path.relative_to(folder) for path in stale} - set(names))
        _replace_all(folder, new, [*removed, *names], staging / "old")


def _replace_all(folder: Path, new: Path, names: list[Path], old: Path) -> None:
    """Replace or remove each named file. If one cannot be, put all the earlier files back."""
    for name in (name for name in names if (folder / name).exists()):
        (old / name).parent.mkdir(parents=True, exist_ok=True)
        link_or_copy(folder / name, old / name)
    begun: list[Path] = []
    try:
        for name in names:
            begun.append(name)
            _take(new / name, folder / name)
    except BaseException as error:
        for name in begun:
            with suppress(OSError):
                _take(old / name, folder / name)
        if isinstance(error, OSError):
            raise InputError(
                f"{folder / begun[-1]}: cannot be replaced ({error.strerror}), so every file in "
                "the folder is as it was. Close any program that has it open"
            ) from None
        raise


def _take(source: Path, target: Path) -> None:
    """Move a file over another; if there is no such file, remove the other."""
    if source.exists():
        target.parent.mkdir(exist_ok=True)
        source.replace(target)
    else:
        target.unlink(missing_ok=True)


def link_or_copy(source: Path, target: Path) -> None:
    """Give a file a second name, or copy it where the file system has no hard links."""
    try:
        target.hardlink_to(source)
    except OSError:
        shutil.copyfile(source, target)


@contextmanager
def _staging_folder(place: Path, target: Path) -> Iterator[Path]:
    staging = Path(tempfile.mkdtemp(prefix=STAGING, dir=place))
    try:
        yield staging
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror or error}") from None
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _nearest_existing(path: Path) -> Path:
    path = path.absolute()
    return next(place for place in (path, *path.parents) if place.exists())
