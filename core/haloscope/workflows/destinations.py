"""The check that every command makes before it writes, and the lock on a folder being updated."""

import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path

import h5py

from haloscope.basics.errors import InputError
from haloscope.data.formats.atomic import STAGING, check_destination, refuse_overwrite
from haloscope.data.formats.folders import is_result_file
from haloscope.data.formats.native.hdf5 import format_of
from haloscope.data.formats.native.run_file import open_run
from haloscope.data.run import Origin

# The files of a result's folder, and the folder inside it in which `update` keeps the spectra.
ALWAYS_WRITTEN = (
    "summary.json",
    "grand.ecsv",
    "candidates.ecsv",
    "limit.txt",
    "result.h5",
    "resolved.toml",
)
FILES = (*ALWAYS_WRITTEN, "report.html", "narrow_lines.ecsv")
STORE = "haloscope-store"
_LOCK = ".haloscope.lock"
# A text file's header lies within this many bytes of its start.
_HEADER_BYTES = 2**16


def check_outputs(outputs: Iterable[tuple[Path, str]], inputs: Iterable[Path]) -> None:
    """Refuse outputs that cannot be written, or whose writing would lose something.

    Each output is a path and its kind: ``"folder"``, ``"simulated run"``, ``"run"``, ``"plan"``,
    ``"limit"`` or ``"figure"``. A file may replace only an earlier output of its own kind.
    """
    inputs, seen = list(inputs), set[Path]()
    for path, kind in outputs:
        check_destination(path, folder=kind == "folder")
        if (place := path.resolve()) in seen:
            raise InputError(f"{path}: two outputs cannot share this name")
        seen.add(place)
        if STORE in place.parts:
            raise InputError(f"{path}: {STORE} holds the spectra of an update; write elsewhere")
        if kind == "folder":
            _check_folder(path, inputs)
        else:
            _check_file(path, kind, inputs)


def _check_folder(folder: Path, inputs: list[Path]) -> None:
    stored = folder / "result.h5"
    kind = _kind(stored) if stored.is_file() and h5py.is_hdf5(stored) else None
    # A result may be replaced by one that was made from it.
    refuse_overwrite([folder / n for n in FILES if (n, kind) != (stored.name, "result")], inputs)
    if kind in ("run", ""):
        refuse_overwrite([stored], [given / stored.name for given in inputs])
        what = "a run file" if kind else "not a result"
        raise InputError(f"{stored}: this is {what}, and is not to be overwritten")
    with unless_updating(folder):
        pass


def _kind(path: Path) -> str | None:
    """Return an HDF5 file's format, or None if it is damaged."""
    try:
        return format_of(path)
    except InputError:
        return None


def _check_file(path: Path, kind: str, inputs: list[Path]) -> None:
    refuse_overwrite([path], inputs)
    place = path.resolve()
    if place.name in FILES and is_result_file(place.with_name("result.h5")):
        raise InputError(f"{path}: this name belongs to the result in its folder; choose another")
    if path.is_file() and path.stat().st_size and not _can_be_made_again(path, kind, inputs):
        refuse_overwrite([path], [folder / path.name for folder in inputs])
        raise InputError(
            f"{path}: this file exists and is not a {kind} that haloscope can make again, so it is "
            "not overwritten. Choose another name, or remove it first"
        )


def _can_be_made_again(path: Path, kind: str, inputs: list[Path]) -> bool:
    if kind != "run" or _origin(path).simulated:
        return _IS_EARLIER_OUTPUT[kind](path)
    # An imported run may be the only copy of its data, unless its files are still among the inputs.
    folders = {own if own.is_dir() else own.parent for own in inputs}
    there = {file.name for folder in folders for file in folder.rglob("*")}
    names = {Path(name).name for name in _origin(path).inputs}
    return bool(names) and names <= there


def _header(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEADER_BYTES).replace(b"\0", b"")


def _origin(path: Path) -> Origin:
    return open_run(path).origin if format_of(path) == "run" else Origin()


def _is_limit(path: Path) -> bool:
    header = _header(path)
    table = header.startswith(b"# %ECSV") and b"name: mass" in header and b"header:" in header
    return table or b"# Nothing is excluded between neighbouring points" in header


def _is_figure(path: Path) -> bool:
    # matplotlib signs the files that it writes, except as JPEG or WebP.
    return not format_of(path) and b"matplotlib" in path.read_bytes().lower()


_IS_EARLIER_OUTPUT: Mapping[str, Callable[[Path], bool]] = {
    "simulated run": lambda path: _origin(path).simulated,
    "run": lambda path: _origin(path).simulated,
    "plan": lambda path: b"haloscope-plan" in _header(path),
    "limit": _is_limit,
    "figure": _is_figure,
}


@contextmanager
def sole_updater(folder: Path) -> Iterator[None]:
    """Hold a folder's lock, and clear away what an update that was killed has left in it."""
    check_destination(folder, folder=True)
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        for left in (*folder.glob(f"{STAGING}*"), *folder.glob(f"{STORE}/{STAGING}*")):
            shutil.rmtree(left, ignore_errors=True)
        yield


@contextmanager
def unless_updating(folder: Path) -> Iterator[None]:
    """Refuse a folder that an update holds, and keep updates out of it during the block."""
    with _locked(folder) if (folder / _LOCK).exists() else nullcontext():
        yield


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    try:
        lock = FileLock(folder / _LOCK).acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"{folder}: another update is running on this folder; stop it, or write elsewhere"
        ) from None
    with lock:
        yield
