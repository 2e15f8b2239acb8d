"""The optimal search, against the closed form and signals built apart from the pipeline."""

import astropy.units as u
import numpy as np
import pytest

import bench
import haloscope as hs

pytestmark = pytest.mark.slow

WIDE = {"spectra": 300, "step": 200e3}
OPTIMAL = {"search__method": "optimal"}
KNEE = 1 / 2000


def ideal_eta(knee):
    """Return the matched filter's SNR in noise 1 + (k₀/k)², over that in white noise."""
    line = np.diff(bench.line_cdf(5.75e9, "maxwell-rest")(100.0 * np.arange(2**16 + 1) - 50))
    power, k = np.abs(np.fft.rfft(line)[1:]) ** 2, np.fft.rfftfreq(2**16)[1:]
    return np.sqrt((power / (1 + (knee / k) ** 2)).sum() / power.sum())


@pytest.fixture(scope="module")
def quiet():
    return hs.analyse(bench.paper_spec(**OPTIMAL), bench.make_run(knee=KNEE, **WIDE))


@pytest.mark.parametrize("knee", [0, KNEE, 1 / 1000, 1 / 300])
def test_noise_is_unit_normal_and_eta_is_near_the_closed_form(knee):
    grand = hs.analyse(bench.paper_spec(**OPTIMAL), bench.make_run(knee=knee, seed=2, **WIDE)).grand
    assert grand.excess[grand.covered].std() == pytest.approx(1, abs=0.02)
    # Between seeds, k₀² scatters by 6e-8 in a scan of this size.
    assert grand.knee**2 == pytest.approx(knee**2, rel=0.3, abs=1.5e-7)
    # The closed form has no filter; even the widened one takes 2% of the SNR.
    assert -0.03 < np.median(grand.eta[grand.covered]) - ideal_eta(knee) < 0.01


@pytest.mark.parametrize(
    "settings",
    [{}, {"baseline__name": "polynomial"}, {"lineshape__name": "maxwell-lab"}],
    ids=["savitzky-golay", "polynomial", "maxwell-lab"],
)
def test_the_predicted_snr_holds(settings):
    run = {"spectra": 100, "step": 200e3, "shape": settings.get("lineshape__name", "maxwell-rest")}
    axions = bench.comb(5.741e9, 5.759e9, 437e3, 5)
    ratio = bench.recovery(bench.spec(**OPTIMAL, **settings), axions, knee=KNEE, **run)
    assert ratio.mean() == pytest.approx(1, abs=0.03)


def test_it_needs_less_power_than_ml_at_equal_false_candidates(quiet):
    axions = bench.comb(5.722e9, 5.778e9, 237e3, 5)
    loud = hs.analyse(bench.paper_spec(**OPTIMAL), bench.make_run(knee=KNEE, axions=axions, **WIDE))
    frequency, needed = np.array(axions)[:, 0] * u.Hz, {}
    for method in ("ml", "optimal"):
        settings = {"search.method": method, "search.false_candidates": 13}
        before, after = (hs.search_again(result, settings) for result in (quiet, loud))
        added = (after.grand.excess - before.grand.excess)[before.grand.index(frequency)]
        needed[method] = (before.limit.threshold + 1.645) / added.mean()
    assert needed["optimal"] / needed["ml"] < 0.93


@pytest.mark.parametrize(("spacing", "coupling"), [(237e3, 3), (237e3, 9), (9e6, 30), (30e6, 100)])
def test_signals_do_not_bias_the_measured_drift(quiet, spacing, coupling):
    axions = bench.comb(5.722e9, 5.778e9, spacing, coupling)
    loud = hs.analyse(bench.paper_spec(**OPTIMAL), bench.make_run(knee=KNEE, axions=axions, **WIDE))
    assert np.median(loud.grand.snr) == pytest.approx(np.median(quiet.grand.snr), rel=0.015)
    assert coupling < 9 or loud.limit.open[loud.grand.index(np.array(axions)[:, 0] * u.Hz)].all()


def test_a_ripple_that_the_wider_filter_passes_gives_no_false_candidates():
    def ripple(row, frequency):
        return 0.3 * np.sin(frequency / 19e3 + row**2)

    result = hs.analyse(bench.paper_spec(**OPTIMAL), bench.make_run(extra=ripple, **WIDE))
    assert result.grand.spread == pytest.approx(1, abs=0.03)
    assert hs.summarise(result)["warnings"] == []


def test_expected_candidates_match_the_count(quiet):
    found = hs.search_again(quiet, {"search.threshold": 2.5}).candidates
    assert found.expected > 300
    assert len(found) == pytest.approx(found.expected, abs=3 * np.sqrt(found.expected))


def test_it_ignores_rebin_and_window(quiet):
    other = hs.search_again(quiet, {"search.rebin": 3, "search.window": 2})
    np.testing.assert_array_equal(other.grand.excess, quiet.grand.excess)
    assert other.grand.step == 100 * u.Hz


def test_noise_is_unit_normal_on_the_real_admx_spectra(measured):
    grand = hs.analyse(hs.load_spec("admx", {"search.method": "optimal"}), measured("admx")).grand
    assert grand.spread_error < 0.08
    assert grand.spread == pytest.approx(1, abs=2 * grand.spread_error)


def test_it_works_with_rescans():
    spec = hs.load_spec("haystac", {"search.method": "optimal", "search.target_snr": 4.9})
    axions = [hs.Axion.parse("5.7503 GHz:3.6", spec)]
    first = hs.analyse(spec, hs.simulate(spec, spectra=1500, axions=axions))
    plan = hs.plan_rescan(first)
    final = hs.analyse_rescan(first, hs.simulate(spec, plan=plan, axions=axions))
    real = abs(first.candidates.frequency - axions[0].frequency) < 2 * u.kHz
    assert real.sum() == 1 < len(real)
    assert [v.status for v in final.verdicts] == ["persistent" if r else "rejected" for r in real]
    # A candidate in the band of a second measurement gains SNR that the plan does not count on.
    reached = np.array([verdict.snr for verdict in final.verdicts]) / plan.target_snr
    bands = abs(first.candidates.frequency[:, None] - plan.cavity_frequency) < 650 * u.kHz
    assert reached[bands.sum(axis=1) == 1].mean() == pytest.approx(1, abs=0.1)
    assert reached.min() > 0.9
    assert hs.summarise(final)["warnings"] == []
    again = hs.summarise(hs.search_again(final))
    assert again["open_candidates"] == len(real)
    assert any("had rescans" in note for note in again["notes"])


def test_a_line_that_the_outlier_cut_masks_does_not_ring():
    found = hs.analyse(bench.spec(**OPTIMAL), bench.make_run(axions=[(5.75e9, 60)])).candidates
    assert found.excess.max() > 3000
    assert (found.excess[abs(found.frequency - 5.75 * u.GHz) > 30 * u.kHz] < 5).all()
