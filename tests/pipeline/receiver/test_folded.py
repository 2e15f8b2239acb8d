"""Folded spectra, and HAYSTAC's squeezed receiver."""

import astropy.units as u
import attrs
import numpy as np
import pytest
from scipy import constants as si
from scipy import optimize

import haloscope as hs
from haloscope.pipeline.spectra.selection import with_filter
from haloscope_haystac.phase_2 import published
from laboratory import Laboratory, line_cdf
from laboratory_trials import follow, places

LAB = Laboratory(folded=True, spectra=60, bins=4096, bin_width=400.0)
STILL = LAB.but(step=0, spectra=10)


def record(lab, seed=0, **what):
    return lab.record(np.random.default_rng(seed), **what)


def test_on_voltages_a_line_in_one_sideband_has_the_excess_of_the_single_sideband_temperature(
    tmp_path,
):
    """The vacuum's complex envelope has the density hν/2. One quadrature of it is digitised."""
    random, rate, segment, frequency = np.random.default_rng(0), 1e6, 1024, 5e9
    count, watts = 2000 * segment, 20 * si.h * frequency * rate / segment
    field = random.standard_normal((count, 2)) @ [1, 1j] * np.sqrt(si.h * frequency * rate / 4)
    field += np.sqrt(watts) * np.exp(-2j * np.pi * 200 / segment * np.arange(count))
    np.save(tmp_path / "x.npy", (field.real * 1e9).astype("f4"))
    (tmp_path / "t.csv").write_text(f"file,local_oscillator [Hz]\nx.npy,{frequency}\n")
    reader = {"name": "samples", "segment": segment, "sample_rate": "1 MHz", "sideband": "both"}
    run = hs.read_run(LAB.spec(reader=reader), tmp_path / "t.csv").read(np.array([0]))
    power = run.power[0] / np.median(run.power)
    lower, upper = run.frequency.value[0, np.sort(np.argsort(power)[-2:])]
    assert [lower, upper] == pytest.approx(
        frequency + np.array([-200, 200]) * rate / segment, abs=1
    )
    # With S = 1/4, kT = 4hνS is hν.
    assert power.max() - 1 == pytest.approx(watts / (si.h * frequency * rate / segment), rel=0.04)


def test_the_sidebands_must_be_stated_and_double_is_twice_single():
    with pytest.raises(hs.SpecError, match=r"noise\.sidebands.*factor of two"):
        LAB.but(folded=False).spec(**{"reader.sideband": "both"})
    run = record(STILL)
    double, single = (
        hs.analyse(LAB.spec(**{"noise.sidebands": word}), run) for word in ("double", "single")
    )
    assert single.grand.snr == pytest.approx(2 * double.grand.snr, rel=1e-4)


@pytest.mark.parametrize("baseline", ["savitzky-golay", "polynomial"])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_line_is_found_on_its_own_side_and_its_image_is_marked(side, baseline):
    spec, at = STILL.spec(baseline={"name": baseline}), (LAB.frequency + side * 9e4) * u.Hz
    run = hs.both_sidebands(record(STILL))
    quiet = hs.analyse(spec, run)
    index = quiet.grand.index(at)
    axion = (quiet.grand.frequency[index].value, 1.8 * quiet.limit.g_agg[index].value)
    loud = hs.analyse(spec, record(STILL, axions=[axion]))
    assert (loud.grand.excess - quiet.grand.excess)[index] == pytest.approx(5.1 * 1.8**2, rel=0.08)
    two = np.argsort(-loud.candidates.excess)[:2]
    assert loud.candidates.frequency[two].value == pytest.approx(
        [at.value, 2 * LAB.frequency - at.value], abs=6e3
    )
    assert loud.candidates.image[two].tolist() == [False, True]
    software = hs.inject(
        run, spec, [hs.Axion(frequency=axion[0] * u.Hz, coupling=1.8 * quiet.limit.ksvz[index])]
    )
    assert hs.analyse(spec, software).grand.excess[index] == pytest.approx(
        loud.grand.excess[index], rel=0.03
    )


def test_noise_that_is_shared_is_counted_once():
    lab = STILL.but(loaded_q=3e3, bins=2**16, spectra=2)
    found = hs.analyse(lab.spec(**{"search.threshold": 2.0}), record(lab)).candidates
    assert found.image.mean() > 0.25
    assert (~found.image).sum() == pytest.approx(found.expected, abs=4 * found.expected**0.5)


def test_a_mask_takes_its_image_too():
    mask = {"start": f"{LAB.frequency + 1e5} Hz", "stop": f"{LAB.frequency + 1.2e5} Hz"}
    grand = hs.analyse(STILL.spec(masks=[mask]), record(STILL)).grand
    assert not grand.covered[
        grand.index((LAB.frequency + np.array([1.08e5, -1.12e5, 0])) * u.Hz)
    ].any()


