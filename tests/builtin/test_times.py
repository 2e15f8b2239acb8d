"""Side logs, cuts and tables as a lab's clocks and sensors make them."""

import datetime as dt
from zoneinfo import ZoneInfo

import astropy.units as u
import numpy as np
import pytest

import bench
import haloscope as hs

BERLIN = ZoneInfo("Europe/Berlin")
# The clocks go back an hour and a half into these 12 spectra of 900 s.
START = dt.datetime(2025, 10, 25, 23, 30, tzinfo=dt.UTC).timestamp()
BEGINS = START + 900.0 * np.arange(12)
MADE = bench.make_run(spectra=12, bins=2000)
RUN = hs.Run(
    power=MADE.power,
    step=MADE.step,
    log={name: v for name, v in MADE.log.items() if name != "system_temperature"}
    | {"time": BEGINS},
)


def local(seconds, form="%Y-%m-%d %H:%M:%S"):
    return dt.datetime.fromtimestamp(seconds, BERLIN).strftime(form)


def scan_with_log(folder, row, stamp=repr, header="time", **settings):
    """Analyse with a side log that has a row a minute."""
    lines = [f"{stamp(START - 20 + 60 * m)},{row(m)}" for m in range(190)]
    (folder / "log.csv").write_text("\n".join([f"{header},B_field (T),T_sys (K)", *lines]))
    return hs.analyse(bench.spec(log={"files": [folder / "log.csv"], **settings}), RUN).scan


def cut(scan):
    return np.flatnonzero(~scan.used).tolist()


@pytest.mark.parametrize("reading", [0, -999, 1e37])
def test_a_sensors_dropout_is_not_interpolated(tmp_path, reading):
    scan = scan_with_log(tmp_path, lambda m: f"9,{reading if m == 60 else 0.82}")
    assert u.allclose(scan.log["system_temperature"], 0.82 * u.K)
    assert len(scan.warnings) == 1
    assert "62" in scan.warnings[0]
    assert "t_sys" not in scan.log


def test_a_few_spectra_under_the_vacuums_noise_are_cut():
    noise = np.where(np.arange(12) == 4, 0.002, 0.82) * u.K
    scan = hs.analyse(bench.spec(), RUN.with_columns({"system_temperature": noise})).scan
    assert cut(scan) == [4]
    assert "vacuum" in scan.warnings[0]


def test_a_magnet_that_trips_during_a_spectrum_cuts_it(tmp_path):
    scan = scan_with_log(tmp_path, lambda m: f"{0 if m > 152 else 9},0.82")
    assert cut(scan) == [10, 11]
    assert "changes by over 10% during 1 spectra" in scan.warnings[0]


def test_one_overflow_in_the_logged_field_cuts_no_later_spectrum(tmp_path):
    scan = scan_with_log(tmp_path, lambda m: f"{9.9e37 if m == 60 else 9},0.82")
    assert cut(scan) == []
    assert u.allclose(scan.log["magnetic_field"], 9 * u.T)


def test_a_logged_field_unlike_the_specs_is_named(tmp_path):
    assert "field of 0.9 T is used" in scan_with_log(tmp_path, lambda m: "0.9,0.82").warnings[0]


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("time", local),
        ("Date,Time", lambda t: local(t, "%d.%m.%Y,%H:%M:%S")),
        ("time", lambda t: (t + (7200 if t < START + 5400 else 3600)) / 86400 + 25569),
    ],
)
def test_a_log_in_local_time_runs_through_the_clock_change(tmp_path, header, stamp):
    scan = scan_with_log(
        tmp_path, lambda m: f"9,{0.8 + m / 1000}", stamp, header, time_zone="Europe/Berlin"
    )
    wanted = 0.8 + (BEGINS - START + 20) / 60e3
    np.testing.assert_allclose(scan.log["system_temperature"].value, wanted, rtol=1e-6)
    assert not scan.warnings


def test_a_guessed_zone_is_named(tmp_path):
    assert "log.time_zone" in " ".join(scan_with_log(tmp_path, lambda m: "9,0.82", local).warnings)


def test_a_cut_takes_the_specs_zone_and_any_spectrum_that_it_touches():
    periods = [
        {"start": local(BEGINS[1] + 60), "stop": local(BEGINS[1] + 120)},
        {"start": "2024-01-01", "stop": "2024-01-02"},
    ]
    spec = bench.spec(
        log={"time_zone": "Europe/Berlin"},
        cuts={"time": {"stop": local(BEGINS[11] + 60), "exclude": periods}},
    )
    scan = hs.analyse(spec, MADE.with_columns({"time": BEGINS})).scan
    assert cut(scan) == [1, 11]
    assert "Period 2 of cuts.time.exclude cuts nothing" in scan.warnings[0]


def read_table(folder, header, cells, **log):
    rows = [f"file,{header}"]
    for i, cell in enumerate(cells):
        np.save(folder / f"{i}.npy", np.column_stack([5e9 + np.arange(2000), MADE.power[i]]))
        rows.append(f"{i}.npy,{cell}")
    (folder / "table.csv").write_text("\n".join(rows))
    return hs.read_run(bench.spec(log=log, reader={"name": "table"}), folder / "table.csv")


def test_the_spectras_own_times_follow_the_same_rule(tmp_path):
    cells = ["03/04/2025,12:00", "03/04/2025,25:61"]
    run = read_table(tmp_path, "date,time", cells, dates="day-first", time_zone="Europe/Berlin")
    wanted = [dt.datetime(2025, 4, 3, 10, tzinfo=dt.UTC).timestamp(), np.nan]
    np.testing.assert_equal(run.log["time"].value, wanted)
    assert "25:61" in run.origin.notes[0]


@pytest.mark.parametrize("cell", ["12:30", "03/04/2025"])
def test_times_that_cannot_be_read_do_not_stop_a_run_that_needs_none(tmp_path, cell):
    run = read_table(tmp_path, "time", [cell, cell])
    assert "time" not in run.log
    assert "not used" in run.origin.notes[0]
