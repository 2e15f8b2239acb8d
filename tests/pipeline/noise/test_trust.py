"""The noise is measured, and the limit widens or says that it cannot be trusted."""

import json

import astropy.units as u
import attrs
import numpy as np
import pytest

import bench
import haloscope as hs
import instruments as lab

DETECTOR = {"magnetic_field": "9 T", "volume": "1.545 L", "efficiency": bench.EFFICIENCY}
QUAX = {
    "detector": {"magnetic_field": "7.1274 T", "volume": "0.034 L"},
    "power.form_factor": 1,
    "noise.system_temperature": "3.5 K",
    "lineshape.name": "maxwell-lab",
}


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [0, 6, 20])
@pytest.mark.parametrize(
    "run", [{"step": 60e3}, {"fixed_lo": True, "step": 5e3, "width": 1e3, "bins": 600}]
)
def test_clean_data_stay_trusted_and_keep_their_limit(run, coupling):
    spec = hs.load_spec("generic", {"detector": DETECTOR})
    for seed in range(4):
        result = hs.analyse(
            spec, bench.make_run(spectra=12, axions=[(5.75e9, coupling)], seed=seed, **run)
        )
        assert (result.trusted, result.grand.widening) == (True, 1)
        assert result.settings["baseline"]["name"] == "savitzky-golay"


def test_a_line_whose_ringing_fills_a_short_scan_with_candidates_is_listed_but_not_trusted():
    run = bench.make_run(spectra=12, axions=[(5.75e9, 60)], step=60e3)
    result = hs.analyse(hs.load_spec("generic", {"detector": DETECTOR}), run)
    assert [c.code for c in result.checks if c.level == "untrusted"] == ["too-many-candidates"]
    strongest = result.candidates.frequency[result.candidates.excess.argmax()]
    assert strongest.value == pytest.approx(5.75e9, abs=2e3)


def test_an_overstated_exposure_gives_the_true_limit_and_says_why():
    run = bench.make_run()
    wrong = run.with_columns({"integration_time": 4 * run.log["integration_time"]})
    right, widened = (hs.analyse(bench.spec(), data) for data in (run, wrong))
    assert widened.trusted
    assert widened.limit.mean == pytest.approx(right.limit.mean, rel=0.01)
    assert any(
        "weaker" in note and "single bins" in note for note in hs.summarise(widened)["notes"]
    )
    stated = hs.search_again(widened, {"search.spread": "predicted"})
    assert stated.grand.snr.max() == pytest.approx(2 * right.grand.snr.max(), rel=0.02)
    assert not stated.trusted


def test_a_measured_spread_is_used_however_small():
    grand = hs.analyse(bench.spec(search__spread="measured"), bench.make_run(spectra=12)).grand
    assert grand.widening != 1
    assert grand.spread == pytest.approx(1, abs=0.02)


def test_amplitude_given_as_power_is_not_trusted_anywhere(cli, tmp_path):
    run = bench.make_run(spectra=12, bins=2048)
    files = bench.write_table(attrs.evolve(run, power=np.sqrt(run.power)), tmp_path)
    with pytest.warns(hs.UntrustedWarning, match="amplitude"):
        hs.analyse(*files)
    printed = cli("run", *files, "--out", tmp_path / "out", "--strict", "--no-report", status=3)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["trusted"], summary["confidence"]) == (False, None)
    assert "NOT TRUSTED" in printed
    assert "95%" not in printed
    for name in ("limit.txt", "grand.ecsv", "candidates.ecsv"):
        text = (tmp_path / "out" / name).read_text()
        assert "amplitude" in text
        assert "95%" not in text


def test_an_undeclared_window_is_named_and_corrected_where_it_does_not_smear_the_line():
    run = lab.record_run(lab.fft_analyser("hann"), width=100.0, bins=8192, time=2.0, spectra=4)
    declared = hs.analyse(bench.spec(spectrometer={"name": "fft", "window": "hann"}), run)
    silent = hs.analyse(bench.spec(), run)
    assert silent.trusted
    assert silent.limit.mean == pytest.approx(declared.limit.mean, rel=0.04)
    assert any('name = "fft"' in text for text in hs.summarise(silent)["warnings"])


@pytest.mark.parametrize(
    ("instrument", "words"),
    [
        (lab.fft_analyser("flattop"), 'window = "flattop"'),
        (lab.swept_analyser(1e4, emulated=True), "emulated = true"),
        (lab.swept_analyser(3e3), "rbw"),
    ],
)
def test_undeclared_smearing_is_not_trusted(instrument, words):
    result = hs.analyse(bench.spec(), lab.record_run(instrument, time=0.02))
    assert words in " ".join(result.distrust)


@pytest.mark.parametrize(("size", "trusted"), [(0.035, True), (0.2, False)])
def test_structure_that_repeats_is_seen_and_allowed_for(size, trusted):
    def ripple(row, frequency):
        return size * np.sin(frequency / 2100 + 3 * np.sin(frequency / 5e4))

    result = hs.analyse(bench.spec(), bench.make_run(spectra=400, step=25e3, extra=ripple))
    assert result.grand.widening > 1.1
    assert result.trusted == trusted
    assert not next(c for c in hs.check_health(result) if c.name == "Split halves").passed


