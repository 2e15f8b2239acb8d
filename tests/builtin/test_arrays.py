"""One simulated run, in every container, with its logs beside it."""

import datetime as dt
import shutil
import tomllib

import astropy.units as u
import attrs
import h5py
import numpy as np
import pandas as pd
import pytest
import uproot
from astropy.table import QTable
from scipy.io import savemat

import bench
import haloscope as hs

RUN = bench.make_run(spectra=12, bins=6000, step=60e3)
HERTZ = RUN.log["first_frequency"].value[:, None] + 100.0 * np.arange(6000)
UNIX = 1.7e9 + 1000.0 * np.arange(12)
ARRAYS = {
    "psd": RUN.power,
    "freq": HERTZ / 1e6,
    "f0": RUN.log["cavity_frequency"].value / 1e9,
    "unix_time": UNIX,
}
CONSTANTS = {**bench.CAVITY, "system_temperature": "0.82 K", "integration_time": "900 s"}


def reader(group=""):
    columns = {"cavity_frequency": f"{group}f0 [GHz]", "time": f"{group}unix_time [s]"}
    return {
        "name": "arrays",
        "power": f"{group}psd",
        "frequency": f"{group}freq [MHz]",
        "columns": columns,
    }


def write(path, arrays):
    kind = path.name.split(".", 1)[1]
    transpose = {name: values.T for name, values in arrays.items()}
    if kind == "h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    elif kind == "v73.mat":
        with h5py.File(path, "w", userblock_size=512) as file:
            file.update({name: np.atleast_2d(v).T.copy() for name, v in arrays.items()})
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    elif kind == "root":
        with uproot.recreate(path) as file:
            file.mktree("run", {name: (v.dtype, v.shape[1:]) for name, v in arrays.items()}).extend(
                arrays
            )
    elif kind == "mat":
        savemat(path, {"run": arrays})
    else:
        (np.savez_compressed if "small" in kind else np.savez)(
            path, **(transpose if "turned" in kind else arrays)
        )
    return path


@pytest.fixture(scope="module")
def expected():
    return hs.analyse(bench.spec(), RUN).grand


def assert_same(result, expected):
    np.testing.assert_allclose(result.grand.excess, expected.excess, atol=2e-3)
    np.testing.assert_allclose(result.grand.snr, expected.snr, rtol=1e-4)


@pytest.mark.parametrize("kind", ["h5", "npz", "small.npz", "turned.npz", "mat", "v73.mat", "root"])
def test_every_container_gives_one_result(tmp_path, expected, kind):
    spec = bench.spec(reader=reader("run/" * (kind in ("mat", "root"))), log__constants=CONSTANTS)
    result = hs.analyse(spec, write(tmp_path / f"night.{kind}", ARRAYS))
    assert_same(result, expected)
    np.testing.assert_array_equal(result.scan.log["time"].value, UNIX)


def test_a_file_for_each_spectrum_with_attributes_and_decibels(tmp_path, expected):
    for row in range(12):
        with h5py.File(tmp_path / f"s{row:02}.h5", "w") as file:
            file[f"trace {row}"], file["freq"] = 10 * np.log10(RUN.power[row]), HERTZ[row] / 1e6
            file.attrs.update({name: ARRAYS[name][row] for name in ("f0", "unix_time")})
    spec = bench.spec(reader=reader() | {"power": "trace * [dBm]"}, log__constants=CONSTANTS)
    assert_same(hs.analyse(spec, tmp_path), expected)


def test_from_arrays_of_every_kind(tmp_path, expected):
    columns = {name: v for name, v in RUN.log.items() if name != "first_frequency"}
    frame = pd.DataFrame({f"{name} [{v.unit}]": v.value for name, v in columns.items()})
    frame["time"] = pd.to_datetime(UNIX, unit="s", utc=True)
    np.save(tmp_path / "p.npy", RUN.power)
    mapped = np.load(tmp_path / "p.npy", mmap_mode="r")
    with h5py.File(write(tmp_path / "a.h5", ARRAYS)) as file:
        for run in (
            hs.Run.from_arrays(HERTZ * u.Hz, RUN.power * u.W, **columns),
            hs.Run.from_arrays(HERTZ * u.Hz, file["psd"], QTable(columns)),
            hs.Run.from_arrays(HERTZ * u.Hz, mapped, **frame),
        ):
            assert_same(hs.analyse(bench.spec(), run), expected)
    assert run.power is mapped
    hs.write_run(run, tmp_path / "run.h5")
    np.testing.assert_array_equal(
        hs.read_run(bench.spec(), tmp_path / "run.h5").log["time"].value, UNIX
    )
    with pytest.raises(hs.InputError, match="frequency needs a unit"):
        hs.Run.from_arrays(HERTZ, RUN.power)


