"""Systematic errors: their powers, and their effect on each kind of limit."""

import astropy.units as u
import attrs
import numpy as np
import pytest
from scipy import integrate, stats

import haloscope as hs
from laboratory import Laboratory
from laboratory_trials import follow

LAB = Laboratory(spectra=40, bins=4096, bin_width=400.0)


def analysed(lab=LAB, seed=0, **settings):
    return hs.analyse(lab.spec(**settings), lab.record(np.random.default_rng(seed)))


@pytest.fixture(scope="module")
def plain():
    return analysed()


def stating(result, **errors):
    return hs.search_again(result, {f"systematics.{name}": v for name, v in errors.items()})


def weakening(result, kind="threshold"):
    folded, bare = (hs.limit_curve(result, kind, systematics=s).coupling for s in (True, False))
    known = np.isfinite(bare)
    return (folded[known] / bare[known]).value


def test_each_quantity_enters_by_its_own_power(plain):
    names = ("magnetic_field", "volume", "form_factor", "loaded_q", "coupling", "noise_temperature")
    budget = hs.diagnostics.uncertainty_budget(stating(plain, **dict.fromkeys(names, 0.02)))
    assert [budget[name] for name in names] == pytest.approx(
        [0.02, 0.01, 0.01, 0.01, 0.01 / (1 + LAB.beta), 0.01]
    )
    with pytest.raises(hs.SpecError, match="magnetic_field"):
        stating(plain, magnetic_feld=0.02)


def test_the_older_key_keeps_its_meaning_and_is_not_counted_twice(plain):
    old = hs.search_again(plain, {"uncertainty.magnetic_field": 0.02})
    assert hs.diagnostics.uncertainty_budget(old)["magnetic_field"] == 0.01
    assert "errors in the SNR: magnetic_field 2%" in " ".join(hs.limit_curve(old).header)
    both = stating(old, magnetic_field=0.02)
    assert hs.summarise(both)["snr_errors"] == {"magnetic_field": 0.04}
    assert weakening(both, "dark-photon") == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("error", "percent"), [(0.05, 0.5), (0.1, 2.1), (0.2, 8.8)])
def test_the_reference_values(plain, error, percent):
    assert 100 * (weakening(stating(plain, volume=error)) - 1) == pytest.approx(percent, abs=0.05)


@pytest.mark.parametrize("kind", ["cls", "power-constrained"])
def test_an_observed_limit_covers_when_the_true_snr_is_drawn_from_the_error(plain, kind):
    result, random = stating(plain, volume=0.3), np.random.default_rng(0)
    grand = result.grand
    excess = random.normal(8 * random.normal(1, 0.3, len(grand.snr)))
    # Every bin is a trial of its own, so no side lobes are to be taken out.
    shifted = attrs.evolve(grand, excess=excess, profile=0 * grand.profile, responses=())
    result = attrs.evolve(result, grand=shifted)
    known = np.isfinite(result.limit.bound)

    def covered(systematics):
        curve = hs.limit_curve(result, kind, relative_to="KSVZ", systematics=systematics)
        return np.mean(curve.coupling.value[known] ** 2 * grand.snr[known] > 8)

    assert covered(False) < 0.8
    assert covered(True) == pytest.approx(0.958, abs=0.008 + 4 * np.sqrt(0.05 / known.sum()))


