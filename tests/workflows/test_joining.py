"""Joint searches, forecasts and vetoes."""

import json

import astropy.units as u
import attrs
import numpy as np
import pytest

import bench
import haloscope as hs
from vetoes import KINDS, persistent, veto_data


def part(run, rows):
    return attrs.evolve(
        run, power=run.power[rows], log={name: v[rows] for name, v in run.log.items()}
    )


@pytest.mark.slow
def test_three_parts_give_the_whole(cli, tmp_path):
    run = bench.make_run(spectra=120, step=23.4e3)
    whole = hs.analyse(bench.spec(), run).grand
    for i, density in enumerate((0.45, 0.3, 0.45)):
        spec = bench.spec(halo__density=f"{density} GeV/cm3")
        hs.write_result(
            hs.analyse(spec, part(run, slice(40 * i, 40 * i + 40))), tmp_path / str(i), report=False
        )
    cli("combine", tmp_path / "0", tmp_path / "1", "--out", tmp_path / "two", "--no-report")
    cli("combine", tmp_path / "two", tmp_path / "2", "--out", tmp_path / "all", "--no-report")
    joint = hs.read_result(tmp_path / "all")
    np.testing.assert_allclose(joint.grand.snr, whole.snr, rtol=0.03)
    assert np.corrcoef(joint.grand.excess, whole.excess)[0, 1] > 0.99
    assert hs.summarise(joint)["spectra_used"] == 120
    np.testing.assert_allclose(hs.search_again(joint).grand.excess, joint.grand.excess, atol=1e-9)
    assert "share data" in cli(
        "combine", tmp_path / "all", tmp_path / "1", "--out", tmp_path / "x", status=2
    )


@pytest.mark.slow
def test_two_experiments_add_in_quadrature_and_can_be_rescanned():
    kinds = [{"bins": 6000}, {"bins": 1000, "width": 650.0, "seed": 1, "jitter": 1.0}]
    specs = [bench.spec(), bench.spec(baseline={"name": "polynomial"})]

    def results(axions):
        return [
            hs.analyse(s, bench.make_run(spectra=50, step=1e5, axions=axions, **k))
            for s, k in zip(specs, kinds, strict=True)
        ]

    axions = bench.comb(5.748e9, 5.752e9, 311e3, 4)
    quiet, loud = results(()), hs.join_results(results(axions))
    joint, places = hs.join_results(quiet).grand, np.array(axions)[:, 0] * u.Hz
    index = joint.index(places)
    alone = [r.grand.snr[r.grand.index(places)] for r in quiet]
    np.testing.assert_allclose(joint.snr[index], np.hypot(*alone), rtol=0.03)
    assert joint.spread == pytest.approx(1, abs=3.5 * joint.spread_error)
    assert np.mean((loud.grand.excess - joint.excess)[index] / joint.snr[index]) == pytest.approx(
        16, rel=0.04
    )
    assert len(hs.plan_rescan(loud)) > 5
    for seed, kind in enumerate(kinds, 2):
        again = bench.make_run(
            spectra=50, step=1e5, axions=axions, time=3600.0, **kind | {"seed": seed}
        )
        fits = [v.signal.coupling for v in hs.analyse_rescan(loud, again).verdicts if v.signal]
        assert np.median(fits) == pytest.approx(4, rel=0.08)


@pytest.mark.parametrize(
    ("settings", "origin", "words"),
    [
        ({"lineshape__name": "n-body"}, {}, "lineshape"),
        ({"theory__particle": "dark-photon"}, {}, "particle"),
        ({}, {"simulated": True}, "simulated"),
    ],
)
def test_what_does_not_belong_together_is_refused(settings, origin, words):
    first, second = (bench.make_run(spectra=3, bins=2000, seed=seed) for seed in (0, 1))
    other = hs.analyse(bench.spec(**settings), attrs.evolve(second, origin=hs.Origin(**origin)))
    with pytest.raises(hs.InputError, match=words):
        hs.join_results([hs.analyse(bench.spec(), first), other])


DETECTOR = {f"power__{name}": v for name, v in bench.CAVITY.items()} | {
    "noise__system_temperature": "0.82 K"
}


@pytest.mark.slow
@pytest.mark.parametrize("lineshape", ["maxwell-rest", "maxwell-lab"])
def test_a_scan_that_follows_the_forecast_reaches_its_coupling(lineshape):
    spec = bench.spec(**DETECTOR, lineshape__name=lineshape)
    plan = hs.forecast(spec, "5.745 GHz", "5.755 GHz", coupling=5)
    step, time = plan.tuning_step.value, plan.time_per_step.value
    run = bench.make_run(spectra=round(1e7 / step), step=step, time=time, bins=30000)
    limit = hs.analyse(bench.spec(lineshape__name=lineshape), run).limit
    assert np.median(
        limit.sensitivity[abs(limit.frequency - 5.75 * u.GHz) < 3 * u.MHz]
    ) == pytest.approx(5, rel=0.02)
    assert hs.forecast(spec, plan.start, plan.stop, time=plan.live_time).coupling == pytest.approx(
        5
    )


@pytest.mark.slow
def test_the_scan_rate_has_its_closed_form():
    """The closed form is for an ideal matched filter, which no filter and fine bins approach."""
    settings = {
        "noise__system_temperature": "0.6899 K",
        "baseline__name": "none",
        "search__rebin": 1,
        "search__window": 200,
    }
    spec = bench.spec(
        **DETECTOR | settings,
        lineshape={"name": "maxwell-lab", "rms_speed": "269.44 km/s", "lab_speed": "232 km/s"},
    )
    plan = hs.forecast(spec, "5.7499 GHz", "5.7501 GHz", coupling=1)
    assert plan.scan_rate.value == pytest.approx(0.663, rel=0.01)
    assert (plan.best_coupling, plan.best_gain) == (2, 1)


