"""A signal that fluctuates, moves with the Earth's orbit, or is broadened by the Sun's motion."""

import numpy as np
import pytest
from scipy import stats

import haloscope as hs
from haloscope.pipeline.spectra.few_averages import Fluctuations
from laboratory import YEAR, Laboratory

DISH = Laboratory(loaded_q=None, bins=16384, spectra=16, bin_width=500.0)


def analysed(lab):
    return hs.analyse(lab.spec(), lab.record(np.random.default_rng(1)))


def depth(result):
    return np.median(result.limit.sensitivity)


@pytest.mark.parametrize("modes", [1, 5, 100])
def test_the_signal_needed_in_one_bin_is_that_of_the_gamma_distribution(modes):
    z, one = stats.norm.ppf(0.95), np.ones(1)
    found = Fluctuations(
        noise=one / modes**0.5, signal=one / modes, kept=one, threshold=z, confidence=0.95
    )
    needed = 2 * z / found.efficiency(z, 0.95) / modes**0.5
    # For one mode, the signal must be 57.4 times the noise.
    assert needed == pytest.approx(
        stats.gamma.ppf(0.95, modes) / stats.gamma.ppf(0.05, modes) - 1, rel=0.01
    )


def test_the_orbit_weakens_only_a_narrow_line_that_was_watched_for_months():
    cold = DISH.but(lineshape="cold-flow", bin_width=50.0)
    months = analysed(cold.but(duration=YEAR / 2))
    assert depth(months) / depth(analysed(cold)) > 1.1
    assert any("orbit" in note for note in hs.summarise(months)["notes"])
    assert depth(analysed(DISH.but(duration=YEAR / 2))) == pytest.approx(
        depth(analysed(DISH)), rel=0.002
    )


def test_a_limit_for_a_laboratory_at_rest_gives_the_lab_frame_limit_beside_it():
    result = analysed(DISH.but(lineshape="maxwell-rest"))
    at_rest, moving = map(hs.summarise, (result, hs.search_again(result, lineshape="maxwell-lab")))
    assert moving["lab_frame"] is None
    assert at_rest["lab_frame"]["factor"] == pytest.approx(
        moving["median_limit_ksvz"] / at_rest["median_limit_ksvz"], rel=0.01
    )


def test_a_moving_line_leaves_its_own_rest_frequency_open():
    lab = DISH.but(lineshape="cold-flow", bin_width=20.0, duration=YEAR / 2, orbital_speed=2.9e4)
    run = lab.record(np.random.default_rng(1), axions=[(5e9, 1e-13)])
    result = hs.analyse(lab.spec(), run)
    reach = np.abs(result.grand.frequency.value - result.candidates.frequency.value[:, None]) < 480
    assert len(result.candidates)
    assert result.limit.open[reach.any(axis=0)].all()
