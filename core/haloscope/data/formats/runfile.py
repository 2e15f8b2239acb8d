"""The native run file."""

from pathlib import Path

import attrs
import h5py
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.executor import Executor
from haloscope.data.formats import hdf5, records
from haloscope.data.formats.atomic import staged_file
from haloscope.data.hashes import input_hashes
from haloscope.data.run import Origin, Run, check_spectrum_size


@attrs.frozen(eq=False)
class _StoredPower:
    """The dataset ``power`` of a run file, opened afresh for each read.

    If it is contiguous it starts at byte `offset`, and is read without HDF5, whose lock would
    let only one thread read at a time.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int | None

    def __getitem__(self, key: tuple[Array, slice]) -> Array:
        rows, bins = key
        if self.offset is None:
            ordered, back = np.unique(rows, return_inverse=True)
            with hdf5.open_stamped(self.path, "run") as file:
                return np.asarray(file["power"][ordered, bins][back])
        first, stop, _ = bins.indices(self.shape[1])
        power = np.empty((len(rows), stop - first), self.dtype)
        places = self.offset + (rows.astype(np.int64) * self.shape[1] + first) * self.dtype.itemsize
        with self.path.open("rb", buffering=0) as raw:
            for row, place in zip(power, places.tolist(), strict=True):
                raw.seek(place)
                if raw.readinto(row.data) != row.nbytes:
                    raise InputError(f"{self.path}: the file was truncated while it was being read")
        return power


def write_run(run: Run, path: str | Path, *, executor: Executor | None = None) -> None:
    """Write a run to a native run file, a batch at a time, and all or nothing."""
    path, executor = Path(path), executor or Executor()
    if path.exists() and any(path.samefile(file) for file in run.origin.files):
        raise InputError(f"{path}: this is an input file, and is not to be overwritten")
    stored = records.entries(run)
    stored["origin"] = records.entries(attrs.evolve(run.origin, inputs=input_hashes(run.origin)))
    del stored["power"]
    size = executor.batch_size or max(1, 2**20 // run.bins)
    batches = np.split(np.arange(len(run)), range(size, len(run), size))
    with staged_file(path) as temporary, h5py.File(temporary, "w") as file:
        hdf5.stamp(file, "run")
        file.attrs["simulated"] = run.origin.simulated
        for name, value in stored.items():
            if value is run.raw and not value:
                file.create_group(name)
            else:
                records.store(file, name, value)
        for rows, power in zip(batches, executor.map("Writing", _read, run, batches), strict=True):
            if "power" not in file:
                file.create_dataset("power", (len(run), run.bins), power.dtype)
            file["power"][rows[0] : rows[-1] + 1] = power


def open_run(path: Path) -> Run:
    """Open a native run file. Its spectra stay on disk until they are read."""
    with hdf5.open_stamped(path, "run") as file:
        # A lab may keep entries of its own in a run file, so only the schema's are read.
        stored = records.load(file, "run", unread="power", known="Run")
        stored = records.fields(stored, "Run")
        power = stored["power"]
        if power.ndim != 2 or power.dtype.kind not in "fiu":
            raise InputError("the dataset 'power' must be real numbers, of shape (spectra, bins)")
        check_spectrum_size(power.shape[1], "the dataset 'power'")
        origin = records.build(stored.get("origin", {}), Origin)
        return Run(
            power=_StoredPower(path.absolute(), power.shape, power.dtype, power.id.get_offset()),
            step=stored["step"],
            log=stored["log"],
            raw=stored.get("raw", {}),
            origin=attrs.evolve(origin, name=path.name, files=(path,)),
        )


def _read(run: Run, rows: Array) -> Array:
    return np.asarray(run.power[rows, slice(0, run.bins)])