@pytest.mark.parametrize(("beta", "relative_rate"), [(1, 0.844), (4, 0.864)])
def test_the_best_antenna_coupling_scans_as_much_faster_as_stated(beta, relative_rate):
    """At a fixed unloaded Q and noise temperature, the scan rate goes as β²/(1 + β)³."""
    specs = (
        bench.spec(**DETECTOR | {"power__coupling": b, "power__loaded_q": 34500 / (1 + b)})
        for b in (beta, 2)
    )
    own, best = (hs.forecast(spec, "5.7499 GHz", "5.7501 GHz", coupling=1) for spec in specs)
    assert own.best_coupling == 2
    assert own.best_gain == pytest.approx(1 / relative_rate, rel=1e-3)
    assert own.best_gain == pytest.approx(float(best.scan_rate / own.scan_rate), rel=0.02)


@pytest.mark.slow
def test_the_forecast_for_run_1_agrees_with_the_simulated_run(cli):
    found = json.loads(
        cli(
            "forecast",
            "haystac",
            "--start",
            "5.7 GHz",
            "--stop",
            "5.8 GHz",
            "--time",
            f"{6936 * 900} s",
            "--json",
        )
    )
    assert found["coupling"] == pytest.approx(2.3, rel=0.05)
    assert (found["live_time_s"], found["rescans"]) == pytest.approx((6936 * 900, 22), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_veto_keeps_an_axion_and_rejects_interference(kind, tmp_path):
    result = persistent()
    kept, vetoed = (
        hs.veto(result, **veto_data(source, kind, 5)) for source in ("axion", "interference")
    )
    assert [v.status for v in (*kept.verdicts, *vetoed.verdicts)] == ["persistent", "vetoed"]
    assert kept.verdicts[0].veto.outcome == ("undetermined" if kind == "antenna" else "kept")
    hs.write_result(vetoed, tmp_path, report=False)
    stored = hs.read_result(tmp_path)
    assert hs.figures.veto(stored).get_title("left").startswith("vetoed")
    assert stored.verdicts[0].veto.evidence == vetoed.verdicts[0].veto.evidence
    assert (len(hs.plan_rescan(stored)), stored.limit.open[stored.candidates.index[0]]) == (0, True)


@pytest.mark.slow
def test_shallow_data_never_reject_and_no_field_cannot_veto_a_dark_photon():
    shallow = hs.veto(persistent(), **veto_data("interference", "off", 5, time=20.0))
    dark = hs.veto(
        persistent(theory__particle="dark-photon"), **veto_data("interference", "off", 5)
    )
    assert [r.verdicts[0].veto.outcome for r in (shallow, dark)] == ["undetermined"] * 2


def test_a_changed_power_does_not_veto_a_fixed_polarisation():
    result = persistent(theory__particle="dark-photon", theory__polarisation="fixed")
    tested = hs.veto(result, **veto_data("interference", "detuned", 5))
    assert "as the Earth turns" in tested.verdicts[0].veto.evidence
    assert tested.verdicts[0].status == "persistent"


def test_a_quiet_antenna_does_not_undo_a_passed_test():
    kept = hs.veto(persistent(), **veto_data("axion", "off", 5))
    assert hs.veto(kept, **veto_data("axion", "antenna", 6)).verdicts[0].veto.outcome == "kept"


@pytest.mark.slow
def test_a_wide_forecast_is_the_sum_of_its_parts_and_a_narrow_one_is_reached():
    spec, ends = bench.spec(**DETECTOR), np.geomspace(2, 8, 5) * u.GHz
    parts = [hs.forecast(spec, *ends[i : i + 2], coupling=5).live_time.value for i in range(4)]
    assert hs.forecast(spec, ends[0], ends[-1], coupling=5).live_time.value == pytest.approx(
        sum(parts), rel=0.02
    )
    plan = hs.forecast(spec, "5.749975 GHz", "5.750025 GHz", coupling=5)
    limit = hs.analyse(bench.spec(), bench.make_run(spectra=1, time=plan.live_time.value)).limit
    near = abs(limit.frequency - 5.75 * u.GHz) < 25 * u.kHz
    assert np.median(limit.sensitivity[near]) == pytest.approx(5, rel=0.02)


def test_a_forecast_finds_the_dip_in_a_boost_given_in_decibels(tmp_path):
    (tmp_path / "b.csv").write_text(
        "frequency [GHz],boost [dB]\n19,30\n20.02,30\n20.04,20\n20.06,20\n20.08,30\n22,30\n"
    )
    curve, flat = (
        bench.spec(power={"name": "boost", "area": "1 m2"} | boost, noise__system_temperature="5 K")
        for boost in ({"file": tmp_path / "b.csv"}, {"boost": 100})
    )
    found, wanted = (
        hs.forecast(s, "20 GHz", "21 GHz", time="10 d").coupling for s in (curve, flat)
    )
    assert found == pytest.approx(wanted, rel=0.05)


@pytest.mark.parametrize(("particle", "coupling"), [("axion", 4e-14), ("dark-photon", 10)])
def test_a_forecast_refuses_a_coupling_in_the_wrong_unit(particle, coupling):
    with pytest.raises(hs.SpecError, match="cannot be meant"):
        hs.forecast(bench.spec(theory__particle=particle), "4 GHz", "5 GHz", coupling=coupling)
