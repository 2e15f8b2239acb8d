"""Files of named arrays: HDF5, numpy's npz, MATLAB's mat and ROOT."""

import contextlib
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.formats.arrays.entry import Entry, in_memory
from haloscope.data.formats.arrays.matlab import matlab_entry, open_mat
from haloscope.data.formats.arrays.on_disk import Packing, StoredArray, source_files
from haloscope.data.formats.arrays.root import open_root
from haloscope.data.formats.errors import FileError
from haloscope.data.formats.native import hdf5
from haloscope.data.formats.signatures import its_format

SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".npz", ".mat", ".root")


@contextlib.contextmanager
def open_container(path: Path) -> Iterator[dict[str, Entry]]:
    """Yield a file's arrays by name. The format is recognised from the file's content.

    An `InputError` raised inside the block gets the path put before its message, unless it is a
    `FileError` about this file already.
    """
    with path.open("rb") as file:
        start = file.read(8)
    kinds: dict[bytes, Any] = {b"PK": _open_npz, b"root": open_root, b"MATLAB": open_mat}
    opener = next((kind for magic, kind in kinds.items() if start.startswith(magic)), None)
    if h5py.is_hdf5(path):
        opener = partial(_open_hdf5, from_matlab=start.startswith(b"MATLAB"))
    if opener is None:
        raise FileError(path, f"not an HDF5, npz, MATLAB or ROOT file{its_format(path)}")
    try:
        with opener(path) as entries:
            yield entries
    except InputError as error:
        if isinstance(error, FileError) and error.path.absolute() == path.absolute():
            raise
        raise FileError(path, str(error)) from None
    except (
        OSError,
        ValueError,
        EOFError,
        KeyError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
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


def _attribute_text(value: Any) -> str:
    value = np.asarray(value).ravel()[0] if np.size(value) else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@contextlib.contextmanager
def _open_hdf5(path: Path, *, from_matlab: bool) -> Iterator[dict[str, Entry]]:
    """Yield the datasets, and the attributes under names such as ``group/attribute``."""
    entries: dict[str, Entry] = {}

    def load(dataset: h5py.Dataset) -> Array:
        hdf5.check_filters(dataset)
        source_files(dataset)  # HDF5 would fill in for a missing source without a word
        numbers, packing = np.asarray(dataset[()]), Packing.of(dataset)
        return packing.unpacked(numbers) if packing else numbers

    def walk(node: Any, name: str, ancestors: tuple[Any, ...]) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            unit = _attribute_text(node.attrs.get("unit", node.attrs.get("units", "")))
            stream = partial(StoredArray.in_hdf5, path, name, node)
            entries[name] = Entry(node.shape, node.dtype, partial(load, node), stream, unit)
            if from_matlab:
                if entry := matlab_entry(node, entries.pop(name)):
                    entries[name] = entry
                return
            for field in node.dtype.names or ():
                kind = node.dtype[field]
                entries[f"{name}/{field}"] = Entry(
                    node.shape + kind.shape, kind.base, partial(node.__getitem__, field)
                )
        for key in node.attrs:
            with contextlib.suppress(OSError, TypeError):
                if not key.startswith("MATLAB_"):
                    entries.setdefault(f"{name}/{key}".lstrip("/"), in_memory(node.attrs[key]))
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
