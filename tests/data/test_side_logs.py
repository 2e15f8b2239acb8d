"""Slow-control logs as laboratories keep them. In each, Tsys rises by 1 mK a minute from 0.9 K."""

import datetime as dt
from pathlib import Path
from zoneinfo import ZoneInfo

import astropy.units as u
import attrs
import numpy as np
import pytest

import haloscope as hs
from files import ARRAYS, COUNT, NOON, TUNINGS, array_spec, joined

TIMES = NOON + 60.0 * np.arange(-10, 70) + 30
RIGHT = pytest.approx(0.9 + 0.01 * np.arange(COUNT), abs=1e-6)


def write(path, header="time,Tsys [K]", clock=str, times=TIMES, row="{t},{kelvin}"):
    rows = [row.format(t=clock(t), kelvin=0.9 + (t - NOON) / 6e4) for t in times.tolist()]
    path.write_text("\n".join([header, *rows, ""]))
    return path


def text(form, zone="UTC"):
    return lambda t: f"{dt.datetime.fromtimestamp(t, ZoneInfo(zone)):{form}}"


def kelvin(run):
    return run.log["system_temperature"].to_value(u.K)


@pytest.mark.parametrize(
    ("header", "clock", "keys"),
    [
        ("date,time,Tsys [K]", text("%d-%m-%y,%H:%M:%S"), {"dates": "day-first"}),
        ("time,Tsys [K]", text("%Y%m%d_%H%M%S"), {}),
        ("time,Tsys [K]", lambda t: t / 86400 + 719529, {}),
        ("time,Tsys [K]", lambda t: t + 2082844800, {}),
        ("t(s),T(K)", str, {"columns": {"time": "t(s)", "system_temperature": "T(K)"}}),
        ("time (UTC),Tsys [K]", text("%F %T"), {"time_zone": "Asia/Seoul"}),
        ("time,Tsys [K]", text("%F %T", "Asia/Seoul"), {"time_zone": "Asia/Seoul"}),
    ],
    ids=["Bluefors", "compact", "MATLAB", "LabVIEW", "Oxford", "stated zone", "spec's zone"],
)
@pytest.mark.parametrize("step", [60, 0.1], ids=["short", "long"])
def test_each_clock_is_read_in_a_short_log_and_a_long_one(header, clock, keys, step, tmp_path):
    times = np.arange(TIMES[0], TIMES[-1], 60) if step == 60 else NOON + np.arange(-9e3, 2e4)
    path = write(tmp_path / "log.csv", header, clock, times)
    assert kelvin(joined(tmp_path, path, **keys)) == RIGHT


def test_a_long_log_with_a_bad_row_loses_only_that_row(tmp_path):
    path = write(tmp_path / "log.csv", times=NOON + np.arange(-9e3, 2e4))
    lines = path.read_text().split("\n")
    lines[25000] = lines[25000].partition(",")[0] + ",OVER"
    path.write_text("\n".join([*lines[:15000], "# restarted", lines[0], *lines[15000:]]))
    run = joined(tmp_path, path)
    assert kelvin(run) == RIGHT
    assert "row 25003" in run.origin.notes[0]


def test_files_of_a_day_each_are_one_series(tmp_path):
    write(tmp_path / "day-9.csv", times=TIMES[:30])
    write(tmp_path / "day-10.csv", times=TIMES[30:])
    run = joined(tmp_path, tmp_path / "day-*.csv")
    assert (kelvin(run), run.origin.notes) == (RIGHT, ())
    write(tmp_path / "day-copy.csv", row="{t},0.5")
    with pytest.raises(hs.InputError, match="other values"):
        joined(tmp_path, tmp_path / "day-*.csv")


def test_a_row_for_each_sensor_needs_the_sensors_named(tmp_path):
    row = "{t},still,0.7\n{t},noise,{kelvin}\n{t},magnet,-7.9"
    path = write(tmp_path / "log.csv", "time,sensor,value", row=row)
    columns = {"system_temperature": "value [K]", "magnetic_field": "value [T]"}
    with pytest.raises(hs.InputError, match=r"magnet, noise, still.*log\.sensors"):
        joined(tmp_path, path, columns=columns)
    sensors = {"system_temperature": "Noise", "magnetic_field": "magnet"}
    run = joined(tmp_path, path, columns=columns, sensors=sensors)
    assert kelvin(run) == RIGHT
    assert u.allclose(run.log["magnetic_field"], 7.9 * u.T)