def test_the_bayesian_update_is_averaged_over_the_error(plain):
    result = stating(plain, volume=0.3)
    coupling = hs.limit_curve(result, "bayesian", relative_to="KSVZ", systematics=True).coupling
    known = np.flatnonzero(np.isfinite(coupling))
    for index in known[np.argsort(result.grand.excess[known])[[0, len(known) // 2, -1]]]:
        x, signal = result.grand.excess[index], result.grand.snr[index] * coupling[index].value ** 2

        def update(factor, x=x, signal=signal):
            mean = signal * max(factor, 0)
            return stats.norm.pdf(factor, 1, 0.3) * np.exp(mean * x - mean**2 / 2)

        assert integrate.quad(update, -2, 4, points=[0])[0] == pytest.approx(0.1, rel=1e-3)


def test_scans_of_one_detector_share_their_errors_and_those_of_two_do_not():
    stated = {"systematics.form_factor": 0.2}
    first, again = analysed(**stated), analysed(seed=1, **stated)
    assert weakening(hs.join_results([first, again])) == pytest.approx(1.088, abs=1e-3)
    other = analysed(LAB.but(size=0.999), 2, **stated)
    apart = np.median(weakening(hs.join_results([first, other])))
    assert apart == pytest.approx(weakening(stating(first, form_factor=0.2 / 2**0.5)), abs=2e-3)
    elsewhere = analysed(LAB.but(frequency=LAB.frequency + 2e7), 3)
    assert weakening(hs.join_results([first, elsewhere]))[[0, -1]] == pytest.approx(
        [1.088, 1], abs=1e-3
    )


def test_it_is_refused_with_no_error_or_an_enormous_one(plain):
    with pytest.raises(hs.SpecError, match="states no errors"):
        weakening(plain)
    with pytest.raises(hs.SpecError, match="no sensitivity"):
        weakening(stating(plain, magnetic_field=0.4))


def test_one_detector_is_known_in_other_units_and_in_a_scan_that_states_no_error():
    first = analysed(**{"systematics.form_factor": 0.2})
    volume = first.load_spec().detector.volume.to("cm3")
    again = analysed(seed=1, **{"detector.volume": f"{volume:.12g}"})
    assert weakening(hs.join_results([first, again])) == pytest.approx(1.088, abs=1e-3)


def test_a_rescan_brings_its_own_detector_s_error_into_the_overall_confidence():
    lab, at, random = LAB.but(size=0.95), LAB.tunings[20], np.random.default_rng(0)
    first = hs.analyse(
        LAB.spec(**{"systematics.volume": 0.25}), LAB.record(random, axions=[(at, 2e-13)])
    )
    joint = hs.join_results([first, analysed(lab, 1, **{"systematics.volume": 0.02})])
    final = hs.analyse_rescan(joint, follow(LAB, hs.plan_rescan(joint), random), scan=1)
    curve = hs.limit_curve(final, relative_to="KSVZ", systematics=True)
    index = final.grand.index(at * u.Hz)
    power, own = curve.expected["expected"].value[index] ** 2, random.normal(1, 0.25, 10**5)
    part = (first.grand.snr[first.grand.index(at * u.Hz)] / final.grand.snr[index]) ** 2
    scan = random.normal(power * final.grand.snr[index] * (part * own + 1 - part))
    depth = final.rescans[0].grand.snr[index]
    threshold = min(final.limit.sensitivity[index] ** 2 * depth - 1.645, 5)
    passed = (scan > final.limit.threshold) & (random.normal(power * depth * own) > threshold)
    assert passed.mean() - 0.15 < curve.overall_confidence < passed.mean()


@pytest.mark.parametrize("hours", [0.01, 8])
def test_a_fixed_polarisation_covers_when_the_true_snr_is_drawn_from_the_error(hours):
    lab = LAB.but(particle="dark-photon", averages=3600 * hours * LAB.bin_width, spectra=8, step=0)
    site = {"latitude": "41.3 deg", "axis": "zenith"}
    result = analysed(lab, site=site, **{"systematics.volume": 0.25, "search.threshold": 4})
    index, random = result.grand.snr.argmax(), np.random.default_rng(0)
    curve = hs.limit_curve(result, polarisation="fixed", systematics=True)
    signal = curve.expected["expected"].value[index] ** 2 * result.grand.snr[index]
    hour = 2 * np.pi * np.linspace(0, 8 * hours * 3600, 100) / 86164.1
    latitude, direction = np.radians(41.3), random.standard_normal((10**5, 3))
    axis = np.cos(latitude) * np.array([np.cos(hour), np.sin(hour), 0 * hour + np.tan(latitude)])
    aligned = 3 * np.vecdot(direction @ (axis @ axis.T / 100), direction) / (direction**2).sum(1)
    found = stats.norm.sf(4 - signal * aligned * random.normal(1, 0.25, len(aligned))).mean()
    assert 0.948 < found < 0.99
