"""Forecasts of a scan's rate and time."""

import json

import astropy.units as u
import numpy as np
import pytest

import bench
import haloscope as hs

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