@pytest.mark.slow
def test_a_rescan_keeps_the_axion_and_rejects_its_image_and_a_veto_keeps_it():
    at, random = LAB.frequency + 9e4, np.random.default_rng(1)
    quiet = hs.analyse(STILL.spec(), record(STILL))
    axions = [(at, 1.6 * quiet.limit.g_agg[quiet.grand.index(at * u.Hz)].value)]
    first = hs.analyse(STILL.spec(), record(STILL, axions=axions))
    final = hs.analyse_rescan(first, follow(STILL, hs.plan_rescan(first), random, axions))
    assert final.candidates.frequency[final.unsettled].value == pytest.approx([at], abs=2e3)
    off = record(STILL.but(field=1), 2, axions=axions).with_columns(
        {"magnetic_field": [1] * 10 * u.T}
    )
    assert [v.veto.outcome for v in hs.veto(final, off).verdicts if v.veto] == ["kept"]


def test_a_mirrored_copy_is_refused():
    lab = LAB.but(folded=False, spectra=4)
    run = record(lab)
    mirrored = attrs.evolve(run, power=np.array(run.power)[:, ::-1])
    with pytest.raises(hs.InputError, match="mirrored"):
        hs.analyse(lab.spec(), hs.join_runs([run, mirrored]))
    with pytest.raises(hs.InputError, match="share data"):
        hs.join_results([hs.analyse(lab.spec(), one) for one in (run, mirrored)])


@pytest.mark.slow
def test_an_update_and_a_forecast_agree_with_a_run(tmp_path):
    values = {"loaded_q": 12000, "coupling": 1.5, "form_factor": 0.48}
    spec = LAB.spec(simulator={"tuning_step": "80 kHz", "spectra": 70})
    runs = [hs.simulate(spec, seed=seed) for seed in (1, 2)]
    for number, run in enumerate(runs):
        hs.write_run(run, tmp_path / f"{number}.h5")
        grown = hs.update(spec, tmp_path / f"{number}.h5", tmp_path / "live", report=False)
    reached = np.median(grown.limit.sensitivity)
    assert reached == pytest.approx(
        np.median(hs.analyse(spec, hs.join_runs(runs)).limit.sensitivity), rel=0.01
    )
    known = hs.load_spec(spec, {"power": values, "noise.system_temperature": "0.9 K"})
    foreseen = hs.forecast(known, "4.1972 GHz", "4.2028 GHz", time=grown.live_time)
    # The gap at each LO makes the depth ripple, and a forecast gives the mean of SNR².
    inside = np.abs(grown.limit.frequency - 4.2 * u.GHz) < 2 * u.MHz
    mean = np.mean(grown.limit.sensitivity[inside] ** -4) ** -0.25
    assert foreseen.coupling == pytest.approx(mean, rel=0.04)


def test_the_table_of_scan_rates():
    assert [row for row in published.rate_rows() if not row.passed] == []


@pytest.mark.slow
def test_the_three_spectra_give_the_truth_and_the_cuts_find_the_faults():
    spec = hs.load_spec(
        "haystac-2",
        {"simulator": {"faults": 0.1, "squeezing_db": 7, "cavity_temperature": "0.3 K"}},
    )
    scan = hs.analyse(spec, hs.simulate(spec, spectra=60)).scan
    hot = 1 / 4 / np.tanh(si.h * 4.12e9 / (2 * si.k * 0.3))
    assert np.median(scan.log["cavity_quanta"].value) == pytest.approx(hot, rel=0.01)
    assert np.median(scan.log["squeezer_gain"].value) == pytest.approx(10**-0.7, abs=0.01)
    assert min(scan.cuts["mode-drift"], scan.cuts["lost-squeezing"]) > 0
    assert scan.used.mean() > 0.6


def test_the_real_spectrum_has_its_synthetic_axion_where_it_was_set(measured):
    oscillator = 4.5171902e9
    log = {"constants": {"local_oscillator": f"{oscillator} Hz", "integration_time": "1 h"}}
    spectra = hs.read_run(hs.load_spec("haystac-2", {"log": log}), measured("haystac")).read(
        np.array([0])
    )
    offset = spectra.frequency.value[0] - oscillator
    near = (offset > 315e3) & (offset < 345e3)

    def line(centres, rest, height):
        edges = (centres[:, None] + [-50, 50] - rest) / (oscillator + rest)
        return height * np.diff(line_cdf("maxwell-lab", edges))[:, 0]

    power = spectra.power[0] / spectra.power[0, near].sum()
    (rest, _), _ = optimize.curve_fit(line, offset[near], power[near], (321.7e3, 1))
    assert rest == pytest.approx(322e3, abs=50)
    assert power[::-1] == pytest.approx(power)


