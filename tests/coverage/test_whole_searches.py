"""Whole searches in simulated laboratories. benchmarks/searches.py tries hundreds."""

import astropy.units as u
import attrs
import numpy as np
import pytest
from scipy import stats

import haloscope as hs
from haloscope.pipeline.receiver.cavity_model import CavityModel
from laboratory import Laboratory
from laboratory_trials import follow, trial
from whole_searches import CONFIDENCE, Search, draw_for_whole_search, limit_at, whole_searches

pytestmark = pytest.mark.slow

UNLIKELY = 3e-4
NARROW = Laboratory(
    loaded_q=1e6, bins=512, spectra=80, step=0.5, averages=5e3, logged="on-resonance"
)
WIDE = Laboratory(spectra=40)


def test_random_laboratories_are_right_or_not_trusted():
    found = [whole_searches(draw_for_whole_search(seed), seed) for seed in range(1000, 1008)]
    assert [fault for own in found for fault in own.faults] == []
    kept, tried = sum(own.kept for own in found), sum(own.at_the_limit for own in found)
    assert tried > 30
    assert stats.binom.cdf(kept, tried, CONFIDENCE) > UNLIKELY


def test_a_strong_axion_is_not_vetoed_for_a_power_that_is_twice_too_high():
    lab = Search(WIDE, 3)
    axions = lab.axions(lab.scan(), 1, 30)
    ((rest, coupling),), final = axions, lab.rescan(lab.scan(axions), axions)
    statuses = []
    # The log says half the field. The power is twice that of an axion, or has not changed.
    for factor in (0.5**0.5, 1):
        run = follow(WIDE, hs.plan_rescan(final), lab.random, [(rest, factor * coupling)])
        run = run.with_columns({"magnetic_field": np.full(len(run), WIDE.field / 2) * u.T})
        statuses.append(hs.veto(final, run).verdicts[final.candidates.excess.argmax()].status)
    assert statuses == ["persistent", "vetoed"]


def rescans_of_noise(lab, seeds=3, **settings):
    """Return the rescans of noise's own candidates, which a low threshold makes many."""
    results = []
    for random in map(np.random.default_rng, range(seeds)):
        first = hs.analyse(lab.spec(**{"search.threshold": 2.0}, **settings), lab.record(random))
        results.append(hs.analyse_rescan(first, follow(lab, hs.plan_rescan(first), random)))
    return results


@pytest.mark.parametrize("cavity", [0.1, 0.2], ids=["cold", "hot"])
def test_a_rescan_inherits_the_shape_of_a_narrow_cavity_and_rejects_noise(cavity, tmp_path):
    results = rescans_of_noise(NARROW.but(t_cavity=cavity))
    statuses = [verdict.status for result in results for verdict in result.verdicts]
    assert all(result.trusted for result in results)
    assert statuses.count("rejected") >= 0.7 * len(statuses) > 3
    hs.write_result(results[0], tmp_path, report=False)
    a = np.median(hs.read_result(tmp_path).scan.cavity.mean[:, 0])
    assert a == pytest.approx(8 / 9 * (cavity - 0.15) / 0.47, abs=0.02)


def test_without_that_inheritance_the_cavitys_bump_is_a_line_in_the_rescan(monkeypatch):
    def largest_excess():
        plain = {"baseline.name": "savitzky-golay"}
        results = rescans_of_noise(NARROW.but(t_cavity=0.2), 2, **plain)
        return np.nanmax([verdict.excess for result in results for verdict in result.verdicts])

    assert largest_excess() < 5
    monkeypatch.setattr(CavityModel, "given_to", lambda _, later: later)
    assert largest_excess() > 5


@pytest.mark.parametrize("tunings", [12, 20])
def test_the_bump_of_a_narrow_cavity_in_a_few_tunings_is_not_taken_for_lines(tunings):
    lab = NARROW.but(t_cavity=0.2, spectra=tunings, averages=4e5)
    result = hs.analyse(lab.spec(), lab.record(np.random.default_rng(0)))
    assert result.grand.excess.max() < 5
    assert [c.code for c in result.checks if c.level == "untrusted"] == ["line-fills-scan"]


def test_a_strong_axion_that_fills_a_short_scan_keeps_the_usual_filter():
    lab, random = NARROW.but(spectra=12, averages=4e5), np.random.default_rng(0)
    rest = lab.tunings[4]
    axion = (rest, 10 * limit_at(hs.analyse(lab.spec(), lab.record(random)), rest)[1])
    result = hs.analyse(lab.spec(), lab.record(random, axions=[axion]))
    assert result.settings["baseline"]["name"] == "savitzky-golay"
    assert np.abs(result.candidates.frequency.value - rest).min() < 2e3


def test_a_plan_keeps_its_lo_steps_if_the_cavity_has_no_dip():
    lab = NARROW.but(loaded_q=2e5, spectra=16, averages=4e5)
    first = hs.analyse(lab.spec(**{"search.threshold": 1.5}), lab.record(np.random.default_rng(0)))
    plan = hs.plan_rescan(first)
    assert (plan.lo_step * plan.spectra).min().value > lab.line_quantile(0.7)


