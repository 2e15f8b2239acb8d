"""Baselines that are fitted across the spectra: the cavity's trend, a drift, and a plugin's."""

import astropy.units as u
import attrs
import numpy as np
import pytest

import haloscope as hs
from haloscope.basics.numerics.local_polynomial import LocalPolynomial
from haloscope.pipeline.spectra.filter_response import fit_basis
from laboratory import Laboratory
from laboratory_trials import NAMED, kept_snr

HIGH_Q = NAMED["high Q"].but(spectra=400)
PRIOR = {"baseline": {"name": "cavity-prior"}}


def record(lab, seed=0, **what):
    return lab.record(np.random.default_rng(seed), **what)


@pytest.fixture(scope="module")
def quiet():
    return hs.analyse(HIGH_Q.spec(**PRIOR), record(HIGH_Q))


def test_a_local_polynomial_follows_a_cubic_through_uneven_points_and_ignores_unweighted_ones():
    x = np.sort(np.random.default_rng(0).uniform(0, 9, 60))
    values, weight = (x**3 - 4 * x)[:, None], np.ones(60)
    values[20], weight[20] = 1e3, 0
    found = LocalPolynomial.through(x, weight, 8, 3).at(values, x + 0.01, np.arange(60))
    assert found[:, 0] == pytest.approx((x + 0.01) ** 3 - 4 * (x + 0.01), abs=1e-4)


def test_a_prior_gives_the_response_of_its_equation():
    jacobian, precision = np.random.default_rng(0).normal(size=(1, 30, 3)), np.array([[0, 5, 90.0]])
    (q,) = fit_basis(hs.Projection(jacobian, precision), np.ones((1, 30)), np.zeros((1, 30), bool))
    (j,) = jacobian
    assert q @ q.T == pytest.approx(j @ np.linalg.solve(j.T @ j + np.diag(precision[0]), j.T))


@pytest.mark.slow
def test_a_high_q_cavity_keeps_half_as_much_snr_again_and_as_predicted():
    kept, recovered = kept_snr(NAMED["high Q"])
    assert kept > 0.7
    # The noise is never taken to be under its logged value, so the prediction errs on the low side.
    assert recovered > 0.96
    _, recovered = kept_snr(NAMED["high Q"].but(logged="every-bin"))
    assert recovered == pytest.approx(1, abs=0.04)


def test_the_priors_have_the_widths_that_the_laboratory_has():
    lab = HIGH_Q.but(t_backward=0, t_cavity=0.6, t_cavity_jitter=0.05)
    log = hs.pipeline.select(record(lab), lab.spec(**PRIOR)).run.log
    a, b, shift, widening = np.sqrt(np.median(log["cavity_trend_variance"].value, axis=0))
    passed = 4 * lab.beta / (1 + lab.beta) ** 2 / (lab.t_termination + lab.t_added)
    assert np.median(log["cavity_trend"].value[:, 0]) == pytest.approx(0.45 * passed, abs=0.01)
    assert [a, shift, widening] == pytest.approx([0.03 * passed, 0.06, 0.05], rel=0.25)
    assert b < 2e-3


@pytest.mark.parametrize(("strength", "tuning"), [(1.6, 200), (4, 1), (12, 398), (300, 120)])
def test_one_axion_of_any_strength_is_neither_absorbed_nor_excluded(quiet, strength, tuning):
    at = quiet.grand.index(HIGH_Q.tunings[tuning] * u.Hz)
    coupling = strength * quiet.limit.physical(quiet.limit.sensitivity).value[at]
    run = record(HIGH_Q, axions=[(quiet.grand.frequency[at].value, coupling)])
    loud = hs.analyse(HIGH_Q.spec(**PRIOR), run)
    assert loud.limit.open[at]
    assert loud.grand.excess[at - 1 : at + 2].max() > min(0.6 * 5.1 * strength**2, 50)


@pytest.mark.slow
def test_a_run_that_dwells_fits_each_spectrum_freely():
    lab = HIGH_Q.but(step=0, spectra=40)
    alone = hs.analyse(lab.spec(**PRIOR), record(lab))
    at = alone.grand.index(lab.frequency * u.Hz)
    axion = (lab.frequency, 2 * alone.limit.physical(alone.limit.sensitivity).value[at])
    assert alone.grand.eta[at] < 0.65
    assert hs.analyse(lab.spec(**PRIOR), record(lab, axions=[axion])).limit.open[at]


def test_the_batches_do_not_change_the_trend_or_the_drift():
    lab = HIGH_Q.but(ripple=1e-3, spectra=200)
    run, spec = record(lab), lab.spec(**PRIOR)
    one, other = (hs.analyse(spec, run, executor=hs.Executor(batch_size=n)) for n in (37, 200))
    assert one.scan.survey.drift is not None
    assert one.grand.excess == pytest.approx(other.grand.excess, abs=0.01)


