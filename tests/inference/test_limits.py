import astropy.units as u
import numpy as np
import pytest
from scipy import constants as si
from scipy.optimize import brentq
from scipy.stats import norm

import bench
import haloscope as hs

WIDE = {"spectra": 200, "step": 200e3}


@pytest.fixture(scope="module")
def result():
    return hs.analyse(bench.spec(search__target_snr=4.6), bench.make_run(**WIDE))


@pytest.mark.parametrize("snr", [0.5, 1.0, 1.5])
def test_on_noise_the_update_averages_to_one(result, snr):
    update = hs.bayesian_update(result)
    coupling = np.sqrt(snr / np.median(result.grand.snr))
    error = np.sqrt(3 * np.expm1(snr**2) / len(update.weight))
    assert np.exp(update.log_aggregate(coupling)) == pytest.approx(1, abs=3 * error)


def test_a_signal_raises_the_update_at_its_frequency(result):
    loud = hs.analyse(bench.spec(), bench.make_run(axions=[(5.7551234e9, 6)], **WIDE))
    update = hs.bayesian_update(loud)
    assert abs(update.frequency[update.log_update(6).argmax()] - 5.7551234 * u.GHz) < 1.5 * u.kHz
    assert update.log_aggregate(6) > 10
    assert update.aggregate_limit() > 6 > hs.bayesian_update(result).aggregate_limit()


def test_the_bayesian_limits_are_where_the_update_is_a_tenth(result):
    update = hs.bayesian_update(result)
    assert np.exp(update.log_aggregate(update.aggregate_limit())) == pytest.approx(0.1, rel=1e-4)
    x, snr = (values[result.grand.covered] for values in (result.grand.excess, result.grand.snr))
    mu = update.limits() ** 2 * snr
    np.testing.assert_allclose(np.exp(mu * x - mu**2 / 2), 0.1)


def test_rescans_multiply_the_update(result):
    again = hs.analyse_rescan(result, bench.make_run(seed=1, **WIDE))
    x, mu = (v[result.grand.covered] for v in (again.grands[1].excess, 9 * again.grands[1].snr))
    both, first = (hs.bayesian_update(r) for r in (again, result))
    np.testing.assert_allclose(
        both.log_update(3), first.log_update(3) + mu * x - mu**2 / 2, atol=1e-9
    )
    assert both.aggregate_limit() < 0.9 * first.aggregate_limit()


def instant(threshold, confidence):
    """The factor for one axis at one instant, where the share is cos²θ and cos θ is uniform."""
    share = np.linspace(0, 1, 20001) ** 2
    needed = brentq(lambda r: norm.cdf(threshold - r * share).mean() - 1 + confidence, 1, 1e6)
    return (threshold + norm.ppf(confidence)) / needed


def test_dark_photons(result):
    """The mixing that gives a cavity the power of an axion at the limit, worked in SI units."""
    limit, at = result.limit, np.flatnonzero(np.isfinite(result.limit.ksvz))[5000]
    per_joule = limit.g_agg[at].value / (1e9 * si.e)
    field = bench.FIELD * np.sqrt((si.hbar * si.c) ** 3 / si.mu_0)
    aligned = per_joule * field / (si.h * limit.frequency[at].value)
    for polarisation, confidence, share, scale in [
        ("random", None, 1 / 3, 1),
        ("fixed", None, instant(4.6 - 1.6449, 0.95), 1),
        ("fixed", 0.9, instant(4.6 - 1.6449, 0.9), np.sqrt((4.6 - 1.6449 + 1.2816) / 4.6)),
    ]:
        curve = hs.limit_curve(
            result, "dark-photon", polarisation=polarisation, confidence=confidence
        )
        assert curve.coupling[at].value * np.sqrt(share) / aligned == pytest.approx(scale, rel=2e-3)


def test_another_density_is_what_a_new_analysis_gives(result):
    spec = bench.spec(search__target_snr=4.6, halo__density="0.3 GeV/cm3")
    direct = hs.analyse(spec, bench.make_run(**WIDE)).limit
    curve = hs.limit_curve(result, density="0.3 GeV/cm3", relative_to="dfsz")
    np.testing.assert_allclose(curve.coupling.value, direct.ksvz * 0.97 / 0.36, rtol=1e-5)


@pytest.mark.parametrize("kind", ["threshold", "bayesian", "dark-photon"])
def test_each_file_says_what_it_is_and_leaves_candidates_open(cli, result, tmp_path, kind):
    hs.write_result(result, tmp_path / "out", report=False)
    options = ["--kind", kind, "--confidence", 0.9, "--density", "0.3 GeV/cm3"]
    cli("limit", tmp_path / "out", "--out", tmp_path / "limit.txt", *options)
    text = (tmp_path / "limit.txt").read_text()
    for line in (f"kind: {kind}", "confidence: 90%", "density: 0.3 GeV", "lineshape: maxwell-rest"):
        assert f"# {line}" in text
    mass, coupling = np.loadtxt(tmp_path / "limit.txt").T
    candidates = hs.physics.axion_mass(result.candidates.frequency).value
    assert (np.interp(candidates, mass, coupling) == 1).all()


def test_the_trough_beside_a_line_does_not_deepen_the_bayesian_limit():
    quiet, loud = (
        hs.analyse(bench.spec(), bench.make_run(axions=axions)) for axions in ([], [(5.75e9, 3.8)])
    )
    before, after = (hs.bayesian_update(result) for result in (quiet, loud))
    near = abs(abs(before.frequency - 5.75 * u.GHz) - 12 * u.kHz) < 6 * u.kHz
    assert 6 < loud.candidates.excess.max() < 15
    assert (after.limits()[near] > 0.9 * before.limits()[near]).all()
    assert (loud.grand.excess - quiet.grand.excess)[loud.grand.covered][near].max() < -1
