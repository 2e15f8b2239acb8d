"""The limit's coverage in simulated laboratories. benchmarks/laboratories.py tries hundreds."""

import numpy as np
import pytest
from scipy import stats

import haloscope as hs
from haloscope.framework import evaluation
from laboratory import Laboratory
from laboratory_trials import NAMED, trial

pytestmark = pytest.mark.slow

# A correct limit fails one of these tests this often.
UNLIKELY = 3e-4


def test_each_difficulty_is_covered_and_trusted_and_all_together_would_show_a_coverage_of_90():
    outcomes = [trial(lab, 120, most_runs=2) for lab in NAMED.values()]
    for outcome in outcomes:
        assert outcome.quiet.trusted, outcome
        assert len(outcome.found) > 50, outcome
        assert outcome.chance > UNLIKELY, outcome
    found = np.concatenate([outcome.found for outcome in outcomes])
    least = stats.binom.ppf(UNLIKELY, len(found), 0.95)
    assert stats.binom.cdf(least - 1, len(found), 0.9) > 0.999
    assert found.sum() >= least


def test_the_same_trial_fails_without_the_shape_of_the_noise(monkeypatch):
    monkeypatch.setattr(evaluation, "measure_noise_shape", lambda *_: hs.Findings())
    outcome = trial(NAMED["hot cavity"], 100)
    assert outcome.quiet.trusted
    assert outcome.found.mean() < 0.65


def test_an_axion_in_few_spectra_on_offset_grids_is_not_cut_as_a_spike():
    lab = Laboratory(
        frequency=5e5, loaded_q=8e4, bin_width=1.6, bins=512, spectra=3000, common_grid=False
    )
    outcome = trial(lab.but(step=0.37), 40, most_runs=1, strength=2.5)
    assert outcome.found.all()
    assert outcome.excess.min() > 20


def test_a_baseline_that_the_filter_cannot_follow_gives_no_trusted_forest_of_candidates():
    lab = Laboratory(frequency=5.6e8, loaded_q=1.6e5, bin_width=350.0, bins=512, spectra=1200)
    lab = lab.but(lineshape="maxwell-rest", averages=3.2e6, spectrometer="hann", step=0.44)
    outcome = trial(lab.but(t_cavity=0.37, beta=1.2), 1)
    assert not outcome.quiet.trusted or outcome.chance_of_candidates > UNLIKELY


def test_one_overwhelming_tone_does_not_switch_off_the_measurement_of_the_noise():
    lab, random = Laboratory(bins=512, bin_width=3e4, spectra=900), np.random.default_rng(0)
    result = hs.analyse(lab.spec(), lab.record(random, tones=[(lab.tunings[450], 300)]))
    assert result.grand.noise.spread.value == pytest.approx(1, abs=0.1)


def test_an_axion_in_a_few_of_the_tunings_within_one_bin_is_not_cut_as_a_spike():
    lab = Laboratory(loaded_q=6e6, bin_width=3.6e4, bins=512, spectra=1200, step=3.2, averages=6e3)
    found = trial(lab, 8, most_runs=1, strength=1.3).found
    assert found.sum() == len(found) > 0


def test_a_narrow_amplifier_is_not_mistaken_for_the_dip_of_a_narrow_cavity():
    lab = Laboratory(loaded_q=6e4, bin_width=3.6e3, bins=512, spectra=600, averages=4e6)
    lab = lab.but(amplifier_width=6, t_second_stage=0.1, logged="every-bin")
    outcome = trial(lab, 60, most_runs=2)
    assert outcome.quiet.trusted
    assert len(outcome.found) > 20
    assert outcome.chance > UNLIKELY, outcome


def test_many_strong_tones_do_not_switch_off_the_measurement_of_the_noise():
    lab, random = Laboratory(bins=512, bin_width=5e4, spectra=1000), np.random.default_rng(0)
    tones = [(tuning, 300) for tuning in lab.tunings[50::100]]
    grand = hs.analyse(lab.spec(), lab.record(random, tones=tones)).grand
    assert grand.noise.spread.value == pytest.approx(1, abs=0.15)


def test_a_scan_whose_sensitive_part_is_all_lines_is_not_trusted_for_its_clean_wings():
    lab = Laboratory(loaded_q=1.2e5, bin_width=5e4, bins=512, spectra=600, step=0.22, averages=8e3)
    lab = lab.but(amplifier_width=2.3, t_second_stage=0.1, logged="every-bin")
    spec = lab.spec(**{"baseline.name": "savitzky-golay"})
    with pytest.warns(hs.UntrustedWarning, match="lines disturb most of the scan"):
        hs.analyse(spec, lab.record(np.random.default_rng(0)))


def test_short_spectra_of_one_average_get_a_filter_that_is_wide_enough():
    lab = Laboratory(loaded_q=5e4, bin_width=6e3, bins=512, spectra=1200, step=0.2, averages=1)
    outcome = trial(lab, 60, most_runs=2)
    assert outcome.quiet.trusted
    assert len(outcome.found) > 20
    assert outcome.chance > UNLIKELY, outcome
