import json

import astropy.units as u
import attrs
import numpy as np
import pytest
from astropy.table import Table

import bench
import haloscope as hs

pytestmark = pytest.mark.slow

AXION = 5.7503e9


def statuses(result):
    return [verdict.status for verdict in result.verdicts]


@pytest.fixture(scope="module")
def first():
    """A short simulated search with a lowered threshold, so that noise gives candidates."""
    spec = hs.load_spec("haystac", {"search.target_snr": 4.7})
    return hs.analyse(spec, hs.simulate(spec, spectra=500, seed=1))


@pytest.fixture(scope="module")
def plan(first):
    return hs.plan_rescan(first)


@pytest.mark.parametrize(("megahertz", "seed"), [(5750, 0), (5747.7313, 7)])
def test_a_whole_search_from_the_command_line(cli, tmp_path, megahertz, seed):
    run, out, plan, again, final = (tmp_path / n for n in ("a.h5", "a", "plan.ecsv", "b.h5", "b"))
    inject = ["--inject", f"{megahertz} MHz:3.6", "--seed", seed]
    cli("simulate", "haystac", "--spectra", 900, "--out", run, *inject)
    cli("run", "haystac", run, "--out", out, "--no-report")
    before = {path: path.read_bytes() for path in out.iterdir()}
    cli("rescan", "plan", out, "--out", plan)
    table = Table.read(plan)
    assert table["total_time"].sum() == pytest.approx(table.meta["total_time_hours"], rel=1e-3)
    cli("simulate", "haystac", "--plan", plan, "--out", again, *inject)
    assert "follows the cavity: yes" in cli(
        "rescan", "run", out, again, "--out", final, "--no-report"
    )
    assert "another --out" in cli("rescan", "run", out, again, "--out", out, status=2)
    assert {path: path.read_bytes() for path in out.iterdir()} == before

    candidates, grand = Table.read(final / "candidates.ecsv"), Table.read(final / "grand.ecsv")
    real = np.abs(candidates["frequency"] - megahertz * 1e6) < 2e3
    # The axion's side lobes reach as far as the filter, and nothing is rejected in them.
    in_lobe = ~real & (np.abs(candidates["frequency"] - megahertz * 1e6) < 5e4)
    assert list(candidates["status"][~in_lobe]) == [
        "persistent" if r else "rejected" for r in real[~in_lobe]
    ]
    assert "persistent" not in candidates["status"][in_lobe]
    assert real.sum() == 1 < len(real)
    (row,) = candidates[real]
    assert row["fit_frequency"] == pytest.approx(
        megahertz * 1e6, abs=4 * row["fit_frequency_error"]
    )
    assert row["fit_coupling"] == pytest.approx(3.6, abs=3 * row["fit_coupling_error"])
    assert row["local_significance"] > row["global_significance"] > 8
    unexcluded_bins = grand["frequency"][np.isinf(grand["g_agg"]) & (grand["snr"] > 0)]
    # The line's own nine bins, and its troughs, which lie within the filter's half-width.
    assert (np.abs(unexcluded_bins - megahertz * 1e6) < 4.6e3).sum() >= 9
    assert np.abs(unexcluded_bins - megahertz * 1e6).max() < 60e3
    assert json.loads((final / "summary.json").read_text())["statuses"]["persistent"] == 1
    assert len(hs.plan_rescan(final)) == 1


@pytest.fixture(scope="module")
def apart():
    """Five candidates, too far apart to share any data, from lines that the rescans will lack."""
    spec = hs.load_spec("haystac", {"search.threshold": 5.2, "rescan.false_alarms": 1e-3})
    lines = [hs.Axion(frequency=(5747.2 + 1.4 * i) * u.MHz, coupling=3.5) for i in range(5)]
    result = hs.analyse(spec, hs.simulate(spec, spectra=500, seed=1, axions=lines))
    assert len(result.candidates) == 5
    return result


