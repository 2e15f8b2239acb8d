"""The result file, result.h5."""

from pathlib import Path

import h5py

from haloscope.data.formats import hdf5, records
from haloscope.results.result import Result


def write_result_file(result: Result, path: Path) -> None:
    """Write every stage, under the names that the schema gives."""
    with h5py.File(path, "w") as file:
        hdf5.stamp(file, "result")
        file.attrs["simulated"] = result.provenance["simulated"]
        for name, value in records.entries(result).items():
            records.store(file, name, value)


def read_result(path: str | Path) -> Result:
    """Read a result.h5, or the one in an output folder."""
    path = Path(path)
    with hdf5.open_stamped(path / "result.h5" if path.is_dir() else path, "result") as file:
        result: Result = records.build(records.load(file, "result"), Result)
        return result


def as_result(result: Result | str | Path) -> Result:
    """Return a result, read from its file or folder if need be."""
    return result if isinstance(result, Result) else read_result(result)
