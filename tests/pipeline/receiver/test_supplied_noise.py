"""The noise is used as it was supplied: in both sidebands, and at its table's resolution."""

import astropy.units as u
import numpy as np
import pytest
from scipy import constants as si

import haloscope as hs
from haloscope.framework.receiver.loads import read_loads
from laboratory import Laboratory

DISH = Laboratory(loaded_q=None, bins=16384, spectra=2, bin_width=1000.0, logged="table")


def quanta(frequency, kelvin):
    return si.h * frequency / si.k / 2 / np.tanh(si.h * frequency / si.k / 2 / kelvin)


def test_a_folded_bin_gets_the_noise_of_both_sidebands():
    lab = DISH.but(folded=True, standing_wave=0.3)
    sample = hs.analyse(lab.spec(), lab.record(np.random.default_rng(0))).scan.sample
    frequency = sample.start.value + (sample.buffer + np.arange(len(sample.temperature))) * 1e3
    upper = lab.temperature(frequency, frequency)
    np.testing.assert_allclose(sample.temperature.to_value(u.K), upper + upper[::-1], rtol=0.005)


def test_y_factor_follows_a_fine_table(tmp_path):
    def added(frequency):
        return 0.5 + 0.3 * np.sin(2 * np.pi * (frequency - DISH.frequency) / 6.4e4)

    nodes = DISH.first[0] + np.arange(-2, 4100) * 4e3
    rows = [f"{f},{t},{quanta(f, t) + added(f)}" for f in nodes for t in (0.1, 2)]
    (tmp_path / "loads.csv").write_text(
        "\n".join(["frequency [Hz],load_temperature [K],power", *rows])
    )
    noise = {
        "name": "y-factor",
        "file": str(tmp_path / "loads.csv"),
        "termination_temperature": "0.1 K",
    }
    spec = DISH.but(logged="every-bin").spec(noise=noise)
    sample = hs.analyse(spec, DISH.record(np.random.default_rng(0))).scan.sample
    frequency = sample.start.value + (sample.buffer + np.arange(len(sample.temperature))) * 1e3
    expected = quanta(frequency, 0.1) + added(frequency)
    np.testing.assert_allclose(sample.temperature.to_value(u.K), expected, atol=0.01)


@pytest.mark.parametrize(
    ("loads", "calibrations"),
    [
        ([3, 2, 1, 0.3, 1, 2, 3], 1),
        ([3, 2, 1, 3, 2, 1], 2),
        ([3, 1, 3, 1], 2),
    ],
)
def test_a_ramp_down_and_up_is_one_calibration(loads, calibrations, tmp_path):
    rows = [f"{1.7e9 + 60 * i},5e9,{t},{quanta(5e9, t) + 0.4}" for i, t in enumerate(loads)]
    (path := tmp_path / "loads.csv").write_text(
        "\n".join(["time [s],frequency [Hz],load_temperature [K],power", *rows])
    )
    found, warnings = read_loads(path)
    assert (found.noise, warnings) == (pytest.approx([0.4] * calibrations, abs=1e-4), [])
