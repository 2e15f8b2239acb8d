"""Files of named arrays: HDF5, numpy's npz, MATLAB's mat and ROOT."""

import contextlib
import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import h5py
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.formats.arrays.on_disk import StoredArray
from haloscope.data.formats.errors import FileError
from haloscope.data.formats.native import hdf5
from haloscope.data.power_sources import Rows

SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".npz", ".mat", ".root")
# An array of at most this many values is read at once, to avoid opening the file for each batch.
_SMALL_ARRAY = 2**16
# This many entries of a ROOT branch are read to learn its shape and type.
_PROBE_ENTRIES = 64


@attrs.frozen(eq=False)
class Entry:
    """An array in a file, with the `unit` that the file gives it.

    `load` reads it whole. `stream`, where there is one, gives it as rows that stay on disk.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Array]
    stream: Callable[[], Any] | None = None
    unit: str = ""

    def rows(self) -> Any:
        """Return it with two axes. A vector is one row, however it was stored."""
        if sum(size > 1 for size in self.shape) < 2:
            return Rows(self.load().ravel())
        if self.stream is None or len(self.shape) != 2 or np.prod(self.shape) <= _SMALL_ARRAY:
            return Rows(self.load().squeeze())
        return self.stream()


@contextlib.contextmanager
def open_container(path: Path) -> Iterator[dict[str, Entry]]:
    """Yield a file's arrays by name. The format is recognised from the file's content.

    An `InputError` raised inside the block gets the path put before its message, unless it is a
    `FileError` about this file already.
    """
    with path.open("rb") as file:
        start = file.read(8)
    kinds: dict[bytes, Any] = {b"PK": _open_npz, b"root": _open_root, b"MATLAB": _open_mat}
    opener = next((kind for magic, kind in kinds.items() if start.startswith(magic)), None)
    if h5py.is_hdf5(path):
        opener = _open_hdf5
    if opener is None:
        raise FileError(path, "not an HDF5, npz, MATLAB or ROOT file")
    try:
        with opener(path) as entries:
            yield entries
    except InputError as error:
        if isinstance(error, FileError) and error.path.absolute() == path.absolute():
            raise
        raise FileError(path, str(error)) from None
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
        raise FileError(path, f"the file is truncated or damaged: {error}") from None


def numbered_alike(name: str, entries: Collection[str]) -> tuple[str, list[str]]:
    """Find the names that differ from `name` only in one number.

    Return `name` with a ``*`` in place of that number, and the names that match. If `name` holds
    several numbers, the one that gives the most matches is chosen.
    """
    best: tuple[str, list[str]] = name, [name]
    for number in re.finditer(r"\d+", name):
        before, after = name[: number.start()], name[number.end() :]
        pattern = re.compile(rf"{re.escape(before)}\d+{re.escape(after)}")
        if len(alike := list(filter(pattern.fullmatch, entries))) > len(best[1]):
            best = f"{before}*{after}", alike
    return best


def _in_memory(value: Any) -> Entry:
    array = np.asarray(value)
    return Entry(array.shape, array.dtype, lambda: array)


def _attribute_text(value: Any) -> str:
    value = np.asarray(value).ravel()[0] if np.size(value) else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@contextlib.contextmanager
def _open_hdf5(path: Path) -> Iterator[dict[str, Entry]]:
    """Yield the datasets, and the attributes under names such as ``group/attribute``."""
    entries: dict[str, Entry] = {}

    def load(dataset: h5py.Dataset) -> Array:
        hdf5.check_filters(dataset)
        return np.asarray(dataset[()])

    def walk(node: Any, name: str, ancestors: tuple[Any, ...]) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            unit = _attribute_text(node.attrs.get("unit", node.attrs.get("units", "")))
            stream = partial(StoredArray.in_hdf5, path, name, node)
            entries[name] = Entry(node.shape, node.dtype, partial(load, node), stream, unit)
            for field in node.dtype.names or ():
                kind = node.dtype[field]
                entries[f"{name}/{field}"] = Entry(
                    node.shape + kind.shape, kind.base, partial(node.__getitem__, field)
                )
        for key in node.attrs:
            with contextlib.suppress(OSError, TypeError):
                if not key.startswith("MATLAB_"):
                    entries.setdefault(f"{name}/{key}".lstrip("/"), _in_memory(node.attrs[key]))
        if isinstance(node, h5py.Group):
            for key in node:
                child = None if key.startswith("#") else node.get(key)
                if child is not None and child not in ancestors:
                    walk(child, f"{name}/{key}".lstrip("/"), (*ancestors, node))

    with hdf5.open_file(path) as file:
        walk(file, "", ())
        yield entries


@contextlib.contextmanager
def _open_npz(path: Path) -> Iterator[dict[str, Entry]]:
    """Yield the arrays without unpickling anything. Uncompressed ones stay on disk."""
    entries = {}
    with np.load(path, allow_pickle=False) as arrays, path.open("rb") as raw:
        for member in arrays.zip.infolist():
            with arrays.zip.open(member) as file:
                if np.lib.format.read_magic(file)[0] == 1:
                    shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
                else:
                    shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
                start = file.tell()
            # A zip member's data follow a 30-byte header, its name and an extra field. The header's
            # last four bytes hold the lengths of those two.
            raw.seek(member.header_offset + 26)
            start += member.header_offset + 30 + int(np.frombuffer(raw.read(4), "<u2").sum())
            uncompressed = member.compress_type == zipfile.ZIP_STORED
            name = member.filename.removesuffix(".npy")
            stream = (
                partial(_array_at, path, shape, dtype, start, fortran) if uncompressed else None
            )
            entries[name] = Entry(shape, dtype, partial(arrays.__getitem__, name), stream)
        yield entries


def _array_at(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, start: int, fortran: bool
) -> StoredArray:
    stored = StoredArray.at_offset(path, shape[::-1] if fortran else shape, dtype, start)
    return stored.transpose() if fortran else stored


@contextlib.contextmanager
def _open_mat(path: Path) -> Iterator[dict[str, Entry]]:
    """Yield the variables of a MATLAB file before version 7.3, which must be read whole.

    A struct's fields are named ``struct/field``.
    """
    from scipy.io import loadmat, matlab

    def flatten(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            value = {key: [item[key] for item in value] for key in value[0]}
        if isinstance(value, dict):
            for key, item in value.items():
                if not key.startswith("__"):
                    yield from flatten(f"{name}/{key}".lstrip("/"), item)
        else:
            with contextlib.suppress(ValueError):  # cells of unequal sizes
                yield name, _in_memory(value)

    try:
        contents = loadmat(path, simplify_cells=True)
    except (matlab.MatReadError, TypeError, IndexError, zlib.error) as error:
        raise ValueError(error) from None
    yield dict(flatten("", contents))


@attrs.frozen(eq=False)
class _Branch:
    """A branch of a ROOT tree that has an array for each entry, read by slices."""

    path: Path
    name: str
    shape: tuple[int, ...]

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        import uproot

        start, stop, _ = key[0].indices(self.shape[0])
        with uproot.open(self.path) as file:
            return _read_branch(file[self.name], start, stop)[:, key[1]]


def _read_branch(branch: Any, start: int = 0, stop: int | None = None) -> Array:
    # ROOT's own arrays may differ in length from entry to entry, and numpy's may not.
    return np.asarray(branch.array(entry_start=start, entry_stop=stop).to_numpy())


@contextlib.contextmanager
def _open_root(path: Path) -> Iterator[dict[str, Entry]]:
    """Yield the histograms, and the branches of trees under the names ``tree/branch``.

    A histogram's bin centres are ``name/x`` and ``name/y``.
    """
    try:
        import uproot
    except ImportError:
        raise FileError(path, 'a ROOT file needs uproot; pip install ".[root]"') from None
    entries = {}
    with uproot.open(path) as file:
        for name, kind in file.classnames(cycle=False).items():
            if kind.startswith(("TH1", "TH2")):
                entries[name] = _in_memory(file[name].values())
                entries |= {
                    f"{name}/{letter}": _in_memory(axis.centers())
                    for letter, axis in zip("xy", file[name].axes, strict=False)
                }
            if kind not in ("TTree", "ROOT::RNTuple"):
                continue
            for key in file[name].keys():  # noqa: SIM118 - a tree iterates over its branches
                branch = file[name][key]
                with contextlib.suppress(ValueError, TypeError, NotImplementedError):
                    head = _read_branch(branch, 0, _PROBE_ENTRIES)
                    shape = (int(file[name].num_entries), *head.shape[1:])
                    stream = partial(Rows, _Branch(path.absolute(), f"{name}/{key}", shape))
                    entries[f"{name}/{key}"] = Entry(
                        shape, head.dtype, partial(_read_branch, branch), stream
                    )
        yield entries