def test_a_square_array_is_not_guessed_at(tmp_path):
    path = write(tmp_path / "a.npz", {"psd": RUN.power[:, :12], "freq": HERTZ[0, :12] / 1e6})
    with pytest.raises(hs.InputError, match=r"a\.npz.*reader\.spectra_in"):
        hs.read_run(bench.spec(reader=reader() | {"columns": {}}), path)


WAYS = {
    "ISO": lambda t: dt.datetime.fromtimestamp(t, dt.timezone(dt.timedelta(hours=2))).isoformat(),
    "Unix": lambda t: f"{t:.0f}",
    "spreadsheet": lambda t: f"{t / 86400 + 25569:.9f}",
    "day first": lambda t: dt.datetime.fromtimestamp(t, dt.UTC).strftime("%d/%m/%Y %H:%M:%S"),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_side_log_is_interpolated_but_not_across_a_gap(tmp_path, way):
    moments = [t for t in UNIX[0] - 90 + 200.0 * np.arange(60) if abs(t - UNIX[5]) > 700]
    rows = [f"{WAYS[way](t)},{800 + (t - UNIX[0]) / 100}" for t in moments]
    (tmp_path / "fridge.csv").write_text("\n".join(["Timestamp,Tsys [mK]", *rows]))
    constants = {name: v for name, v in CONSTANTS.items() if name != "system_temperature"}
    spec = bench.spec(
        reader=reader(), log={"files": [tmp_path / "fridge.csv"], "constants": constants}
    )
    scan = hs.analyse(spec, write(tmp_path / "a.h5", ARRAYS)).scan
    assert np.flatnonzero(~scan.used).tolist() == [5]
    assert "log.max_gap" in scan.warnings[0]
    wanted = 0.8 + 0.01 * np.flatnonzero(scan.used)
    np.testing.assert_allclose(scan.log["system_temperature"].value[scan.used], wanted, rtol=1e-6)


def test_cuts_by_time_and_by_range():
    moment = dt.datetime.fromtimestamp(UNIX[2] - 1, dt.UTC)
    cuts = {
        "time": {"start": moment, "exclude": [{"start": UNIX[4], "stop": UNIX[5]}]},
        "range": {"highest": {"cavity_frequency": "5750.3 MHz"}, "lowest": {"loaded_q": 1e4}},
    }
    result = hs.analyse(bench.spec(cuts=cuts), RUN.with_columns({"time": UNIX}))
    assert np.flatnonzero(~result.scan.used).tolist() == [0, 1, 4, 5, 11]
    assert result.load_spec().cuts["time"].start == str(moment)


def test_data_given_twice_are_refused_by_content(tmp_path):
    spec = bench.spec(reader=reader(), log__constants=CONSTANTS)
    first = write(tmp_path / "a.h5", {name: v[:8] for name, v in ARRAYS.items()})
    overlap = write(tmp_path / "b.npz", {name: v[6:] for name, v in ARRAYS.items()})
    with pytest.raises(
        hs.InputError, match=r"b\.npz, spectrum . holds the same data as a\.h5.* 2 spectra"
    ):
        hs.analyse(spec, [first, overlap])
    with pytest.raises(hs.InputError, match="same data"):
        hs.analyse(spec, [first, shutil.copy(first, tmp_path / "c.h5")])


@pytest.mark.slow
def test_spectra_of_different_lengths_and_widths_go_into_one_search(tmp_path):
    spec, frequency = bench.spec(), 5.7500123e9
    kinds = [
        {"bins": 6000},
        {"bins": 4000, "seed": 1, "falling": True},
        {"bins": 900, "width": 650.0, "seed": 2},
    ]
    runs = [bench.make_run(spectra=8, step=30e3, **kind) for kind in kinds]
    hs.write_run(hs.join_runs(runs), tmp_path / "run.h5")
    run = hs.read_run(spec, tmp_path / "run.h5")
    quiet = hs.analyse(spec, run)
    index = quiet.grand.index(frequency * u.Hz)
    apart = [g.snr[g.index(frequency * u.Hz)] for g in (hs.analyse(spec, r).grand for r in runs)]
    assert quiet.grand.snr[index] == pytest.approx(np.linalg.norm(apart), rel=0.02)
    assert (hs.summarise(quiet)["spectra_used"], quiet.trusted) == (24, True)
    axion = hs.Axion(frequency=quiet.grand.frequency[index], coupling=2)
    loud = hs.analyse(spec, hs.inject(run, spec, [axion])).grand
    assert (loud.excess - quiet.grand.excess)[index] == pytest.approx(4 * loud.snr[index], rel=0.06)


def test_inspect_prints_a_spec_that_reads_the_file(cli, tmp_path):
    path = write(tmp_path / "a.h5", ARRAYS)
    printed = cli("inspect", path)
    assert "psd: float64, shape (12, 6000)" in printed
    assert "Ambiguous: freq has no unit" in printed
    spec = (
        printed[printed.index("# A starting spec") :]
        .replace("freq [?]", "freq [MHz]")
        .replace("[?]", "[GHz]")
    )
    assert tomllib.loads(spec)["reader"] == reader() | {
        "columns": {"cavity_frequency": "f0 [GHz]", "time": "unix_time"}
    }


@pytest.mark.slow
def test_the_real_admx_spectra_go_through_generic(measured):
    folder = measured("admx")
    header = [
        "start_frequency [MHz]",
        "stop_frequency [MHz]",
        "id",
        "integration_time [s]",
        "file",
        "loaded_q",
        "cavity_frequency [MHz]",
        "a",
        "b",
        "c",
        "d",
    ]
    plugin = hs.analyse("admx", folder)
    known = {
        name: f"{np.mean(plugin.scan.log[name])}"
        for name in ("system_temperature", "coupling", "form_factor")
    }
    settings = {
        "detector": attrs.asdict(plugin.load_spec().detector),
        "reader": {"name": "arrays", "power": "admx_data_*"},
        "log": {"files": list(folder.glob("*.txt")), "header": header, "constants": known},
        "lineshape.name": "maxwell-lab",
    }
    result = hs.analyse(hs.load_spec("generic", settings), folder / "spectra")
    assert (result.scan.used.sum(), result.trusted) == (25, True)
    assert result.grand.snr.max() == pytest.approx(plugin.grand.snr.max(), rel=0.15)


def test_a_group_for_each_step_and_a_log_with_its_own_labels(tmp_path):
    made = bench.make_run(spectra=12, bins=2000)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["if_kHz"] = 0.1 * np.arange(2000)
        for i in range(12):
            step = file.create_group(f"scans/step_{i}")
            step["psd_dBm"] = 10 * np.log10(made.power[i])
            step.attrs["lo_Hz"] = made.log["first_frequency"][i].value
            step.attrs["f0_Hz"] = made.log["cavity_frequency"][i].value
            step.attrs["start"] = f"2025-03-04T10:{5 * i:02}:00Z"
    (tmp_path / "log.csv").write_text(
        "Timestamp,Noise (mK),Magnet (T)\n04/03/2025 11:00,800,7.9\n04/03/2025 12:00,860,7.9\n"
    )
    text = hs.inspect_files([tmp_path / "run.h5", tmp_path / "log.csv"])
    table = tomllib.loads(text[text.index("experiment =") :])
    assert (table["reader"]["sideband"], table["log"]["dates"]) == ("upper", "?")
    table["detector"] = {"magnetic_field": "9 T", "volume": "1 L"}
    table["log"] |= {
        "dates": "day-first",
        "time_zone": "Europe/Rome",
        "columns": {"system_temperature": "Noise", "magnetic_field": "Magnet (T)"},
    }
    run = hs.read_run(hs.load_spec(table), tmp_path / "run.h5")
    np.testing.assert_allclose(run.power[np.arange(12), slice(0, 2000)], made.power)
    assert u.allclose(run.log["first_frequency"], made.log["first_frequency"], rtol=1e-12)
    assert run.log["system_temperature"].to_value("mK") == pytest.approx(800 + 5 * np.arange(12))
    assert run.log["magnetic_field"][0] == 7.9 * u.T
    one = hs.load_spec(table).reader
    one = attrs.evolve(one, power=one.power.replace("*", "0"), columns={})
    assert "of 12 such arrays" in one.read([tmp_path / "run.h5"]).origin.notes[0]
