"""Broadband interference, and lines that are too narrow to be an axion."""

import astropy.units as u
import numpy as np
import pytest

import haloscope as hs
from laboratory import Laboratory

CAVITY = Laboratory(spectra=120, bins=1024, loaded_q=6e4)
DISH = Laboratory(loaded_q=None, bins=2**18, spectra=4, bin_width=250.0)


def with_levels(factor, **settings):
    run = CAVITY.record(np.random.default_rng(0))
    frequency = CAVITY.first[:, None] + np.arange(CAVITY.bins) * CAVITY.bin_width
    log = CAVITY.log(np.random.default_rng(0), None)
    scaled = hs.Run.from_arrays(frequency * u.Hz, run.power[:] * factor[:, None], log)
    return hs.analyse(CAVITY.spec(**settings), scaled)


@pytest.mark.parametrize("fraction", [0.02, 0.3, 0.7])
@pytest.mark.parametrize("burst", [1, 6])
def test_raised_spectra_get_their_true_noise_however_many_they_are(fraction, burst):
    random = np.random.default_rng(3)
    hit = (random.permutation(120 // burst) < max(1, fraction * 120 / burst)).repeat(burst)
    hit[[0, -1]] = False
    true = 1 + hit * random.uniform(0.5, 1.5, 120)
    result = with_levels(true * np.exp(0.005 * random.standard_normal(120)))
    assert result.scan.log["noise_temperature"].value == pytest.approx(0.47 * true, rel=0.04)
    assert "broadband" in result.scan.warnings[0]


@pytest.mark.parametrize(
    "gain",
    [
        np.exp(0.4 * np.sin(np.linspace(0, 9, 120))),
        np.repeat([1, 2.0], [80, 40]),
        np.repeat([2.0, 1], [70, 50]),
        np.exp(0.03 * np.random.default_rng(1).standard_normal(120)),
    ],
    ids=["drift", "step up", "step down", "scatter"],
)
def test_changes_of_gain_cost_nothing(gain):
    assert with_levels(gain).scan.log["noise_temperature"].value == pytest.approx(0.47)


def test_the_check_of_levels_can_be_switched_off():
    result = with_levels(1.0 + (np.arange(120) % 5 == 2), **{"interference.broadband": False})
    assert result.scan.log["noise_temperature"].value == pytest.approx(0.47)


@pytest.mark.slow
@pytest.mark.parametrize(("spectrometer", "count"), [("ideal", 2000), ("hann", 1000)])
def test_thousands_of_tones_leave_most_of_the_band_excluded(spectrometer, count, tmp_path):
    lab, random = DISH.but(spectrometer=spectrometer), np.random.default_rng(4)
    at = lab.first[0] + random.uniform(0.02, 0.98, count) * lab.bins * lab.bin_width
    tones = list(zip(at, np.exp(random.uniform(2, 6, count)), strict=True))
    quiet = hs.analyse(lab.spec(), lab.record(random))
    coupling = 2 * np.median(quiet.limit.physical(quiet.limit.sensitivity).value)
    result = hs.analyse(lab.spec(), lab.record(random, axions=[(5e9, coupling)], tones=tones))

    assert result.trusted
    assert np.mean(~np.isfinite(result.limit.bound[result.grand.covered])) < 0.08
    assert np.isfinite(result.limit.bound[result.grand.index(at * u.Hz)]).mean() < 0.01
    near = abs(result.candidates.frequency - 5 * u.GHz) < 3 * u.kHz
    assert result.candidates.excess[near].max() > 12
    hs.write_result(result, tmp_path, report=False)
    assert len(hs.read_result(tmp_path).scan.narrow_lines.to_table()) > 0.9 * count
    assert (tmp_path / "narrow_lines.ecsv").exists()


def test_a_tone_stays_a_candidate_where_the_bins_are_as_wide_as_an_axion():
    lab = DISH.but(bins=8192, bin_width=2e4)
    result = hs.analyse(lab.spec(), lab.record(np.random.default_rng(0), tones=[(5e9, 20)]))
    assert result.scan.narrow_lines is None
    assert result.limit.open[result.grand.index(5 * u.GHz)]


@pytest.mark.parametrize("strength", [1.5, 5, 30])
@pytest.mark.parametrize("bin_width", [100.0, 700.0, 1500.0])
def test_an_axion_is_never_masked_as_a_narrow_line(strength, bin_width):
    lab, random = DISH.but(bins=2**15, bin_width=bin_width), np.random.default_rng(0)
    quiet = hs.analyse(lab.spec(), lab.record(random))
    coupling = strength * np.median(quiet.limit.physical(quiet.limit.sensitivity).value)
    axions = [(5e9 + offset * 1000.3 * bin_width, coupling) for offset in range(-4, 5)]
    assert hs.analyse(lab.spec(), lab.record(random, axions=axions)).scan.narrow_lines is None


def test_one_long_stretch_in_the_middle_of_a_run_is_interference():
    true = np.repeat([1, 2.0, 1], [12, 96, 12])
    assert with_levels(true).scan.log["noise_temperature"].value == pytest.approx(
        0.47 * true, rel=0.02
    )


def test_a_large_change_that_is_taken_as_gain_gets_a_note():
    assert "factor of 2," in with_levels(np.repeat([2.0, 1], [50, 70])).scan.notes[-1]


def test_gain_that_changes_with_each_tuning_costs_nothing():
    run = CAVITY.record(np.random.default_rng(0))
    gain = np.exp(0.05 * np.random.default_rng(2).standard_normal(20)).repeat(6)
    gain[[31, 75]] *= 2
    first = CAVITY.first[::6].repeat(6)[:, None] + np.arange(CAVITY.bins) * CAVITY.bin_width
    log = CAVITY.log(np.random.default_rng(0), None)
    log["cavity_frequency"] = log["cavity_frequency"][::6].repeat(6)
    result = hs.analyse(
        CAVITY.spec(), hs.Run.from_arrays(first * u.Hz, run.power[:] * gain[:, None], log)
    )
    assert np.flatnonzero(result.scan.log["broadband_noise"]).tolist() == [31, 75]
