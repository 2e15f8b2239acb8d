"""HDF5, MATLAB and ROOT files by their own specifications, and inputs that are never lost."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import tomli_w
import uproot

import haloscope as hs
from files import ARRAYS, AXES, COUNT, POWER, TUNINGS, array_spec, matlab_73, power_of

CONSTANTS = {"loaded_q": 9000, "coupling": 2, "form_factor": 0.5, "integration_time": "600 s"}


def read(path, prefix="", **keys):
    return hs.read_run(hs.load_spec(array_spec(prefix, **keys)), path)


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


def write_root(path, **arrays):
    with uproot.recreate(path) as file:
        file.mktree(
            "t", {name: (values.dtype, values.shape[1:]) for name, values in arrays.items()}
        )
        file["t"].extend(arrays)
    return path


def test_packed_hdf5_values_are_unpacked(tmp_path):
    packed = np.rint((POWER - 1) / 1e-6).astype("i2")
    packed[2, 5] = -32768
    path = write_hdf5(tmp_path / "a.h5", **ARRAYS | {"p": packed, "T": np.full(COUNT, 25, "u1")})
    with h5py.File(path, "a") as file:
        file["p"].attrs.update(scale_factor=1e-6, add_offset=1.0, _FillValue=-32768)
        file["T"].attrs.update(scale_factor=20.0, add_offset=100.0, units="mK")
    run = read(path, system_temperature="T")
    assert power_of(run) == pytest.approx(
        np.where(packed < -32767, np.nan, POWER), 1e-6, nan_ok=True
    )
    assert run.log["system_temperature"].to_value("K") == pytest.approx(0.6)


def test_a_file_that_its_swmr_writer_never_closed_is_read(tmp_path):
    path = write_hdf5(tmp_path / "closed.h5", **ARRAYS)
    script = (
        "import h5py, os, sys; old, new = h5py.File(sys.argv[1]), h5py.File(sys.argv[2], 'w', "
        "libver='latest'); new.update({k: v[()] for k, v in old.items()}); new.swmr_mode = True; "
        "new.flush(); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, path, tmp_path / "open.h5"], check=True)
    assert np.array_equal(power_of(read(tmp_path / "open.h5")), POWER)


def test_a_virtual_dataset_moves_with_its_source_and_is_refused_without(tmp_path):
    (old := tmp_path / "old").mkdir()
    layout = h5py.VirtualLayout(POWER.shape, float)
    layout[:] = h5py.VirtualSource(str(write_hdf5(old / "part.h5", p=POWER)), "p", POWER.shape)
    with h5py.File(write_hdf5(old / "a.h5", f=AXES, fc=TUNINGS), "a") as file:
        file.create_virtual_dataset("p", layout)
    new = old.rename(tmp_path / "new")
    assert np.array_equal(power_of(read(new / "a.h5")), POWER)
    (new / "part.h5").unlink()
    with pytest.raises(hs.InputError, match=r"part\.h5"):
        power_of(read(new / "a.h5"))


def test_matlab_cells_and_struct_arrays_hold_a_spectrum_each(tmp_path):
    cells = np.array([*POWER, None], object)[:-1]
    scipy.io.savemat(tmp_path / "cells.mat", ARRAYS | {"p": cells})
    with matlab_73(tmp_path / "struct.mat") as file:
        for name, values in ARRAYS.items():
            file.update({f"#refs#/{name}{i}": np.atleast_2d(v).T for i, v in enumerate(values)})
            links = [[file[f"#refs#/{name}{i}"].ref] for i in range(COUNT)]
            file[f"s/{name}"] = np.array(links, h5py.ref_dtype)
    assert np.array_equal(power_of(read(tmp_path / "cells.mat")), POWER)
    assert np.array_equal(power_of(read(tmp_path / "struct.mat", "s.")), POWER)


def test_rows_in_matlab_73_are_the_rows_that_matlab_shows(tmp_path):
    with matlab_73(tmp_path / "a.mat") as file:
        file.update({name: np.atleast_2d(values).T for name, values in ARRAYS.items()})
    assert np.array_equal(power_of(read(tmp_path / "a.mat", reader={"spectra_in": "rows"})), POWER)


def test_a_damaged_root_file_is_read_or_refused_by_its_name(tmp_path):
    path, random, refused = write_root(tmp_path / "a.root", **ARRAYS), np.random.default_rng(0), 0
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for trial in range(12):
        content = whole[: random.integers(len(whole)) if trial % 2 else None].copy()
        content[random.integers(len(content), size=20)] = 255
        path.write_bytes(content.tobytes())
        try:
            power_of(read(path, "t/"))
        except hs.InputError as error:
            assert "a.root" in str(error)
            refused += 1
    assert refused >= 6


@pytest.mark.parametrize(
    ("write", "name", "prefix"), [(write_root, "a.root", "t/"), (write_hdf5, "a.h5", "")]
)
def test_a_file_that_is_replaced_while_in_use_is_noticed(write, name, prefix, tmp_path):
    run = read(write(tmp_path / name, **ARRAYS), prefix)
    write(tmp_path / "new", **ARRAYS | {"p": 2 * POWER}).replace(tmp_path / name)
    with pytest.raises(hs.InputError, match="changed or replaced"):
        hs.write_run(run, tmp_path / "run.h5")


def test_no_command_writes_over_its_input(tmp_path, cli):
    spec, log = tmp_path / "s.toml", {"constants": CONSTANTS | {"system_temperature": "1 K"}}
    spec.write_text(tomli_w.dumps(array_spec(log=log)))
    (data := tmp_path / "data").mkdir()
    before = write_hdf5(data / "result.h5", **ARRAYS).read_bytes()
    for command in (
        ("run", spec, data / "result.h5", "--out", data, "--no-report"),
        ("run", spec, data, "--out", data, "--no-report"),
        ("import", spec, data, "--out", data / "result.h5"),
        ("import", spec, data, "--out", spec),
    ):
        assert "is an input file" in cli(*command, status=2)
    assert (data / "result.h5").read_bytes() == before
    (data / "result.h5").rename(data / "a.h5")
    for _ in range(2):
        assert "6 of 6" in cli("run", spec, data, "--out", data, "--no-report")
