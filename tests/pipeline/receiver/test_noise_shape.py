"""The system noise as a function of frequency: measured near the cavity, or given by the user."""

import astropy.units as u
import h5py
import numpy as np
import pytest

import haloscope as hs
from laboratory import Laboratory
from laboratory_trials import NAMED

HOT = Laboratory(t_cavity=0.6, spectra=120)
DISH = Laboratory(loaded_q=None, bins=8192, spectra=6, bin_width=1000.0, standing_wave=0.3)


def analysed(lab, **settings):
    return hs.analyse(lab.spec(**settings), lab.record(np.random.default_rng(1)))


def depth(result):
    return np.median(result.limit.sensitivity)


def matched_filter_coupling(lab, rest):
    """Return the g at which a matched filter that knows the true noise has an SNR of 5.1."""
    rows, bins, line = lab.line(rest, 1e-14, 1)
    noise = lab.temperature(lab.first[rows] + bins * lab.bin_width, lab.tunings[rows])
    return 1e-14 * np.sqrt(5.1 / np.sqrt(lab.averages * np.sum((line / noise) ** 2)))


@pytest.mark.parametrize("name", ["hot cavity", "cold cavity"])
def test_the_limit_is_close_to_that_of_a_matched_filter_that_knows_the_noise(name):
    lab = NAMED[name].but(spectra=120)
    result, rest = analysed(lab), lab.tunings[60]
    limit = result.limit.physical(result.limit.sensitivity)[result.grand.index(rest * u.Hz)]
    assert 1 < limit.value / matched_filter_coupling(lab, rest) < 1.14


@pytest.mark.parametrize("loaded_q", [1e4, 3e4, 3e5, 3e6])
def test_the_measured_shape_is_that_of_input_output_theory(loaded_q):
    lab = HOT.but(loaded_q=loaded_q, bins=4096 if loaded_q < 2e4 else 2048, spectra=200)
    expected = (0.6 - 0.15) * 4 * 2 / (1 + 2) ** 2 / (0.15 + 0.32)
    log = analysed(lab).scan.log
    assert log["cavity_noise_a"].value == pytest.approx(expected, abs=0.04)


def test_a_flat_receiver_keeps_its_limit():
    flat = HOT.but(t_cavity=0.15, gain_jitter=0.01, gain_drift=0.1, gain_step=0.3)
    result, exact = analysed(flat), analysed(flat.but(logged="every-bin", gain_jitter=0.01))
    assert result.trusted
    assert not result.scan.warnings
    assert depth(result) == pytest.approx(depth(exact), rel=0.002)


@pytest.mark.parametrize("logged", ["on-resonance", "off-resonance"])
def test_an_undeclared_temperature_gives_the_weaker_limit(logged):
    undeclared = analysed(HOT.but(logged=logged, declared=False))
    both = [
        analysed(HOT.but(logged=logged), **{"noise.measured": f"{end}-resonance"})
        for end in ("on", "off")
    ]
    assert depth(undeclared) == pytest.approx(max(map(depth, both)), rel=0.005)
    gain = 1 - depth(both[0]) / depth(undeclared)
    advice = next(note for note in undeclared.scan.notes if "noise.measured" in note)
    assert '"on-resonance"' in advice
    assert int(advice.split("%")[0].split()[-1]) == pytest.approx(100 * gain, abs=1.5)


def test_spectra_narrower_than_the_cavity_say_that_noise_and_gain_look_alike():
    result = analysed(HOT.but(loaded_q=3e3, spectra=30, declared=False))
    assert any("cannot be told from gain" in note for note in result.scan.notes)


def test_a_temperature_for_every_bin_is_not_given_the_shape_twice():
    assert depth(analysed(HOT.but(logged="every-bin"))) == pytest.approx(
        depth(analysed(HOT)), rel=0.01
    )


def test_a_rescan_of_a_hot_cavity_reaches_its_planned_depth():
    lab = HOT.but(spectra=40)
    first = analysed(lab, **{"search.threshold": 4.5})
    rest = lab.tunings[20]
    coupling = 1.3 * first.limit.physical(first.limit.bound)[first.grand.index(rest * u.Hz)].value
    run = lab.record(np.random.default_rng(2), axions=[(rest, coupling)])
    result = hs.analyse(lab.spec(**{"search.threshold": 4.5}), run)
    plan = hs.plan_rescan(result)
    flat = hs.plan_rescan(
        hs.analyse(
            lab.spec(**{"search.threshold": 4.5}),
            lab.but(t_cavity=0.15).record(np.random.default_rng(2), axions=[(rest, coupling)]),
        )
    )
    # Both the scan and its rescan lose by the same noise, and the rescan sits where it is highest.
    ratio = (plan.total_time / flat.total_time).to_value(u.one)
    assert 1.05 < ratio < 1.6


