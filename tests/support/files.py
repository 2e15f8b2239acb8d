"""Writing a table in each dialect and container that a laboratory might keep it in."""

import contextlib

import h5py
import numpy as np
import openpyxl
import scipy.io

import haloscope as hs

NOON = 1719835200.0  # 2024-07-01 12:00 UTC
COUNT, BINS = 6, 256
STARTS = NOON + 600 * np.arange(COUNT)
TUNINGS = 4.2e9 + 2e4 * np.arange(COUNT)
AXES = TUNINGS[:, None] + 100.0 * np.arange(-BINS // 2, BINS // 2)
POWER = 1 + np.random.default_rng(0).standard_normal(AXES.shape) / 245
ARRAYS = {"p": POWER, "f": AXES, "fc": TUNINGS}
DETECTOR = {"experiment": "generic", "detector": {"magnetic_field": "8 T", "volume": "1 L"}}


def as_text(separator, encoding="utf-8", newline="\n", comma=False, index=False, title=""):
    def write(path, columns):
        rows = [list(columns), *np.column_stack(list(columns.values())).tolist()]
        rows = [[str(cell).replace(".", "," if comma else ".") for cell in row] for row in rows]
        if index:
            rows = [[str(i - 1) if i else "", *row] for i, row in enumerate(rows)]
        path = path.with_suffix(".csv")
        path.write_text(title + "\n".join(map(separator.join, rows)), encoding, newline=newline)
        return path

    return write


def as_workbook(path, columns):
    book = openpyxl.Workbook()
    for row in [list(columns), *np.column_stack(list(columns.values())).tolist()]:
        book.active.append(row)
    book.save(path := path.with_suffix(".xlsx"))
    return path


def as_hdf5(path, columns):
    with h5py.File(path := path.with_suffix(".h5"), "w") as file:
        for label, values in columns.items():
            name, _, unit = label.rstrip("]").partition(" [")
            file[f"table/{name}"] = values
            file[f"table/{name}"].attrs.update({"units": unit} if unit else {})
    return path


def as_npz(path, columns):
    np.savez(path := path.with_suffix(".npz"), **columns)
    return path


def as_matlab(path, columns):
    scipy.io.savemat(path := path.with_suffix(".mat"), columns)
    return path


@contextlib.contextmanager
def matlab_73(path):
    """Yield an HDF5 file that will begin with MATLAB's header."""
    with h5py.File(path, "w", userblock_size=512) as file:
        yield file
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def as_matlab_73(path, columns):
    with matlab_73(path := path.with_suffix(".mat")) as file:
        file.update({label: np.atleast_2d(values) for label, values in columns.items()})
    return path


WRITERS = {
    "commas": as_text(","),
    "pandas": as_text(",", index=True),
    "tabs in UTF-16": as_text("\t", "utf-16", "\r\n"),
    "decimal commas": as_text(";", "cp1252", "\r\n", comma=True),
    "spaces and a title": as_text("  ", title="Cool-down 7\n# by the night shift\n"),
    "xlsx": as_workbook,
    "HDF5": as_hdf5,
    "npz": as_npz,
    "MATLAB": as_matlab,
    "MATLAB 7.3": as_matlab_73,
}


def array_spec(prefix="", log=None, reader=None, **columns):
    """Return a spec that reads `ARRAYS`."""
    columns = {"cavity_frequency": f"{prefix}fc [Hz]"} | columns
    names = {"name": "arrays", "power": f"{prefix}p", "frequency": f"{prefix}f [Hz]"}
    return DETECTOR | {"reader": names | {"columns": columns} | (reader or {}), "log": log or {}}


def power_of(run):
    return np.asarray(run.power[np.arange(len(run)), slice(0, run.bins)])


def joined(folder, *files, times=STARTS, **log):
    """Return a run with the columns of some side logs."""
    np.savez(folder / "spectra.npz", **ARRAYS, t=times)
    spec = array_spec(log={"files": [str(file) for file in files], **log}, time="t")
    return hs.read_run(hs.load_spec(spec), folder / "spectra.npz")