def test_a_table_is_interpolated_in_the_cavity_frequency_and_not_beyond(tmp_path):
    path = tmp_path / "c.csv"
    path.write_text("cavity_frequency [GHz],form_factor\n4.20009,0.3\n4.1999,0.49\n")
    run = joined(tmp_path, path)
    assert run.log["form_factor"][:-1] == pytest.approx(0.39 - (TUNINGS[:-1] - 4.2e9) / 1e6)
    assert np.isnan(run.log["form_factor"][-1])
    assert "for 1 spectra" in run.origin.notes[0]


def test_the_repeated_hour_is_read_in_a_log_that_rounds_to_minutes(tmp_path):
    autumn = 1729989000.0
    times = autumn + 20.0 * np.arange(-400, 600)
    path = write(tmp_path / "l.csv", "time,B [T]", text("%F %H:%M", "Europe/Rome"), times, "{t},8")
    keys = {"time_zone": "Europe/Rome", "columns": {"magnetic_field": "B [T]"}}
    run = joined(tmp_path, path, times=autumn + 1200 * np.arange(COUNT), **keys)
    assert u.allclose(run.log["magnetic_field"], 8 * u.T)


def test_a_side_log_is_known_by_its_content(tmp_path):
    (tmp_path / "fridge").mkdir()
    path = tmp_path / "fridge" / "spectra.npz"
    np.savez(path, **{"time": TIMES, "Tsys [K]": 0.9 + (TIMES - NOON) / 6e4})
    assert kelvin(joined(tmp_path, path)) == RIGHT


def test_a_log_that_was_corrected_after_import_is_refused(tmp_path):
    path = write(tmp_path / "log.csv")
    hs.write_run(joined(tmp_path, path), tmp_path / "run.h5")
    spec = hs.load_spec(array_spec(log={"files": [str(path)]}, time="t"))
    assert kelvin(hs.read_run(spec, tmp_path / "run.h5")) == RIGHT
    write(path, row="{t},1.2")
    with pytest.raises(hs.InputError, match="import the spectra again"):
        hs.read_run(spec, tmp_path / "run.h5")


def test_a_plugin_adds_a_format(tmp_path):
    @attrs.frozen
    class Pairs(hs.LogReader):
        name, suffixes = "pairs", (".pairs",)

        def read(self, path):
            return dict(zip(("time", "Tsys [K]"), np.fromfile(path).reshape(2, -1), strict=True))

    class Mine:
        @hs.hookimpl
        def haloscope_log_readers(self):
            return [Pairs]

    np.array([TIMES, 0.9 + (TIMES - NOON) / 6e4]).tofile(path := tmp_path / "a.PAIRS")
    np.savez(tmp_path / "a.npz", **ARRAYS, t=NOON + 600 * np.arange(COUNT))
    table = array_spec(log={"files": [str(path)]}, time="t")
    spec = hs.load_spec(table, registry=hs.Registry.installed(mine=Mine()))
    assert kelvin(hs.read_run(spec, tmp_path / "a.npz")) == RIGHT


def test_bare_times_are_given_one_meaning_for_the_whole_run(tmp_path):
    for i in range(COUNT):
        np.savez(tmp_path / f"{i}.npz", **{k: v[i] for k, v in ARRAYS.items()}, t=12000.0 * i)
    run = hs.read_run(hs.load_spec(array_spec(time="t")), Path(tmp_path))
    assert u.allclose(np.diff(run.log["time"]), 12000 * u.s)


def test_thirty_daily_logs_are_read_by_the_quick_parser_and_as_one(tmp_path, monkeypatch):
    for day, times in enumerate(np.array_split(NOON + np.arange(-9e3, 3e4), 30)):
        write(tmp_path / f"{day}.csv", times=times)
    monkeypatch.delattr("haloscope.data.formats.text.log_table.read_sheets")
    assert kelvin(joined(tmp_path, tmp_path / "*.csv")) == RIGHT