def test_a_ripple_that_jumps_is_followed_in_the_scan_and_in_later_data(tmp_path):
    lab = NAMED["drifting ripple"].but(ripple_turns=0, ripple_jump=0.3, spectra=160)
    spec = lab.spec(baseline={"name": "savitzky-golay"})
    without = hs.load_spec(spec, {"shared_baselines.drift.enabled": False})
    assert hs.analyse(without, record(lab)).grand.widening > 1.3
    hs.write_result(result := hs.analyse(spec, record(lab)), tmp_path, report=False)
    assert result.grand.spread * result.grand.widening == pytest.approx(1, abs=0.07)
    later, survey = hs.pipeline.select(record(lab, 1), spec), hs.read_result(tmp_path).scan.survey
    combined = hs.pipeline.combine(later, survey.for_other_data()).combined
    assert hs.pipeline.grand_spectrum(combined, later.spec).widening == 1


def test_a_steady_receiver_has_no_drift():
    lab = Laboratory(t_backward=0.15, cable_period=60)
    assert hs.analyse(lab.spec(), record(lab)).scan.survey.drift is None


def wavy(run, rows, size):
    """Return the run with structure as wide as a line, of random phase, in some spectra."""
    power = np.array(run.power)
    phases = np.random.default_rng(5).uniform(0, 7, (len(power[rows]), 1))
    power[rows] *= 1 + size * np.sin(np.arange(run.bins) / 7 + phases)
    return attrs.evolve(run, power=power)


@pytest.mark.parametrize(("size", "severe"), [(7.5e-4, False), (3e-3, True)])
def test_misfit_in_one_stretch_weakens_the_limit_there_alone(size, severe):
    lab = Laboratory(spectra=900, bins=1024)
    spec = lab.spec(
        baseline={"name": "savitzky-golay"}, shared_baselines={"drift": {"enabled": False}}
    )
    run = record(lab)
    clean, spoilt = hs.analyse(spec, run), hs.analyse(spec, wavy(run, slice(300, 480), size))
    frequency, ratio = (
        clean.grand.frequency.value,
        spoilt.limit.bound * np.sqrt(clean.grand.snr / 5.1 + 1e-30),
    )
    inside = (frequency > lab.tunings[350]) & (frequency < lab.tunings[430])
    far = clean.grand.covered & (frequency > lab.tunings[650])
    assert spoilt.trusted
    assert np.median(ratio[far]) == pytest.approx(1, abs=0.01)
    assert np.median(ratio[inside]) > 1.08
    assert np.isinf(ratio[inside]).all() == severe
    assert len(spoilt.candidates) < 15
    assert any("not followed there" in text for text in hs.summarise(spoilt)["warnings"])


@pytest.mark.slow
def test_a_filter_that_fails_on_the_whole_run_gives_way_to_the_next():
    """The cavity leaves a mark only between the blocks on which the filters are tried."""
    lab = HIGH_Q.but(t_backward=0, spectra=600)
    flat, marked = record(lab), record(lab.but(t_cavity=0.17), 1)
    between = (np.abs(np.arange(600) % 150 - 75) > 20)[:, None]

    @attrs.frozen
    class Wide(hs.BaselineFilter):
        name = "wide"

        def alternatives(self, scale):
            return [hs.load_spec("quax", baseline="cavity").baseline]

        def estimate(self, spectra):
            return hs.fit_linear(spectra, np.vander(np.linspace(-1, 1, spectra.power.shape[1]), 4))

    run = attrs.evolve(flat, power=np.where(between, marked.power, flat.power))
    off = {"interference.average_baseline": False, "interference.flag_bins": False}
    result = hs.analyse(attrs.evolve(lab.spec(**off), baseline=Wide()), run)
    assert result.trusted
    assert result.settings["baseline"]["name"] == "cavity"
    assert "wide () failed the noise checks" in result.provenance.filter_reason


@attrs.frozen
class Mean(hs.SharedBaseline):
    """The unsmoothed mean, which absorbs much of a signal in a short run."""

    name = "mean"
    honest: bool = True

    def fit(self, whole):
        found = whole.from_mean(whole.mean, np.ones(1))
        return found if self.honest else hs.SharedShape(level=found.level)


class Plugin:
    @hs.hookimpl
    def haloscope_shared_baselines(self):
        return [Mean]


@pytest.mark.parametrize(("honest", "expected"), [(True, 1), (False, (5 / 6) ** 0.5)])
def test_what_a_plugin_says_that_it_absorbs_enters_the_limit(honest, expected):
    lab = Laboratory(spectra=6, bins=16384, loaded_q=None, lo_step=2e5)
    settings = {"shared_baselines.mean.honest": honest, "interference.average_baseline": False}
    spec = hs.load_spec(lab.spec(), settings, registry=hs.Registry.installed(own=Plugin()))
    run, axion = record(lab), hs.Axion(frequency=5 * u.GHz, coupling=1)
    before = hs.analyse(spec, run).grand
    at = before.index(axion.frequency)
    axion = attrs.evolve(axion, coupling=(3 / before.snr[at]) ** 0.5)
    after = hs.analyse(spec, hs.inject(run, spec, [axion])).grand
    # Unstated, the loss of a sixth is half made up for by the measured σ, which is lower too.
    assert (after.excess - before.excess)[at] / 3 == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize(("q", "width"), [(2.5e5, 250.0), (1e6, 62.5)])
