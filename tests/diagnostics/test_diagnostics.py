"""The weighting methods, and the paper's checks."""

import numpy as np
import pytest

import bench
import haloscope as hs

WIDE = {"spectra": 200, "step": 200e3}
look = hs.diagnostics


@pytest.fixture(scope="module")
def result():
    return hs.analyse(bench.paper_spec(uncertainty={"noise": 0.06}), bench.make_run(**WIDE))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["unweighted", "wiener", "gls"])
def test_each_method_has_its_own_correct_xi_and_eta(result, method):
    spec = bench.paper_spec(search__method=method, search__target_snr=4.145)
    other = hs.analyse(spec, bench.make_run(**WIDE))
    grand, expected = other.grand, other.candidates.expected
    assert grand.spread == pytest.approx(1, abs=3 * grand.spread_error)
    assert len(other.candidates) == pytest.approx(expected, abs=3 * np.sqrt(expected))
    ratio = bench.recovery(spec, bench.comb(5.732e9, 5.768e9, 237e3, 3), **WIDE)
    assert ratio.mean() == pytest.approx(1, abs=0.015)
    gain = np.median(grand.snr[grand.covered] / result.grand.snr[grand.covered])
    assert {"unweighted": 0.9 < gain < 0.95, "wiener": 0.95 < gain < 1, "gls": gain > 1}[method]


def test_statistics_and_covariances_match_their_predictions(result):
    stages = look.stage_statistics(result)
    predicted, measured = look.bin_covariances(result)
    np.testing.assert_allclose(measured, predicted, atol=0.016)
    assert (predicted[1:] < -0.03).all()
    assert stages["rebinned"].spread == pytest.approx(np.sqrt(predicted[0]), abs=0.01)
    for stage in ("processed", "combined", "grand"):
        assert stages[stage].spread == pytest.approx(1, abs=0.02)
    assert stages["grand"].counts.sum() == result.grand.covered.sum()


def test_a_moving_mean_has_a_sinc_for_its_transfer_function():
    spec = bench.paper_spec(baseline__degree=0, interference__average_baseline=False)
    k, share = look.transfer_function(hs.analyse(spec, bench.make_run(spectra=2)))
    np.testing.assert_allclose(share, np.sinc(1001 * k) / np.sinc(k), atol=1e-9)


def test_candidates_against_threshold(result):
    counts = look.candidates_against_threshold(result, np.array([2.5, result.candidates.threshold]))
    assert counts.observed[1] == len(result.candidates)
    assert counts.observed[0] == pytest.approx(counts.expected[0], rel=0.2)
    assert counts.expected[0] / counts.independent[0] == pytest.approx(372 / 588, abs=0.04)


def test_zeta_is_what_a_lab_frame_signal_really_gives(result):
    zeta = look.lineshape_mismatch(result, bench.spec(lineshape__name="maxwell-lab").lineshape).zeta
    axions = bench.comb(5.732e9, 5.768e9, 237e3, 3)
    ratio = bench.recovery(bench.paper_spec(), axions, shape="maxwell-lab", **WIDE)
    assert ratio.mean() == pytest.approx(zeta, abs=0.015)
    assert zeta == pytest.approx(0.648, abs=0.003)


@pytest.mark.slow
def test_the_monte_carlo_agrees_with_the_closed_form(result):
    simulated, summary = look.standard_against_ideal(result, trials=4000), hs.summarise(result)
    assert simulated.xi == pytest.approx(summary["xi"], abs=3 * simulated.xi_error)
    assert simulated.eta == pytest.approx(summary["eta"], abs=3 * simulated.eta_error)
    assert simulated.ideal.mean() == pytest.approx(5, abs=0.05)


def test_the_budget_is_carried_to_a_band(result):
    budget = look.uncertainty_budget(result)
    assert budget == pytest.approx({"misalignment": 0.01, "noise": 0.03, "total": 0.0316}, abs=2e-4)
    low, high = (edge[np.isfinite(edge)] for edge in result.limit.band)
    np.testing.assert_allclose((high / low).value, 1.0316 / 0.9684, rtol=1e-3)


def test_noise_stops_falling_at_a_ripple_fixed_in_if():
    def slope(height):
        spec = bench.spec(interference__average_baseline=False, interference__flag_bins=False)
        run = bench.make_run(extra=lambda row, f: height * np.sin(np.arange(len(f)) / 5))
        time, noise = look.noise_against_time(hs.analyse(spec, run))
        return np.polyfit(np.log(time.value), np.log(noise), 1)[0]

    assert slope(0) == pytest.approx(-0.5, abs=0.01)
    assert slope(0.5) > -0.35
