"""Two-dimensional arrays that stay on disk, and are read a few rows at a time."""

from pathlib import Path
from typing import Any

import attrs
import h5py
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.data.formats.errors import FileError
from haloscope.data.formats.file_changes import check_unchanged, file_state
from haloscope.data.formats.native import hdf5


def map_npy(path: Path) -> Any:
    """Return a ``.npy`` file as a memory-mapped array. Nothing is loaded or unpickled."""
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError, OverflowError) as error:
        raise FileError(path, f"not a .npy array of numbers, or truncated: {error}") from None


def read_rows(array: Any, rows: Array, bins: slice, *, transposed: bool = False) -> Array:
    """Return some rows of an array that, like an h5py dataset, is fast only when sliced."""
    ordered, inverse = np.unique(rows, return_inverse=True)
    stretches = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    spans = [slice(int(stretch[0]), int(stretch[-1]) + 1) for stretch in stretches]
    parts = [
        np.asarray(array[bins, s]).T if transposed else np.asarray(array[s, bins]) for s in spans
    ]
    return np.asarray(np.concatenate(parts)[inverse])


@attrs.frozen
class Packing:
    """How a dataset's numbers stand for its values, by the CF conventions that netCDF uses."""

    scale: float
    offset: float
    missing: tuple[float, ...]

    @classmethod
    def of(cls, dataset: h5py.Dataset) -> "Packing | None":
        """Return the packing that a dataset's attributes state, if they state any."""
        names = ("scale_factor", "add_offset", "_FillValue", "missing_value")
        if dataset.dtype.kind not in "fiu" or not any(name in dataset.attrs for name in names):
            return None
        scale, offset, *missing = (np.ravel(dataset.attrs.get(name, ())) for name in names)
        absent = tuple(float(value) for values in missing for value in values)
        return cls(float(next(iter(scale), 1)), float(next(iter(offset), 0)), absent)

    def unpacked(self, numbers: Array) -> Array:
        """Return the values, with NaN for any that are missing."""
        values = numbers.astype(float) * self.scale + self.offset
        return np.where(np.isin(numbers, self.missing), np.nan, values)


def source_files(dataset: h5py.Dataset) -> list[Path]:
    """Return the other files that hold a dataset's values, found where HDF5 looks for them."""
    folder = Path(dataset.file.filename).absolute().parent
    files = [folder / source[0] for source in dataset.external or ()]
    for name in (
        {s.file_name for s in dataset.virtual_sources()} - {"."} if dataset.is_virtual else ()
    ):
        # A source that was moved is looked for under its base name, beside the dataset.
        places = (folder / name, folder / Path(name).name)
        if not (found := [place for place in places if place.is_file()]):
            raise FileError(
                folder / name, f"no such file, and {dataset.name!r} takes values from it"
            )
        files.append(found[0])
    return files


@attrs.frozen(eq=False)
class StoredArray:
    """An array in a file that is opened afresh for each read, and must not change meanwhile.

    If its rows are contiguous from byte `offset`, they are read without HDF5, whose lock
    would let only one thread read at a time. Otherwise it is the HDF5 dataset `name`.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int | None
    name: str = ""
    transposed: bool = False
    states: tuple[tuple[Path, tuple[int, ...]], ...] = ()
    packing: Packing | None = None

    @classmethod
    def in_hdf5(cls, path: Path, name: str, dataset: h5py.Dataset) -> "StoredArray":
        """Return the dataset `name` of a file, which may be a link into another."""
        hdf5.check_filters(dataset)
        path, holder = path.absolute(), Path(dataset.file.filename).absolute()
        settings = dataset.id.get_create_plist()
        contiguous = (
            holder.samefile(path)
            and settings.get_layout() == h5py.h5d.CONTIGUOUS
            and not settings.get_external_count()
            and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
            and dataset.id.get_storage_size() == dataset.nbytes > 0
        )
        files = {path, holder, *source_files(dataset)}
        return cls(
            path=path,
            shape=dataset.shape,
            dtype=dataset.dtype,
            offset=dataset.id.get_offset() if contiguous else None,
            name=name,
            states=tuple((file, file_state(file)) for file in sorted(files)),
            packing=Packing.of(dataset),
        )

    @classmethod
    def at_offset(
        cls, path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int
    ) -> "StoredArray":
        """Return the contiguous array that starts at byte `offset` of a file."""
        path = path.absolute()
        return cls(path, shape, dtype, offset, states=((path, file_state(path)),))

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that hold it."""
        return tuple(path for path, _ in self.states)

    def transpose(self) -> "StoredArray":
        """Return the array with its two axes exchanged."""
        return attrs.evolve(self, shape=self.shape[::-1], transposed=not self.transposed)

    def __getitem__(self, key: tuple[Array, slice]) -> Array:
        numbers = self._numbers(*key)
        return self.packing.unpacked(numbers) if self.packing else numbers

    def _numbers(self, rows: Array, bins: slice) -> Array:
        for path, state in self.states:
            check_unchanged(path, state)
        if self.offset is None:
            with hdf5.open_file(self.path) as file:
                try:
                    hdf5.check_filters(file[self.name])
                    return read_rows(file[self.name], rows, bins, transposed=self.transposed)
                except OSError as error:
                    raise FileError(self.path, f"{self.name!r} is damaged: {error}") from None
        first, stop, _ = bins.indices(self.shape[1])
        if not self.transposed:
            return self._read(rows, first, stop, self.shape[1])
        # Each bin is a stored row, from which the span that holds these spectra is read.
        groups = np.split(np.sort(rows), np.flatnonzero(np.diff(np.sort(rows)) > len(rows)) + 1)
        parts = []
        for group in groups:
            block = self._read(np.arange(first, stop), group[0], group[-1] + 1, self.shape[0])
            parts.append(block.T[group - group[0]])
        return np.asarray(np.concatenate(parts)[np.argsort(np.argsort(rows))])

    def _read(self, rows: Array, first: int, stop: int, width: int) -> Array:
        values = np.empty((len(rows), stop - first), self.dtype)
        starts = (self.offset or 0) + (rows.astype(np.int64) * width + first) * self.dtype.itemsize
        # Reading in the file's order saves most seeks, at each of which threads change turns.
        order, at, buffers = np.argsort(starts), 0, values.view(np.uint8)
        with self.path.open("rb", buffering=0) as raw:
            for row, start in zip(order.tolist(), starts[order].tolist(), strict=True):
                if start != at:
                    raw.seek(start)
                at = start + buffers.shape[1]
                if raw.readinto(buffers[row]) != buffers.shape[1]:
                    raise FileError(self.path, "the file is truncated")
        return values
