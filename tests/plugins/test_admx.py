import json
import shutil

import astropy.units as u
import attrs
import numpy as np
import pytest

import haloscope as hs


@pytest.fixture(scope="module")
def run(measured):
    return hs.read_run("admx", measured("admx"))


def test_the_real_spectra(cli, measured, tmp_path):
    printed = cli("run", "admx", measured("admx"), "--out", tmp_path, "--no-report")
    assert "× DFSZ" in printed
    assert "90% confidence" in printed
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["spectra_used"] == 25
    assert summary["combined_chi2"] / summary["combined_bins"] == pytest.approx(1, abs=0.06)
    assert summary["warnings"] == []
    log = hs.read_result(tmp_path).scan.log
    assert log["system_temperature"].to_value(u.K) == pytest.approx(0.47, abs=0.005)
    assert log["coupling"].value == pytest.approx(1.57, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("lineshape", ["maxwell-lab", "n-body"])
def test_a_software_injection_comes_back(run, lineshape):
    spec = hs.load_spec("admx", lineshape=lineshape)
    axions = [hs.Axion(frequency=(739998 + 5.031 * i) * u.kHz, coupling=1) for i in range(6)]
    quiet, ratios = hs.analyse(spec, run).grand, []
    for axion in axions:
        loud, index = hs.analyse(spec, hs.inject(run, spec, [axion])), quiet.index(axion.frequency)
        assert loud.limit.open[index]
        ratios.append((loud.grand.excess - quiet.excess)[index] / quiet.snr[index])
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("coupling", [3, 30, 300])
def test_neither_the_fit_nor_the_cuts_swallow_a_strong_axion(run, coupling):
    spec, axion = hs.load_spec("admx"), hs.Axion(frequency="740.018 MHz", coupling=coupling)
    result = hs.analyse(spec, hs.inject(run, spec, [axion]))
    assert result.scan.used.all()
    assert result.limit.open[result.grand.index(axion.frequency)]


def test_the_cuts():
    run = hs.simulate("admx", spectra=10)
    log = {name: run.log[name].copy() for name in ("loaded_q", "snri_db")}
    log["loaded_q"][1], log["snri_db"][2] = 5000, 3
    power = run.power[np.arange(10), slice(None)]
    power[3] *= np.random.default_rng(0).normal(1, 0.07, run.bins)
    reasons = hs.analyse("admx", attrs.evolve(run, power=power).with_columns(log)).scan.reasons
    assert reasons[:5] == ("", "loaded-q", "system-temperature", "scatter", "")


def test_a_spectrum_without_a_log_row_or_truncated_is_refused(cli, measured, tmp_path):
    (log,), spectrum = measured("admx").glob("*.txt"), min((measured("admx") / "spectra").iterdir())
    shutil.copyfile(spectrum, tmp_path / "stray.h5")
    assert "0 rows" in cli(
        "run", "admx", log, tmp_path / "stray.h5", "--out", tmp_path / "o", status=2
    )
    (tmp_path / "stray.h5").unlink()
    (tmp_path / spectrum.name).write_bytes(spectrum.read_bytes()[:3000])
    assert "truncated" in cli("run", "admx", log, tmp_path, "--out", tmp_path / "o", status=2)