def test_many_faint_axions_do_not_widen_the_limit():
    run = bench.make_run(spectra=100, step=200e3, axions=bench.comb(5.741e9, 5.759e9, 237e3, 5))
    assert hs.analyse(bench.spec(), run).grand.widening == 1


@pytest.fixture(scope="module")
def quax(measured):
    return attrs.evolve(hs.read_run("quax", measured("quax")), origin=hs.Origin())


@pytest.mark.slow
def test_the_real_quax_spectra_go_through_generic(quax):
    spec = hs.load_spec("generic", QUAX)
    result = hs.analyse(spec, quax)
    grand, baseline = result.grand, result.settings["baseline"]
    assert (baseline["name"], result.trusted) == ("cavity", True)
    assert "white residuals" in result.provenance["filter_reason"]
    near = grand.excess[slice(*grand.index([10.35333, 10.35356] * u.GHz))]
    assert near.std() < 1.3
    assert near.max() < 4
    index = grand.index((10.353e6 + np.array([365, 390, 420, 465, 520])) * u.kHz)
    g_agg = result.limit.sensitivity[index] * hs.physics.ksvz_coupling(10.353 * u.GHz, 77.6 * u.MeV)
    np.testing.assert_allclose(g_agg.value * 1e13, [1.22, 0.95, 1.2, 1.34, 1.77], rtol=0.1)
    for place, height in zip(index[1:], (3, 8, 5, 8), strict=True):
        axion = hs.Axion(
            frequency=grand.frequency[place], coupling=np.sqrt(height / grand.snr[place])
        )
        loud = hs.analyse(spec, hs.inject(quax, spec, [axion]))
        assert loud.settings["baseline"] == baseline
        assert (loud.grand.excess - grand.excess)[place] == pytest.approx(height, rel=0.08)


def test_a_filter_that_cannot_follow_them_is_not_trusted(quax):
    result = hs.analyse(hs.load_spec("generic", QUAX | {"baseline.degree": 4}), quax)
    assert result.settings["baseline"]["name"] == "savitzky-golay"
    assert "does not follow the baseline" in result.distrust[0]


def test_a_huge_axion_is_not_cut_as_interference(quax):
    spec = hs.load_spec("generic", QUAX, baseline="cavity")
    axion = hs.Axion(frequency=10.35339 * u.GHz, coupling=1000)
    result = hs.analyse(spec, hs.inject(quax, spec, [axion]))
    assert result.grand.excess[result.grand.index(axion.frequency)] > 1000


@pytest.mark.slow
def test_the_quax_plugin_names_its_misfit(measured):
    (warning,) = hs.summarise(hs.analyse("quax", measured("quax")))["warnings"]
    assert "misfit" in warning
    assert "Run_401" in warning


@pytest.mark.slow
def test_coverage_counts_the_axions_found(cli, tmp_path):
    files = bench.write_table(
        bench.make_run(spectra=100, step=400e3, width=1e3, bins=1024), tmp_path
    )
    found = json.loads(cli("coverage", *files, "--axions", 300, "--json"))
    assert found["injected"] == sum(part["injected"] for part in found["by_frequency"]) == 300
    assert found["found"] / 300 == pytest.approx(0.957, abs=0.04)


def test_rescans_state_the_confidence_of_each_stage_and_of_all():
    first = hs.analyse(bench.spec(search__threshold=2.5), bench.make_run())
    final = hs.analyse_rescan(first, bench.make_run(seed=1))
    assert hs.summarise(final)["overall_confidence"] == pytest.approx(0.95**2)
    assert "at least 90.2%" in " ".join(hs.limit_curve(final).header)


def with_one_noisy(factor, **run):
    made = bench.make_run(spectra=30, bins=3000, **run)
    made.power[11] *= (
        1 + np.sqrt(factor**2 - 1) * np.random.default_rng(9).standard_normal(3000) / 300
    )
    return made


def test_one_noisy_spectrum_is_cut_as_if_by_hand():
    result = hs.analyse(bench.spec(), with_one_noisy(4))
    by_hand = hs.analyse(bench.spec(cuts__spectra={"exclude": [11]}), with_one_noisy(1))
    assert np.flatnonzero(~result.scan.used).tolist() == [11]
    assert "spectrum 11 has" in result.scan.warnings[0]
    np.testing.assert_allclose(result.grand.excess, by_hand.grand.excess, atol=1e-6)
    again = hs.analyse_rescan(
        hs.search_again(by_hand, {"search.threshold": 1.5}),
        bench.make_run(spectra=12, bins=3000, seed=1),
    )
    assert again.rescans[0].scan.used.all()


def test_a_slightly_noisy_spectrum_is_named_and_a_huge_axion_cuts_none():
    assert (
        "The worst is spectrum 11"
        in hs.check_health(hs.analyse(bench.spec(), with_one_noisy(1.3)))[0].detail
    )
    loud = bench.make_run(spectra=30, bins=3000, step=1e5, axions=[(5.7500123e9, 200)])
    assert hs.analyse(bench.spec(), loud).scan.used.all()


def test_a_spectrum_that_is_masked_whole_adds_no_live_time():
    mask = {"start": "5 GHz", "stop": "6 GHz", "first": 3, "last": 3}
    result = hs.analyse(bench.spec(masks=[mask]), bench.make_run(spectra=10, bins=3000))
    assert (result.scan.cuts, result.live_time.value) == ({"masked": 1}, 9 * 900)
