"""ROOT files, read by uproot."""

import contextlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.formats.arrays.entry import Entry, in_memory
from haloscope.data.formats.errors import FileError
from haloscope.data.formats.file_changes import check_unchanged, file_state
from haloscope.data.power_sources import Rows

# This many entries of a branch are read to learn its shape and type.
_PROBE_ENTRIES = 64


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # uproot and its decompressors raise many kinds
        cause = " ".join(str(error).split())[:200]
        raise FileError(
            path, f"it is damaged, or a branch's entries differ in length: {cause}"
        ) from None


@attrs.frozen(eq=False)
class _Branch:
    """A branch of a ROOT tree that has an array for each entry, read by slices."""

    path: Path
    name: str
    shape: tuple[int, ...]
    state: tuple[int, ...]

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        import uproot

        start, stop, _ = key[0].indices(self.shape[0])
        check_unchanged(self.path, self.state)
        with _reporting_damage(self.path), uproot.open(self.path) as file:
            values = _read_branch(file[self.name], start, stop)
            if values.shape[1:] != self.shape[1:]:
                raise ValueError(f"entry {start} of {self.name!r} has {values.shape[1]} values")
        return values[:, key[1]]


def _read_branch(branch: Any, start: int = 0, stop: int | None = None) -> Array:
    # ROOT's own arrays may differ in length from entry to entry, and numpy's may not.
    return np.asarray(branch.array(entry_start=start, entry_stop=stop).to_numpy())


@contextlib.contextmanager
def open_root(path: Path) -> Iterator[dict[str, Entry]]:
    """Yield the histograms, and the branches of trees under the names ``tree/branch``.

    A histogram's bin centres are ``name/x`` and ``name/y``.
    """
    try:
        import uproot
    except ImportError:
        raise FileError(path, 'a ROOT file needs uproot; pip install ".[root]"') from None
    entries, state = {}, file_state(path)
    with _reporting_damage(path), uproot.open(path) as file:
        for name, kind in file.classnames(cycle=False).items():
            if kind.startswith(("TH1", "TH2")):
                entries[name] = in_memory(file[name].values())
                entries |= {
                    f"{name}/{letter}": in_memory(axis.centers())
                    for letter, axis in zip("xy", file[name].axes, strict=False)
                }
            if kind not in ("TTree", "ROOT::RNTuple"):
                continue
            for key in file[name].keys():  # noqa: SIM118 - a tree iterates over its branches
                branch = file[name][key]
                with contextlib.suppress(ValueError, TypeError, NotImplementedError):
                    head = _read_branch(branch, 0, _PROBE_ENTRIES)
                    shape = (int(file[name].num_entries), *head.shape[1:])
                    stream = partial(Rows, _Branch(path.absolute(), f"{name}/{key}", shape, state))
                    entries[f"{name}/{key}"] = Entry(
                        shape, head.dtype, partial(_read_branch, branch), stream
                    )
        yield entries
