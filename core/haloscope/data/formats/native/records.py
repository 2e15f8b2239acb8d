"""Storing frozen objects in HDF5 under the schema's names, and reading them back."""

import json
import types
import typing
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import h5py
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.formats.native import migrations, schema
from haloscope.data.formats.native.hdf5 import check_filters
from haloscope.data.formats.native.migrations import Tree

# An array of over this many values is compressed if this fraction of them repeat.
_LARGE, _MOSTLY_EMPTY = 2**20, 0.9


def entries(record: Any) -> Tree:
    """Return an object's values by their stored names."""
    names = schema.RECORDS[type(record).__name__]
    held = {field.alias: field.name for field in attrs.fields(type(record))}
    return {stored: getattr(record, held.get(name, name)) for stored, name in names.items()}


def store(group: h5py.Group, name: str, value: Any) -> None:
    """Write arrays as datasets, records as groups, and anything else as JSON text."""
    if isinstance(value, np.ndarray):
        dataset = group.create_dataset(name, data=np.asarray(value), **_packing(value))
        if isinstance(value, Quantity):
            dataset.attrs["unit"] = str(value.unit)
    elif (parts := _parts(value)) is not None:
        inner = group.create_group(name, track_order=True)
        for key, item in parts.items():
            store(inner, key, item)
    else:
        group.create_dataset(name, data=json.dumps(value, default=_plain))


def load(file: h5py.File, kind: str, *, unread: str = "", known: str = "") -> Tree:
    """Return a file's contents at the newest version.

    The entry `unread` stays on disk. With `known`, only that record's entries are taken.
    """
    names = [name for name in file if not known or name in schema.RECORDS[known]]
    names = [n for n in names if not isinstance(file.get(n, getlink=True), h5py.SoftLink)]
    tree = {name: file[name] if name == unread else _read(file[name]) for name in names}
    return migrations.migrate(tree, kind, int(file.attrs["format_version"]), schema.VERSIONS[kind])


def fields(tree: Tree, record: str) -> Tree:
    """Return a record's entries by their fields' names, or refuse one that is not in the schema."""
    names = schema.RECORDS[record]
    for stored in tree.keys() - names.keys():
        raise InputError(
            f"it holds {stored!r}, which this release does not know; upgrade haloscope"
        )
    return {names[stored]: value for stored, value in tree.items()}


def build(value: Any, hint: Any) -> Any:
    """Return loaded contents as the type `hint`. A field that the file lacks takes its default."""
    if value is None:
        return None
    if typing.get_origin(hint) in (types.UnionType, typing.Union):
        hint = typing.get_args(hint)[0]
    if typing.get_origin(hint) is tuple or _is_list_of_records(hint):
        items = [value[str(i)] for i in range(len(value))] if isinstance(value, dict) else value
        return tuple(build(item, typing.get_args(hint)[0]) for item in items)
    if attrs.has(hint) and not issubclass(hint, dict):
        hints, found = typing.get_type_hints(hint), fields(value, hint.__name__)
        hints |= {field.alias: hints[field.name] for field in attrs.fields(hint)}
        return hint(**{name: build(item, hints[name]) for name, item in found.items()})
    return value


def _packing(values: Array) -> dict[str, Any]:
    """Return the options that compress a large array if most of it is a gap, and otherwise none."""
    some = np.asarray(values).flat[:: max(values.size // 1000, 1)]
    empty = values.size > _LARGE and np.mean(some[1:] == some[:-1]) > _MOSTLY_EMPTY
    return {"compression": "gzip", "compression_opts": 1} if empty else {}


def _is_list_of_records(hint: Any) -> bool:
    return typing.get_origin(hint) is Sequence and attrs.has(typing.get_args(hint)[0])


def _read(node: h5py.Group | h5py.Dataset) -> Any:
    if isinstance(node, h5py.Group):
        return {name: _read(item) for name, item in node.items()}
    check_filters(node)
    if h5py.check_string_dtype(node.dtype):
        return json.loads(node[()])
    return Quantity(node[()], node.attrs["unit"]) if "unit" in node.attrs else node[()]


def _parts(value: Any) -> Mapping[str, Any] | None:
    if attrs.has(type(value)) and not isinstance(value, dict):
        return entries(value)
    if isinstance(value, tuple | list) and value and attrs.has(type(value[0])):
        return {str(i): item for i, item in enumerate(value)}
    return value if isinstance(value, Mapping) and _holds_arrays(value) else None


def _holds_arrays(value: Any) -> bool:
    inside = isinstance(value, Mapping) and any(map(_holds_arrays, value.values()))
    return inside or isinstance(value, np.ndarray)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"cannot store {value!r}")