def test_simulated_rescans_reach_the_planned_snr(apart):
    plan = hs.plan_rescan(apart)
    result = hs.analyse_rescan(apart, hs.simulate("haystac", plan=plan))
    reached = [verdict.snr for verdict in result.verdicts]
    assert np.mean(reached) == pytest.approx(plan.target_snr, rel=0.1)
    assert set(statuses(result)) == {"rejected"}
    assert not result.limit.open[result.candidates.index].any()
    rescan = hs.summarise(result)["rescans"][0]
    assert (rescan["xi"], rescan["eta"]) == pytest.approx((0.811, 0.778), abs=0.005)
    assert len(hs.plan_rescan(result)) == 0


def test_the_plan_keeps_clear_of_flagged_bins_and_their_guards(first):
    """Flag 60 bins just beside the place that the plan would otherwise choose."""
    scan, plain = first.scan, hs.plan_rescan(first, {"rescan.share_within": "0 Hz"})
    cavity = np.median((scan.tuning - scan.log["band_start"])[scan.used]).value / 100 + 500
    place = round(cavity + (first.candidates.frequency - plain.cavity_frequency)[0].value / 100)
    flagged = scan.survey.flagged.copy()
    flagged[place + 95 : place + 155] = True
    scan = attrs.evolve(scan, survey=attrs.evolve(scan.survey, flagged=flagged))
    result = attrs.evolve(first, scan=scan)
    plan = hs.plan_rescan(result, {"rescan.share_within": "0 Hz"})
    verdicts = hs.analyse_rescan(result, hs.simulate("haystac", plan=plan)).verdicts
    assert min(verdict.snr for verdict in verdicts) > 0.85 * plan.target_snr


def test_the_noise_of_rescans_is_unit_normal(first, plan):
    runs = [hs.simulate("haystac", plan=plan, seed=seed) for seed in range(12)]
    spreads = [hs.analyse_rescan(first, run).rescans[0].grand.spread for run in runs]
    assert np.mean(spreads) == pytest.approx(1, abs=0.015)


def test_missing_cut_or_shallow_data_never_rejects(apart):
    first, plan, shallow, cut = apart, hs.plan_rescan(apart), 1, 3
    time = plan.time_per_spectrum.copy()
    time[shallow] /= 20
    run = hs.simulate("haystac", plan=attrs.evolve(plan, time_per_spectrum=time))
    tone = run.log["tone_power"].copy()
    tone[10 * cut : 10 * cut + 10] /= 2
    result = hs.analyse_rescan(first, run.with_columns({"tone_power": tone}))
    assert "times as long" in result.verdicts[shallow].advice
    assert "10 by gain-drift" in result.verdicts[cut].advice
    assert list(np.flatnonzero(result.unsettled)) == [shallow, cut]
    assert np.isinf(result.limit.ksvz[result.candidates.index[[shallow, cut]]]).all()

    second = hs.plan_rescan(result)
    one = attrs.evolve(second, spectra=second.spectra * [1, 0])
    result = hs.analyse_rescan(result, hs.simulate("haystac", plan=one, seed=1))
    assert statuses(result)[shallow] == "rejected"
    assert statuses(result)[cut] == "not rescanned"
    assert len(result.rescans) == 2


def test_close_candidates_share_a_measurement(first):
    frequency = first.candidates.frequency
    for kilohertz in (200, 500):
        plan = hs.plan_rescan(first, {"rescan.share_within": f"{kilohertz} kHz"})
        groups = [np.array(text.split(), float) * u.GHz for text in plan.candidates]
        assert u.allclose(np.concatenate(groups), frequency, rtol=1e-9)
        assert max(np.ptp(group) for group in groups) < kilohertz * u.kHz
        assert np.diff([group[0].value for group in groups]).min() * u.GHz >= kilohertz * u.kHz
    assert len(plan) < len(frequency)


def test_data_and_plans_of_another_search_are_refused(first, plan):
    with pytest.raises(hs.InputError, match="another search: it was taken from a plan"):
        hs.analyse_rescan(first, hs.simulate("haystac", plan=attrs.evolve(plan, search="other")))
    with pytest.raises(hs.InputError, match="repeats data"):
        hs.analyse_rescan(first, hs.simulate("haystac", spectra=500, seed=1))
    elsewhere = hs.simulate(
        "haystac", spectra=5, axions=[hs.Axion(frequency="5.79 GHz", coupling=0)]
    )
    with pytest.raises(hs.InputError, match="none of the open candidates"):
        hs.analyse_rescan(first, elsewhere)
    with pytest.raises(hs.InputError, match="another search: it is for the experiment 'haystac'"):
        hs.simulate("quax", plan=plan)
    with pytest.raises(hs.SpecError, match="only rescan"):
        hs.plan_rescan(first, {"search.rebin": 5})


