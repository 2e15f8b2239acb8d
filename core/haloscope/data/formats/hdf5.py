"""What run files and result files share: a format name, a version, and typed contents."""

import json
import types
import typing
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs
import h5py
import numpy as np
from astropy.units import Quantity

from haloscope.basics.errors import HaloscopeError, InputError


def stamp(file: h5py.File, kind: str, version: int) -> None:
    """Mark a new file with its format."""
    file.attrs["format"], file.attrs["format_version"] = f"haloscope-{kind}", version


def format_of(path: Path) -> str:
    """Return ``"run"`` or ``"result"`` for one of our files, and an empty string for others."""
    if not (path.is_file() and h5py.is_hdf5(path)):
        return ""
    with _open(path) as file:
        return _kind(file)


@contextmanager
def open_stamped(path: Path, kind: str, newest: int) -> Iterator[h5py.File]:
    """Open a file of a format that this release reads; damage becomes an `InputError`."""
    with _open(path) as file:
        if (found := _kind(file)) != kind:
            what = f"a haloscope {found} file" if found else "an HDF5 file of another kind"
            raise InputError(f"{path}: this is {what}, not a {kind} file")
        version = file.attrs.get("format_version")
        if version not in range(1, newest + 1):
            raise InputError(
                f"{path}: {kind} format version {version}, but this haloscope reads only up to "
                f"version {newest}; upgrade it"
            )
        try:
            yield file
        except HaloscopeError as error:
            raise InputError(f"{path}: {error}") from None
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"{path}: this {kind} file is damaged or incomplete: {error}"
            ) from None


def store(group: h5py.Group, name: str, value: Any) -> None:
    """Write arrays as datasets, attrs objects as groups, and anything else as JSON text."""
    if isinstance(value, np.ndarray):
        dataset = group.create_dataset(name, data=np.asarray(value))
        if isinstance(value, Quantity):
            dataset.attrs["unit"] = str(value.unit)
    elif (parts := _parts(value)) is not None:
        inner = group.create_group(name, track_order=True)
        for key, item in parts.items():
            store(inner, key, item)
    else:
        group.create_dataset(name, data=json.dumps(value, default=_plain))


def restore(node: h5py.Group | h5py.Dataset, hint: Any) -> Any:
    """Read what `store` wrote, as the type `hint`."""
    if typing.get_origin(hint) in (types.UnionType, typing.Union):
        hint = typing.get_args(hint)[0]
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if isinstance(node, h5py.Dataset):
        if h5py.check_string_dtype(node.dtype):
            value = json.loads(node[()])
            return tuple(value) if origin is tuple and value is not None else value
        return Quantity(node[()], node.attrs["unit"]) if "unit" in node.attrs else node[()]
    if origin is tuple:
        return tuple(restore(node[str(i)], arguments[0]) for i in range(len(node)))
    if origin is not None:
        return {key: restore(item, arguments[1]) for key, item in node.items()}
    hints = typing.get_type_hints(hint)
    return hint(**{key: restore(item, hints[key]) for key, item in node.items()})


def _parts(value: Any) -> Mapping[str, Any] | None:
    if attrs.has(type(value)):
        return attrs.asdict(value, recurse=False)
    if isinstance(value, tuple) and value and attrs.has(type(value[0])):
        return {str(i): item for i, item in enumerate(value)}
    if isinstance(value, Mapping) and any(isinstance(v, np.ndarray) for v in value.values()):
        return value
    return None


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"cannot store {value!r}")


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
