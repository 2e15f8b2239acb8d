import json
import shutil

import astropy.units as u
import numpy as np
import openpyxl
import pytest
from astropy.table import Table

import haloscope as hs


@pytest.fixture(scope="module")
def run(measured):
    return hs.read_run("quax", measured("quax"))


@pytest.mark.slow
def test_quax_gets_its_own_numbers(cli, measured, tmp_path):
    cli("run", "quax", measured("quax"), "--out", tmp_path, "--no-report")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["spectra_used"], summary["combined_bins"]) == (23, 442)
    assert summary["combined_chi2"] == pytest.approx(452, abs=10)
    assert not summary["simulated"]
    grand = Table.read(tmp_path / "grand.ecsv")
    published = {365: 1.22, 390: 0.95, 420: 1.20, 465: 1.34, 520: 1.77}
    for kilohertz, g_agg in published.items():
        row = grand[np.abs(grand["frequency"] - 10.353e9 - 1e3 * kilohertz).argmin()]
        assert row["g_agg"] * 1e13 == pytest.approx(g_agg, rel=0.08)


@pytest.mark.slow
def test_the_fit_leaves_half_of_a_signal(run):
    grand = hs.analyse("quax", run).grand
    assert grand.eta[grand.index(10.353390 * u.GHz)] == pytest.approx(0.51, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [30, 100, 300, 1000])
@pytest.mark.parametrize("kilohertz", [340, 390, 455, 520])
def test_the_fit_cannot_swallow_a_strong_axion(run, coupling, kilohertz):
    spec, frequency = hs.load_spec("quax"), (10.353e6 + kilohertz) * u.kHz
    axion = hs.Axion(frequency=frequency, coupling=coupling)
    result = hs.analyse(spec, hs.inject(run, spec, [axion]))
    assert np.isinf(result.limit.ksvz[result.grand.index(frequency)])
    assert np.abs(result.candidates.frequency - frequency).min() < 5 * u.kHz


def write_workbook(path, cavity, slices, blocks, seed):
    frequency = 8.999e9 + np.arange(3072) * 2e6 / 3072
    dip = 1 - 0.08 / (1 + (2 * 180e3 * (frequency / cavity - 1)) ** 2)
    noise = np.random.default_rng(seed).normal(1, (2731 * blocks) ** -0.5, (slices, 3072))
    book = openpyxl.Workbook()
    for row in [
        ("L.O. Frequency (Hz)", 9e9),
        ("CAVITY FREQUENCY (GHz) ", cavity / 1e9),
        ("Cavity Q", 180e3),
        ("Beta", 7.5),
        ("Number of analyzed files in each slice", blocks),
    ]:
        book.active.append(row)
    for label, columns in (("FFT_Freq (Hz)", frequency[None]), ("FFT (W)", 5e-5 * dip * noise)):
        sheet = book.create_sheet()
        sheet.append(["SliceNumber", *range(1, slices + 1)])
        for i, values in enumerate(columns.T):
            sheet.append([None if i else label, *values])
    book.save(path)


@pytest.mark.slow
def test_other_runs_in_the_same_format(tmp_path):
    write_workbook(tmp_path / "a.xlsx", 9.0004e9, 3, 100, 0)
    write_workbook(tmp_path / "B.XLSX", 9.00046e9, 5, 900, 1)
    summary = hs.summarise(hs.analyse("quax", tmp_path))
    assert summary["spectra_used"] == 8
    assert summary["combined_chi2"] / summary["combined_bins"] == pytest.approx(0.97, abs=0.25)
    assert summary["warnings"] == []


def test_damaged_and_doubled_workbooks_are_refused(cli, tmp_path):
    good, out = tmp_path / "a.xlsx", tmp_path / "out"
    write_workbook(good, 9.0004e9, 1, 100, 0)
    shutil.copy(good, tmp_path / "copy.xlsx")
    assert "same data" in cli("run", "quax", tmp_path, "--out", out, status=2)
    (tmp_path / "copy.xlsx").write_bytes(good.read_bytes()[:5000])
    assert "copy.xlsx: not an xlsx" in cli("run", "quax", tmp_path, "--out", out, status=2)
    book = openpyxl.load_workbook(good)
    book.worksheets[2]["B7"] = "oops"
    book.save(good)
    assert "sheet 3, row 7" in cli("run", "quax", good, "--out", out, status=2)
    assert not out.exists()