def test_no_candidates_give_an_empty_plan(cli, tmp_path):
    result = hs.analyse(bench.spec(search__target_snr=9), bench.make_run(spectra=10))
    hs.write_result(result, tmp_path / "out", report=False)
    assert "empty" in cli("rescan", "plan", tmp_path / "out", "--out", tmp_path / "plan.ecsv")
    assert len(hs.read_plan(tmp_path / "plan.ecsv")) == 0
    assert len(Table.read(tmp_path / "out" / "candidates.ecsv")) == 0
    with pytest.raises(hs.InputError, match="not a rescan plan"):
        hs.read_plan(tmp_path / "out" / "grand.ecsv")


@pytest.mark.parametrize("follows", ["yes", "no"])
def test_interference_does_not_follow_the_cavity(follows):
    cdf = bench.line_cdf(AXION, "maxwell-rest")

    def flat(row, frequency):
        return 25 * (cdf(frequency + 50 - AXION) - cdf(frequency - 50 - AXION))

    signal = {"axions": [(AXION, 4.5)]} if follows == "yes" else {"extra": flat}
    spec = bench.spec(search__target_snr=7)
    first = hs.analyse(spec, bench.make_run(spectra=150, bins=14000, **signal))
    again = bench.make_run(spectra=30, bins=14000, centre=AXION, step=1e3, seed=1, **signal)
    (verdict,) = hs.analyse_rescan(first, again).verdicts
    assert (verdict.status, verdict.signal.follows_cavity) == ("persistent", follows)


def test_the_fits_errors_are_right():
    axions = bench.comb(5.742e9, 5.758e9, 237e3, 7)
    wide = {"spectra": 100, "step": 200e3, "axions": axions}
    first = hs.analyse(bench.spec(search__target_snr=7), bench.make_run(**wide))
    result = hs.analyse_rescan(first, bench.make_run(seed=1, **wide))
    fits = [verdict.signal for verdict in result.verdicts]
    assert len(fits) == len(axions)
    pulls = [
        [
            (fit.frequency.value - f) / fit.frequency_error.value,
            (fit.coupling - g) / fit.coupling_error,
        ]
        for fit, (f, g) in zip(fits, axions, strict=True)
    ]
    assert np.mean(pulls, axis=0) == pytest.approx(0, abs=0.4)
    assert np.std(pulls, axis=0) == pytest.approx(1, abs=0.3)


def test_a_fitted_baseline_can_be_rescanned():
    axions = [hs.Axion(frequency="10.35343 GHz", coupling=14)]
    first = hs.analyse("quax", hs.simulate("quax", axions=axions))
    plan = hs.plan_rescan(first)
    result = hs.analyse_rescan(first, hs.simulate("quax", plan=plan, axions=axions))
    verdict = result.verdicts[first.candidates.excess.argmax()]
    assert verdict.signal.coupling == pytest.approx(14, abs=3 * verdict.signal.coupling_error)
    assert verdict.snr > 0.8 * plan.target_snr


def test_an_axion_in_the_trough_of_a_strong_line_is_never_excluded():
    spec = hs.load_spec("haystac")
    strong, weak = (hs.Axion.parse(text, spec) for text in ("5.75 GHz:7", "5.750008 GHz:2.7"))
    result = hs.analyse(spec, hs.simulate(spec, spectra=300, axions=[strong, weak]))
    index = result.grand.index(weak.frequency)
    assert weak.coupling > result.limit.sensitivity[index]
    assert np.abs(result.candidates.index - index).min() > result.grand.reach
    assert result.limit.open[index]
    assert not result.limit.open[index + 50]

    plan = hs.plan_rescan(result)
    stayed, gone = (
        hs.analyse_rescan(result, hs.simulate(spec, plan=plan, axions=axions)).limit
        for axions in ([attrs.evolve(weak, coupling=3.2)], [])
    )
    assert stayed.open[index]
    assert not gone.open[index]
