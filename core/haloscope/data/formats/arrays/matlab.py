"""MATLAB files. An array has the shape that MATLAB shows, and a struct's field is struct/field.

A cell array, or one field of a struct array, becomes an array with a row for each element.
"""

import contextlib
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.data.formats.arrays.entry import Entry, in_memory

# The types of element, the classes of array that hold no other, and a flag, in MAT-file level 5.
_ARRAY, _COMPRESSED, _TYPES = 14, 15, {*range(1, 8), 9, *range(12, 19)}
_PLAIN_CLASSES, _COMPLEX = range(4, 16), 0x800


@contextlib.contextmanager
def open_mat(path: Path) -> Iterator[dict[str, Entry]]:
    """Yield the variables of a MATLAB file before version 7.3, which must be read whole."""
    from scipy.io import loadmat

    def flatten(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            value = {key: [item[key] for item in value] for key in value[0]}
        if isinstance(value, dict):
            for key, item in value.items():
                if not key.startswith("__"):
                    yield from flatten(f"{name}/{key}".lstrip("/"), item)
        else:
            with contextlib.suppress(ValueError):  # cells of unequal sizes
                yield name, in_memory(_stacked(value))

    try:
        _check_file(path.read_bytes())
        contents = loadmat(path, simplify_cells=True)
    except Exception as error:  # the parser has no one error type of its own
        raise ValueError(error) from None
    yield dict(flatten("", contents))


def _check_file(content: bytes) -> None:
    """Refuse a file whose structure is damaged, on which scipy's parser would crash Python."""
    order = "<" if content[126:128] == b"IM" else ">"

    def elements(data: memoryview) -> Iterator[tuple[int, memoryview]]:
        while len(data):
            kind, size = struct.unpack(f"{order}II", data[:8])
            # A small element has its size and its data within the tag's eight bytes.
            kind, size, start = (kind & 0xFFFF, kind >> 16, 4) if kind >> 16 else (kind, size, 8)
            if kind not in _TYPES or start + size > len(data):
                raise ValueError("an element has an unknown type, or overruns its array")
            yield kind, data[start : start + size]
            data = data[start + size + (0 if kind == _COMPRESSED else -(start + size) % 8) :]

    def check(kind: int, data: memoryview) -> None:
        if kind == _COMPRESSED:
            zlib.decompress(data)  # this tests the checksum
        elif kind == _ARRAY and (parts := list(elements(data))):
            (flags,) = struct.unpack(f"{order}I", parts[0][1][:4])
            values = [own for own, _ in parts[3:] if own not in (_ARRAY, _COMPRESSED)]
            if flags & 0xFF in _PLAIN_CLASSES and len(values) < 1 + bool(flags & _COMPLEX):
                raise ValueError("an array has no values")
            for part in parts:
                check(*part)

    for element in elements(memoryview(content)[128:]):
        check(*element)


def _stacked(value: Any) -> Any:
    is_cell = isinstance(value, np.ndarray) and value.dtype == object and value.size
    return np.array([np.squeeze(item) for item in value.ravel()]) if is_cell else value


def matlab_entry(dataset: h5py.Dataset, stored: Entry) -> Entry | None:
    """Return a dataset of a version 7.3 file, given it as `stored`; None for unequal cells.

    Such a file is HDF5, with the axes of every array reversed.
    """
    if dataset.dtype == h5py.ref_dtype or dataset.dtype.names or _is_text(dataset):
        try:
            return in_memory(_value(dataset))
        except (ValueError, TypeError):
            return None
    stream = stored.stream
    transposed = stream and (lambda: stream().transpose())
    return Entry(stored.shape[::-1], stored.dtype, lambda: stored.load().T, transposed, stored.unit)


def _is_text(dataset: h5py.Dataset) -> bool:
    return bool(dataset.attrs.get("MATLAB_class") in (b"char", "char"))


def _value(dataset: h5py.Dataset) -> Array:
    values = np.asarray(dataset[()]).T
    if dataset.dtype == h5py.ref_dtype:
        return np.array([_value(dataset.file[link]).squeeze() for link in values.ravel("F")])
    if _is_text(dataset):
        return np.array(["".join(map(chr, row)).strip() for row in np.atleast_2d(values).tolist()])
    return np.asarray(values["real"] + 1j * values["imag"]) if dataset.dtype.names else values