def test_deep_spectra_that_share_one_error_in_their_log_are_fitted_as_stated(q, width):
    lab = Laboratory(loaded_q=q, bin_width=width, step=0, spectra=10, averages=1e6, t_cavity=0.6)
    run = record(lab).with_columns(
        {"cavity_frequency": (lab.tunings + 0.08 * lab.linewidth) * u.Hz}
    )
    result = hs.analyse(lab.spec(baseline={"name": "cavity"}), run)
    assert np.abs(result.grand.excess).max() < 4
    assert result.grand.eta[result.grand.index(lab.frequency * u.Hz)] < 0.7


COARSE = Laboratory(loaded_q=1e5, bin_width=2e4, bins=256, spectra=700, step=0.5, averages=1e4)
COARSE = COARSE.but(logged="on-resonance")
SMOOTHING = {"baseline.name": "savitzky-golay"}


@pytest.mark.parametrize(
    "changes",
    [
        {"t_backward": 0.06, "cable_period": 400},
        {"t_backward": 0.08, "cable_period": 300, "averages": 30},
        {"t_cavity": 0.5, "interfered": 0.15, "interference": 2, "burst": 30},
    ],
    ids=["a cable", "a cable and few averages", "interference, which dilutes it"],
)
def test_the_dip_of_a_cavity_of_few_bins_is_followed_along_the_scan(changes):
    lab = COARSE.but(**changes)
    result = hs.analyse(lab.spec(**SMOOTHING), lab.record(np.random.default_rng(0), 1))
    assert result.trusted
    assert result.grand.excess[result.grand.covered].std() == pytest.approx(1, abs=0.1)
    assert result.grand.widening < 1.05
    assert len(result.candidates) < 6


def test_a_rise_in_gain_does_not_dilute_the_dip():
    lab = COARSE.but(t_cavity=0.5)
    run = lab.record(np.random.default_rng(0))
    power = np.array(run.power)
    power[300:330] *= 2
    result = hs.analyse(lab.spec(**SMOOTHING), attrs.evolve(run, power=power))
    assert np.abs(result.grand.excess).max() < 5


@pytest.mark.parametrize("tuning", [0, 3, 7, 350, 699])
def test_the_trend_of_a_dip_takes_no_axion_even_at_an_end_of_the_scan(tuning):
    lab = COARSE.but(t_backward=0.06, cable_period=400)
    spec, run = lab.spec(**SMOOTHING), lab.record(np.random.default_rng(0))
    quiet = hs.analyse(spec, run)
    at = quiet.grand.index(lab.tunings[tuning] * u.Hz)
    axion = hs.Axion(frequency=quiet.grand.frequency[at], coupling=0.8 * quiet.limit.ksvz[at])
    loud = hs.analyse(spec, hs.inject(run, spec, [axion])).grand
    predicted = quiet.grand.snr[at] * float(axion.coupling) ** 2
    assert loud.excess[at] - quiet.grand.excess[at] > 0.93 * predicted
    strong = hs.analyse(
        spec, hs.inject(run, spec, [attrs.evolve(axion, coupling=3 * axion.coupling)])
    )
    assert strong.limit.open[strong.grand.index(axion.frequency)]
    assert strong.scan.cuts["dip-extrapolated"] == quiet.scan.cuts["dip-extrapolated"] < 20


def test_the_trend_of_a_dip_that_turns_quickly_leaves_no_bias():
    lab = COARSE.but(t_backward=0.06, cable_period=45, spectra=400)
    grand = hs.analyse(lab.spec(**SMOOTHING), lab.record(np.random.default_rng(0))).grand
    excess = grand.excess[grand.index(lab.tunings[20:-20] * u.Hz)]
    assert np.abs(excess.reshape(12, -1).mean(axis=1)).max() < 0.7
    assert grand.widening < 1.1


def test_a_fit_to_a_cavity_of_few_bins_is_not_taken_for_correlated_noise():
    lab = Laboratory(loaded_q=1.7e5, bin_width=3e3, bins=256, spectra=400, step=0.58)
    lab = lab.but(t_termination=0.37, q_error=0.04, averages=3e5)
    spec = lab.spec(baseline={"name": "cavity-prior", "reach": 4})
    noise = hs.analyse(spec, lab.record(np.random.default_rng(0))).grand.noise
    assert noise.scatter.value == pytest.approx(1, abs=0.03)
    assert noise.neighbours.value == pytest.approx(0, abs=0.05)
