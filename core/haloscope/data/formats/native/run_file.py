"""The native run file."""

from pathlib import Path

import attrs
import h5py
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.basics.progress import working
from haloscope.data.formats.arrays.on_disk import StoredArray
from haloscope.data.formats.atomic import refuse_overwrite, staged_file
from haloscope.data.formats.native import hdf5, records
from haloscope.data.frequency_axis import check_spectrum_size
from haloscope.data.hashes import input_hashes
from haloscope.data.run import Origin, Run


@working("Writing")
def write_run(run: Run, path: str | Path, *, executor: Executor | None = None) -> None:
    """Write a run to a native run file, a batch at a time, and all or nothing.

    Parameters
    ----------
    run
        The spectra and their log.
    path
        The HDF5 file to write.
    executor
        Where the work runs; by default, on this machine's cores.
    """
    path, executor = Path(path), executor or Executor()
    refuse_overwrite([path], run.origin.files)
    stored = records.entries(run)
    stored["origin"] = records.entries(attrs.evolve(run.origin, inputs=input_hashes(run.origin)))
    del stored["power"]
    size = executor.batch_size or max(1, 2**20 // run.bins)
    batches = np.split(np.arange(len(run)), range(size, len(run), size))
    columns = (*run.log.values(), *run.raw.values())
    needed = len(run) * _read_power(run, np.zeros(1, int)).nbytes + sum(c.nbytes for c in columns)
    with staged_file(path, needed) as temporary, h5py.File(temporary, "w") as file:
        hdf5.stamp(file, "run")
        file.attrs["simulated"] = run.origin.simulated
        for name, value in stored.items():
            if value is run.raw and not value:
                file.create_group(name)
            else:
                records.store(file, name, value)
        blocks = executor.map("Writing", _read_power, run, batches)
        for rows, power in zip(batches, blocks, strict=True):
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
        array = StoredArray.in_hdf5(path, "power", power)
        linked = [file for file in array.files if not file.samefile(path)]
        return Run(
            power=array,
            step=stored["step"],
            log=stored["log"],
            raw=stored.get("raw", {}),
            origin=attrs.evolve(origin, name=path.name, files=(path, *linked)),
        )


def _read_power(run: Run, rows: Array) -> Array:
    return np.asarray(run.power[rows, slice(0, run.bins)])