@pytest.mark.parametrize(
    ("changes", "baseline"),
    [
        ({"loaded_q": 1e6, "bin_width": 900.0}, "savitzky-golay"),
        ({"loaded_q": 1e6, "bin_width": 900.0}, "cavity"),
        ({"loaded_q": 1.5e5, "bin_width": 3e3, "spectrometer": "hann"}, "savitzky-golay"),
        ({"loaded_q": 1e5, "bin_width": 3e3, "t_cavity": 0.5, "method": "optimal"}, "auto"),
        ({"loaded_q": 2e5, "bin_width": 1e4, "spectrometer": "hann", "method": "optimal"}, "auto"),
    ],
)
def test_with_a_narrow_cavity_on_the_lo_a_line_has_the_predicted_snr(changes, baseline):
    """Most of the signal lies beside the LO, where it is not searched but moves the baseline."""
    lab = Laboratory(folded=True, bins=256, spectra=1000, step=0.37, averages=3e4).but(**changes)
    spec, random = lab.spec(baseline={"name": baseline}), np.random.default_rng(0)
    quiet = hs.analyse(spec, record(lab))
    grand, index = quiet.grand, places(lab, quiet, random)[1:-1]
    rest = grand.frequency[index].value + random.uniform(-0.5, 0.5, len(index)) * grand.step.value
    axions = list(zip(rest, 0.5 * quiet.limit.g_agg[index].value, strict=True))
    loud = hs.analyse(spec, record(lab, axions=axions)).grand
    rise = loud.excess[index] * loud.widening / grand.widening - grand.excess[index]
    predicted = grand.snr[index] * (0.5 * quiet.limit.ksvz[index]) ** 2
    assert quiet.trusted
    assert len(index) > 3
    # With so narrow a cavity, the prediction is for the worst offset within a bin.
    assert 0.93 < np.mean(rise / predicted) < 1.2


def test_a_bands_start_holds_for_whichever_filter_is_chosen():
    spec = LAB.spec(band={"if_start": "100 kHz", "if_stop": "600 kHz"})
    usual = hs.pipeline.select(hs.both_sidebands(record(STILL)), spec)
    narrower = with_filter(usual, attrs.evolve(usual.spec.baseline, half_width=20))
    combined = hs.pipeline.combine(narrower, hs.pipeline.survey(narrower)).combined
    offset = np.abs(combined.grid.frequency.value - LAB.frequency)[combined.weight > 0]
    assert offset.min() == pytest.approx(1e5, abs=LAB.bin_width)


@pytest.mark.parametrize("offset", [0, 3e5])
def test_a_gain_that_slopes_in_if_leaves_no_excess(offset):
    """Mirrored about the LO, the slope has a cusp, which no smoothing may straddle."""
    lab = LAB.but(lo_offset=offset, averages=1e7, spectra=200, step=0.05)
    run = record(lab)
    sloping = attrs.evolve(run, power=run.power * np.exp(-np.arange(run.bins) / 500))
    flat, result = (hs.analyse(lab.spec(), one).grand for one in (run, sloping))
    assert np.abs(result.excess - flat.excess)[flat.covered].max() < 0.3


def test_a_plan_keeps_the_offset_of_the_lo_and_tunes_onto_the_candidate():
    lab = LAB.but(loaded_q=1e5, lo_offset=3e5)
    quiet, at = hs.analyse(lab.spec(), record(lab)), lab.tunings[30]
    axions = [(at, 1.5 * quiet.limit.g_agg[quiet.grand.index(at * u.Hz)].value)]
    first = hs.analyse(lab.spec(), record(lab, axions=axions))
    plan = hs.plan_rescan(first)
    assert np.abs(plan.cavity_frequency.to_value(u.Hz) - at).min() < 0.2 * lab.linewidth
    final = hs.analyse_rescan(first, follow(lab, plan, np.random.default_rng(1), axions))
    assert final.candidates.frequency[final.unsettled].value == pytest.approx([at], abs=3e3)


def test_whitening_correlated_bins_after_a_fit_gives_the_snr_of_the_plain_search():
    lab = Laboratory(folded=True, spectrometer="hann", bin_width=1250.0, bins=1024, spectra=60)
    run, grands = lab.but(step=0.55).record(np.random.default_rng(0)), {}
    for method in ("ml", "optimal"):
        spec = lab.but(method=method).spec(baseline={"name": "cavity", "free_pole": True})
        grands[method] = grand = hs.analyse(spec, run).grand
        assert grand.excess[grand.covered].std() == pytest.approx(1, abs=0.1)
    assert grands["optimal"].snr.max() == pytest.approx(grands["ml"].snr.max(), rel=0.08)
