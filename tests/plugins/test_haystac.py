"""The simulated run 1, from its raw measurements."""

import astropy.units as u
import attrs
import numpy as np
import pytest

import haloscope as hs
from haloscope_haystac import paper
from haloscope_haystac import truth as true


@pytest.fixture(scope="module")
def spec():
    return hs.load_spec("haystac")


@pytest.fixture(scope="module")
def short(spec):
    return hs.simulate(spec, spectra=120, seed=2)


def edited(run, **changes):
    raw = {name: values.copy() for name, values in run.raw.items()}
    for name, (index, value) in changes.items():
        raw[name][index] = value
    return attrs.evolve(run, raw=raw)


@pytest.mark.slow
def test_run_1(spec):
    run = hs.simulate(spec, seed=11)
    assert not {"cavity_frequency", "loaded_q", "coupling", "added_noise"} & {*run.log, *run.raw}
    result = hs.analyse(spec, run)
    summary = hs.summarise(result)
    assert summary["spectra_read"] == 6936
    assert summary["cuts"] == {"intruder-mode": 128, "gain-drift": 33, "mode-drift": 9}
    assert summary["grand_spread"] == pytest.approx(1, abs=0.02)
    assert summary["warnings"] == []
    assert [row for row in paper.run_rows(result) if not row.passed] == []

    truth = true.draw_truth(hs.Request(spec=spec, seed=11))
    log, used = result.scan.log, result.scan.used
    assert not used[truth.intruder | (truth.gain_drop > 1) | (abs(truth.drift) > 60e3)].any()
    for name, real in [
        ("cavity_frequency", truth.cavity),
        ("loaded_q", truth.loaded_q),
        ("coupling", truth.coupling),
    ]:
        pull = ((log[name].value - real) / log[f"{name}_error"].value)[used]
        assert pull.mean() == pytest.approx(0, abs=0.05), name
        assert pull.std() == pytest.approx(1, abs=0.03), name
    notch = log["sweep_feature_frequency"][truth.intruder].to_value(u.Hz)
    assert np.median(notch) == pytest.approx(5.7046e9, abs=100e3)

    rows = np.flatnonzero(used)[::40]
    spectra = hs.pipeline.select(run, spec).run.read(rows, 500, 13020)
    at = truth.local_oscillator[rows, None] - spectra.frequency.value
    quanta = truth.thermal_noise[rows, None] + truth.excess_noise(rows, at)
    quanta += true.added_noise(truth.jpa_gain(rows, at))
    ratio = spec.noise.temperature(spectra).value / (
        quanta * 4.799243e-11 * truth.cavity[rows, None]
    )
    assert np.abs(ratio.mean(axis=0) - 1).max() < 0.005
    assert ratio.std() < 0.02

    # The synthetic axions were on in winter only: masked there, they leave a notch and no line.
    grand = result.grand
    masked, beside = grand.index([5.7113, 5.7114] * u.GHz + 2 * u.kHz)
    assert 0.6 < grand.snr[masked] / grand.snr[beside] < 0.95
    assert np.abs(grand.excess[grand.index(run.raw["injection_frequency"])]).max() < 3.5


def test_baselines_span_about_4_db_and_change_by_about_half_a_db(spec):
    power = hs.simulate(spec, spectra=60).read(np.arange(60), 500, 13020).power
    smooth = 10 * np.log10(np.median(power.reshape(60, -1, 105), axis=2))
    assert np.ptp(smooth.mean(axis=0)) == pytest.approx(4, abs=1)
    assert 0.35 < np.median(np.ptp(smooth - smooth.mean(axis=0), axis=1)) < 0.7


@pytest.mark.slow
def test_an_injected_axion_comes_back_through_the_calibration(spec):
    axions = [hs.Axion(frequency=(5749.2 + 0.2513 * i) * u.MHz, coupling=4) for i in range(8)]
    quiet, loud = (
        hs.analyse(spec, hs.simulate(spec, spectra=150, axions=some)).grand for some in ((), axions)
    )
    index = loud.index(u.Quantity([axion.frequency for axion in axions]))
    ratio = (loud.excess - quiet.excess)[index] / (16 * quiet.snr[index])
    assert ratio.mean() == pytest.approx(1, abs=0.03)


def test_bad_calibrations_are_reported_and_left_out(spec, short):
    run = edited(
        short,
        y_factor_hot_power=(2, short.raw["y_factor_cold_power"][2] * 0.5),
        y_factor_cold_temperature=(5, -3 * u.K),
        y_factor_hot_temperature=(7, 775 * u.K),
    )
    good, bad = (hs.pipeline.select(r, spec) for r in (short, run))
    assert "unphysical temperature" in bad.warnings[0]
    assert "spectra 50, 70" in bad.warnings[0]
    assert "Y ≤ A" in bad.warnings[1]
    assert np.abs(bad.run.log["cavity_noise"] - good.run.log["cavity_noise"]).max() < 0.25
    with pytest.raises(hs.InputError, match="no usable Y-factor"):
        hs.analyse(spec, edited(short, y_factor_cold_temperature=(slice(None), 0 * u.K)))


def test_a_failed_fit_cuts_its_spectrum_with_the_reason(spec, short):
    run = edited(
        short,
        transmission_before=(3, np.nan),
        transmission_after=(10, short.raw["transmission_after"][10].conj()),
        jpa_gain=(4, 0),
    )
    reasons = hs.analyse(spec, run).scan.reasons
    assert reasons[3] == "cavity-fit: unreadable sweep"
    assert reasons[4] == "jpa-profile"
    assert reasons[10] == "cavity-fit: negative Q"


def test_either_measure_of_gain_cuts(spec, short):
    power = short.power[np.arange(len(short)), slice(None)]
    power[20, -1000:] *= 0.6
    tone = short.log["tone_power"].copy()
    tone[30] *= 0.6
    run = attrs.evolve(short, power=power).with_columns({"tone_power": tone})
    reasons = hs.pipeline.select(run, spec).reasons
    assert reasons[20] == reasons[30] == "gain-drift"
