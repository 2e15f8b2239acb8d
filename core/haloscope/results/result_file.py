"""The result file, result.h5."""

from pathlib import Path

import attrs
import h5py

from haloscope.data.formats.atomic import patient_file
from haloscope.data.formats.native import hdf5, records
from haloscope.framework.registry import Registry
from haloscope.pipeline.result import Result


def write_result_file(result: Result, path: Path) -> None:
    """Write every stage, under the names that the schema gives."""
    with patient_file(path) as target, h5py.File(target, "w") as file:
        hdf5.stamp(file, "result")
        file.attrs["simulated"] = result.provenance.simulated
        file.attrs["trusted"], file.attrs["distrust"] = result.trusted, " ".join(result.distrust)
        for name, value in records.entries(result).items():
            records.store(file, name, value)
        file["scan"] = h5py.SoftLink("/parts/0")


def read_result(path: str | Path, *, registry: Registry | None = None) -> Result:
    """Read a result.h5, or the one in an output folder.

    Parameters
    ----------
    path
        The file, or its folder.
    registry
        The plugins for further work on it, if they are not all installed.

    Examples
    --------
    Store the result of a short simulated run, and read it back.

    >>> import haloscope as hs
    >>> result = hs.analyse("haystac", hs.simulate("haystac", spectra=20))
    >>> summary = hs.write_result(result, "out", report=False)
    >>> stored = hs.read_result("out")
    >>> stored.provenance.name, f"{stored.live_time.to('h'):.0f}"
    ('simulated haystac run', '5 h')
    """
    path = Path(path)
    with hdf5.open_stamped(path / "result.h5" if path.is_dir() else path, "result") as file:
        result: Result = records.build(records.load(file, "result"), Result)
    return attrs.evolve(result, registry=registry)


def as_result(result: Result | str | Path, registry: Registry | None = None) -> Result:
    """Return a result, read from its file or folder if need be, with `registry` if one is given."""
    if not isinstance(result, Result):
        return read_result(result, registry=registry)
    return result if registry is None else attrs.evolve(result, registry=registry)
