"""Plans that were edited, by hand or in a spreadsheet."""

import csv
import re
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
import pytest

import haloscope as hs

PLAN = hs.Plan(
    cavity_frequency=[4.2e9, 4.2003e9] * u.Hz,
    spectra=np.array([10, 3]),
    time_per_spectrum=[399.5, 11.25] * u.s,
    lo_step=[1000.0, 1000.0] * u.Hz,
    candidates=("4.200000100 4.200000900", "none"),
    scans=("night 1", "night 1"),
    target_snr=4.25,
    search="0385e9849b33c22e",
    experiment="my-lab",
    labels=("SIMULATED DATA", "INJECTED SIGNALS"),
)


@pytest.mark.parametrize("opened", [",", " ", "\t"])
@pytest.mark.parametrize("saved", [",", ";", "\t"])
def test_a_plan_that_a_spreadsheet_has_saved_is_read(tmp_path, opened, saved):
    hs.write_plan(PLAN, path := tmp_path / "plan.csv")
    rows = list(csv.reader(path.read_text().splitlines(), delimiter=opened))
    if saved == ";" and opened == " ":
        rows[-1][3] = "11,25"
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        width = max(map(len, rows))
        csv.writer(file, delimiter=saved).writerows(row + [""] * (width - len(row)) for row in rows)
    found = hs.read_plan(path)
    for name, value in attrs.asdict(PLAN, recurse=False).items():
        assert np.all(getattr(found, name) == value), name


@pytest.mark.parametrize(
    ("old", "new", "column"),
    [
        ("4200300000.0", "4.2003", "cavity_frequency"),
        ("4200300000.0", "4200.3", "cavity_frequency"),
        ("4200300000.0", "nan", "cavity_frequency"),
        (" 3 ", " 2.5 ", "spectra"),
        ("11.25", "nan", "time_per_spectrum"),
        ("11.25 1000", "11.25 nan", "lo_step"),
    ],
)
def test_an_impossible_value_is_named(tmp_path, old, new, column):
    hs.write_plan(PLAN, path := tmp_path / "plan.ecsv")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(hs.InputError, match=f"plan.ecsv, row 2 of the table: {column}"):
        hs.read_plan(path)


@pytest.mark.parametrize(
    "ends", [("739 kHz", "741 kHz"), ("739 kHz", "741 MHz"), ("1.00 GHz", "1.01 GHz")]
)
def test_a_range_far_from_the_run_is_refused(ends):
    result = hs.analyse("admx", hs.simulate("admx", spectra=5))
    with pytest.raises(hs.SpecError, match="too far from the run"):
        hs.plan_scan(result, coupling=1, start=ends[0], stop=ends[1])


def test_frequencies_that_a_spreadsheet_has_rounded_are_refused(tmp_path):
    text = (Path(__file__).parents[1] / "fixtures" / "version-2" / "plan.ecsv").read_text()
    (tmp_path / "p.csv").write_text(re.sub(r"\b\d{10}\.\d\b", "4.20E+09", text))
    with pytest.raises(hs.InputError, match="rounded cavity_frequency"):
        hs.read_plan(tmp_path / "p.csv")