def test_the_limit_follows_a_standing_wave_in_the_noise():
    result = analysed(DISH.but(logged="table"))
    inside = result.grand.covered.nonzero()[0][20:-20]
    true = DISH.temperature(result.grand.frequency.value[inside] + 4e3, 0)
    assert np.std(result.limit.sensitivity[inside] / np.sqrt(true)) < 0.005 * np.mean(
        result.limit.sensitivity[inside] / np.sqrt(true)
    )


@pytest.fixture(scope="module")
def dish():
    frequency = DISH.first[0] + np.arange(DISH.bins) * DISH.bin_width
    run = DISH.but(logged="table").record(np.random.default_rng(1))
    expected = hs.analyse(DISH.but(logged="table").spec(), run).limit.sensitivity
    return frequency, DISH.temperature(frequency, 0), run, expected


def test_a_curve_in_a_file_gives_the_same_limit(dish, tmp_path):
    frequency, kelvin, run, expected = dish
    rows = [f"{1e3 * t:.3f};{f / 1e9:.9f}" for f, t in zip(frequency, kelvin, strict=True)]
    path = tmp_path / "noise.csv"
    path.write_text("\n".join(["T_sys [mK];Frequency [GHz]", *rows[::-1]]), encoding="utf-16")
    result = hs.analyse(DISH.spec(**{"noise.file": str(path)}), run)
    assert result.limit.sensitivity == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("order", [1, -1])
def test_an_array_of_the_powers_shape_gives_the_same_limit(dish, order, tmp_path):
    frequency, kelvin, run, expected = dish
    with h5py.File(tmp_path / "night.h5", "w") as file:
        file["frequency"], file["power"] = frequency[::order], run.power[:][:, ::order]
        file["system_temperature"] = np.tile(kelvin[::order], (DISH.spectra, 1))
        file["integration_time"] = np.full(DISH.spectra, DISH.seconds)
        for name, unit in (
            ("frequency", "Hz"),
            ("system_temperature", "K"),
            ("integration_time", "s"),
        ):
            file[name].attrs["units"] = unit
    columns = {name: name for name in ("system_temperature", "integration_time")}
    reader = {
        "reader": {"name": "arrays", "power": "power", "frequency": "frequency", "columns": columns}
    }
    result = hs.analyse(DISH.spec(**reader), tmp_path / "night.h5")
    assert result.limit.sensitivity == pytest.approx(expected, rel=1e-3)


def test_nothing_is_searched_outside_the_curve(dish):
    frequency, kelvin, run, _ = dish
    curve = {
        "noise.frequencies": frequency[:6000].tolist(),
        "noise.temperatures": kelvin[:6000].tolist(),
    }
    result = hs.analyse(DISH.spec(**curve), run)
    highest = result.grand.frequency.value[result.grand.covered].max()
    assert frequency[5900] < highest < frequency[6000]


def test_temperatures_of_another_shape_are_refused(dish):
    frequency, _, run, _ = dish
    log = {"integration_time": 100 * u.s, "system_temperature": np.ones((DISH.spectra, 7)) * u.K}
    with pytest.raises(hs.InputError, match=r"system_temperature.*shape"):
        hs.analyse(DISH.spec(), hs.Run.from_arrays(frequency * u.Hz, run.power[:], log))


def test_an_injected_axion_is_scaled_by_the_noise_at_its_own_frequency():
    lab = HOT.but(spectra=40)
    spec, rest = lab.spec(), lab.tunings[20]
    quiet = analysed(lab)
    at = quiet.grand.index(rest * u.Hz)
    rest, ksvz = quiet.grand.frequency[at], 2 * quiet.limit.sensitivity[at]
    g = quiet.limit.physical(2 * quiet.limit.sensitivity)[at].value
    real = hs.analyse(spec, lab.record(np.random.default_rng(1), axions=[(rest.value, g)]))
    axion = hs.Axion(frequency=rest, coupling=ksvz)
    added = hs.analyse(spec, hs.inject(lab.record(np.random.default_rng(1)), spec, [axion]))
    assert added.grand.excess[at] == pytest.approx(real.grand.excess[at], abs=5)
    assert added.grand.excess[at] == pytest.approx(4 * 5.1, abs=3.5)


def test_an_off_resonance_temperature_is_not_trusted_if_the_shape_cannot_be_measured():
    assert not analysed(HOT.but(loaded_q=3e3, spectra=30)).trusted


def test_a_rescan_measures_a_cavity_that_has_warmed_since_the_scan():
    lab, random = HOT.but(t_cavity=0.15, spectra=40), np.random.default_rng(2)
    first = hs.analyse(lab.spec(), lab.record(random, axions=[(lab.tunings[20], 2e-13)]))
    final = hs.analyse_rescan(first, lab.but(t_cavity=0.6).record(random))
    assert final.rescans[0].scan.log["cavity_noise_a"].value == pytest.approx(0.85, abs=0.04)