def test_a_plan_keeps_a_cavity_of_unknown_shape_where_the_if_average_has_it():
    lab = NARROW.but(loaded_q=2e5, t_cavity=0.1, spectra=16, averages=4e5)
    spec = lab.spec(**{"search.threshold": 2.0, "baseline.name": "cavity-prior"})
    excess = []
    for random in map(np.random.default_rng, range(3)):
        first = hs.analyse(spec, lab.record(random))
        assert first.scan.cavity is None
        final = hs.analyse_rescan(first, follow(lab, hs.plan_rescan(first), random))
        excess += [verdict.excess for verdict in final.verdicts]
    assert np.nanmedian(excess) < 2.5


def test_a_strong_axion_in_a_cavity_as_narrow_as_itself_is_not_said_to_ignore_the_cavity():
    lab = Search(NARROW.but(averages=4e5), 0)
    axions = lab.axions(lab.scan(), 1, 144)
    final = lab.rescan(lab.scan(axions), axions)
    answers = {verdict.signal.follows_cavity for verdict in final.verdicts if verdict.signal}
    assert answers in ({"yes"}, {"undetermined"}, {"yes", "undetermined"})


def test_the_side_lobe_of_an_interferer_in_the_rescan_rejects_nothing():
    lab = Search(WIDE, 0)
    ((rest, coupling),) = lab.axions(lab.scan(), 1, 2)
    first = lab.scan([(rest, coupling)])
    # The axion is weaker in the rescan, so that it is the lobe that decides.
    final = lab.rescan(first, [(rest, coupling * 0.6)], [(rest + 1.6e4, 3 * coupling)])
    verdict = final.verdicts[np.abs(final.candidates.frequency.value - rest).argmin()]
    assert limit_at(final, rest)[0] == np.inf
    assert "side lobe of another line" in verdict.advice


def test_a_line_that_only_the_rescan_has_in_strength_is_no_discovery():
    lab = Search(WIDE, 1)
    ((rest, coupling),) = lab.axions(lab.scan(), 1, 1)
    first = lab.scan([(rest, 1.1 * coupling)])
    final = lab.rescan(first, [(rest, 4 * coupling)])
    verdict = final.verdicts[np.abs(final.candidates.frequency.value - rest).argmin()]
    assert (verdict.status, "far stronger" in verdict.advice) == ("persistent", True)
    assert verdict.signal.local_significance < 10 < verdict.excess


@pytest.mark.parametrize(("bump", "logged"), [(-0.08, "off-resonance"), (0.08, "on-resonance")])
def test_gain_on_the_cavitys_scale_never_lowers_the_noise(bump, logged):
    lab = Laboratory(spectra=300, gain_bump=bump, bump_period=1.5, logged=logged)
    outcome = trial(lab, 100, most_runs=2)
    assert outcome.quiet.trusted
    assert outcome.quiet.scan.sample.temperature.min() >= 0.4699 * u.K
    assert outcome.chance > UNLIKELY, outcome


def test_a_strong_axion_in_four_tunings_is_not_masked_as_a_spur():
    lab = Laboratory(loaded_q=1e5, bins=1024, spectra=20, repeats=5, logged="on-resonance")
    random = np.random.default_rng(0)
    quiet = hs.analyse(lab.spec(), lab.record(random))
    for rest in np.linspace(lab.tunings[0], lab.tunings[-1], 10):
        axion = (rest, 20 * limit_at(quiet, rest)[1])
        loud = hs.analyse(lab.spec(), lab.record(random, axions=[axion]))
        assert np.abs(loud.candidates.frequency.value - rest).min() < 8e3


def test_every_hole_is_listed_with_its_cause():
    lab, random = WIDE.but(spectra=100), np.random.default_rng(0)
    masked, tone, axion = lab.tunings[[20, 50, 80]]
    spec = lab.spec(masks=[{"start": f"{masked} Hz", "stop": f"{masked + 3e4} Hz"}])
    coupling = 2 * limit_at(hs.analyse(spec, lab.record(random)), axion)[1]
    result = hs.analyse(spec, lab.record(random, axions=[(axion, coupling)], tones=[(tone, 30)]))
    holes = hs.summarise(result)["holes"]
    starts, stops = np.array([hole["frequency_range_hz"] for hole in holes]).T
    causes = [holes[np.searchsorted(stops, at)]["cause"] for at in (masked + 1e4, tone, axion)]
    assert causes == ["mask", "narrow line", "candidate"]
    inside = result.limit.bound[slice(*np.flatnonzero(result.grand.covered)[[0, -1]])]
    assert (stops - starts).sum() == pytest.approx(np.isinf(inside).sum() * result.grand.step.value)


def test_a_forest_of_candidates_beside_a_strong_line_is_not_trusted():
    lab = Search(WIDE, 2)
    quiet = lab.scan()
    rests = np.arange(WIDE.tunings[5], WIDE.tunings[-5], 2.5e4)
    axions = [(rest, 1.3 * limit_at(quiet, rest)[1]) for rest in rests]
    result = lab.scan([*axions, (rests[0] - 1e5, 5 * axions[0][1])])
    assert "too-many-candidates" in [c.code for c in result.checks if c.level == "untrusted"]


def test_rounded_spectra_are_told_apart_and_a_true_copy_is_still_refused():
    lab = Laboratory(spectra=600, bins=1024, averages=1.5e5, decimals=2)
    run = lab.record(np.random.default_rng(0))
    assert hs.analyse(lab.spec(), run).scan.used.all()
    power = np.array(run.power)
    power[7] = power[300]
    with pytest.raises(hs.InputError, match="holds the same data"):
        hs.analyse(lab.spec(), attrs.evolve(run, power=power))
