"""Joint searches of different detectors, through rescans and vetoes. All data are simulated."""

import astropy.units as u
import numpy as np
import pytest

import haloscope as hs
from laboratory import Laboratory
from laboratory_trials import follow, search, trial

SMALL = Laboratory(spectra=30, bins=1024, loaded_q=5e4)
BIG = SMALL.but(frequency=4.998e9, size=3, field=9.0)
LINE = SMALL.tunings[15] + 123
STRICT = {"search.threshold": 4.5}


def rng(seed=0):
    return np.random.default_rng(seed)


def detectors(seed, count):
    """Return laboratories of random sizes, bins, grid offsets and methods, for one particle."""
    random = rng(seed)
    particle = str(random.choice(["axion", "dark-photon"]))
    return [
        SMALL.but(
            frequency=5e9 + random.uniform(0, 6e5),
            size=random.uniform(0.5, 2),
            field=random.uniform(4, 9),
            bin_width=float(random.choice([300, 500, 1500, 6000])),
            grid_offset=random.random(),
            method=str(random.choice(["ml", "gls", "optimal"])),
            particle=particle,
        )
        for _ in range(count)
    ]


def at(result, frequency):
    return result.grand.index(frequency * u.Hz)


def limit_at(result, frequency):
    return result.limit.physical(result.limit.sensitivity).value[at(result, frequency)]


def verdict_at(result, frequency):
    distance = np.abs(result.candidates.frequency.value - frequency)
    return result.verdicts[distance.argmin()] if distance.min(initial=np.inf) < 8e3 else None


@pytest.fixture(scope="module")
def axion():
    return [(LINE, 1.6 * limit_at(search(SMALL, rng(), **STRICT), LINE))]


@pytest.fixture(scope="module")
def small(axion):
    return search(SMALL, rng(1), axions=axion, **STRICT)


@pytest.fixture(scope="module")
def big():
    return search(BIG, rng(2), **STRICT)


@pytest.fixture(scope="module")
def joint(small, big):
    return hs.join_results([big, small])


@pytest.mark.parametrize("seed", range(3))
def test_joining_is_independent_of_order_and_grouping(seed):
    a, b, c = (search(lab, rng(i)) for i, lab in enumerate(detectors(seed, 3)))
    one, other = hs.join_results([a, b, c]), hs.join_results([hs.join_results([c, b]), a])
    assert one.provenance.search == other.provenance.search
    assert one.grand.excess == pytest.approx(other.grand.excess, abs=1e-6)
    assert one.limit.bound == pytest.approx(other.limit.bound, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_scan_of_other_frequencies_leaves_a_limit_alone(seed):
    lab, far = detectors(seed, 2)
    alone = search(lab, rng(1))
    both = hs.join_results([alone, search(far.but(frequency=5.012e9, size=10), rng(2))])
    frequency = np.linspace(lab.tunings[3], lab.tunings[-3], 999)
    # With wide bins, a finer grid follows the SNR across each bin, in place of one allowance.
    tolerance = 0.08 if lab.bin_width > 1000 else 0.015
    ratio = np.median(limit_at(both, frequency) / limit_at(alone, frequency))
    assert ratio == pytest.approx(1, abs=tolerance)
    chi = [
        hs.limit_curve(r, "dark-photon").expected["expected"][at(r, frequency)]
        for r in (both, alone)
    ]
    assert np.median(chi[0] / chi[1]).value == pytest.approx(ratio, rel=0.005)


def test_false_candidates_are_counted_for_each_scan_in_its_own_bins():
    parts = [
        search(lab, rng(i))
        for i, lab in enumerate([SMALL, BIG.but(frequency=4.98e9, bin_width=8e3)])
    ]
    expected = sum(part.candidates.expected for part in parts)
    assert hs.join_results(parts).candidates.expected == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "other", "apart"), [(500, 8000, 4e7), (8000, 8000, 0), (500, 5000, 0)]
)
def test_a_joint_limit_covers_whatever_the_bins_and_their_offsets(width, other, apart):
    lab = Laboratory(
        loaded_q=1e4, spectra=300, bins=1024 if width > 1000 else 4096, bin_width=width
    )
    partner = lab.but(
        frequency=5e9 - apart, bin_width=other, bins=1024, grid_offset=0.5, spectra=200
    )
    outcome = trial(lab.but(partner=partner), 150, most_runs=4)
    assert outcome.quiet.trusted
    assert outcome.chance > 1e-3, outcome


def test_data_that_either_detector_could_have_taken_are_refused_until_one_is_named(joint, axion):
    plan = hs.plan_rescan(joint)
    data = follow(SMALL, plan, rng(3), axion)
    with pytest.raises(hs.InputError, match="--scan"):
        hs.analyse_rescan(joint, data)
    with pytest.raises(hs.SpecError, match="has none called"):
        hs.analyse_rescan(joint, data, scan="third")
    assert (
        verdict_at(hs.analyse_rescan(joint, data, scan=plan.scans[0]), LINE).status == "persistent"
    )


def test_a_plan_names_its_detector_and_takes_as_long_as_for_that_scan_alone(joint, small, tmp_path):
    plan = hs.plan_rescan(joint)
    hs.write_plan(plan, tmp_path / "plan.ecsv")
    assert hs.read_plan(tmp_path / "plan.ecsv").scans == (joint.scan_names[1],)
    assert u.isclose(plan.total_time, hs.plan_rescan(small).total_time, rtol=0.05)


@pytest.mark.slow
def test_the_fit_of_a_joint_search_has_unit_pulls(joint, axion):
    plan, pulls = hs.plan_rescan(joint), []
    true = axion[0][1] / limit_at(joint, LINE) * joint.limit.sensitivity[at(joint, LINE)]
    for seed in range(20):
        final = hs.analyse_rescan(joint, follow(SMALL, plan, rng(seed), axion), scan=2)
        fit = verdict_at(final, LINE).signal
        frequency = (fit.frequency.value - LINE) / fit.frequency_error.value
        pulls.append([frequency, (fit.coupling - true) / fit.coupling_error])
    assert np.mean(pulls, axis=0) == pytest.approx(0, abs=0.8)
    assert np.std(pulls, axis=0) == pytest.approx(1, abs=0.55)


def test_a_real_axion_survives_a_veto_at_half_field(joint, axion):
    plan = hs.plan_rescan(joint)
    final = hs.analyse_rescan(joint, follow(SMALL, plan, rng(3), axion), scan=2)
    lowered = follow(SMALL.but(field=4.0), plan, rng(4), axion)
    lowered = lowered.with_columns({"magnetic_field": np.full(len(lowered), 4.0) * u.T})
    with pytest.raises(hs.InputError, match="--scan"):
        hs.veto(final, lowered)
    tested = hs.veto(final, lowered, scan=2)
    assert verdict_at(tested, LINE).veto.outcome == "kept"
    again = hs.join_results([tested, search(BIG.but(frequency=4.99e9), rng(9), **STRICT)])
    assert verdict_at(again, LINE).veto.outcome == "kept"


def test_verdicts_and_fits_are_carried_through_a_join(small, big, axion, tmp_path):
    plan = hs.plan_rescan(small)
    seen, unseen = (follow(SMALL, plan, rng(3), axions) for axions in (axion, ()))
    alone = hs.analyse_rescan(small, seen)
    hs.write_result(hs.join_results([alone, big]), tmp_path, report=False)
    both = hs.read_result(tmp_path)
    fits = [verdict_at(result, LINE).signal for result in (alone, both)]
    assert fits[1].coupling == pytest.approx(fits[0].coupling, rel=0.01)
    assert abs(fits[1].frequency - fits[0].frequency) < fits[0].frequency_error
    assert len(hs.analyse_rescan(both, seen, scan=2).rescans) == 1
    rejected = hs.join_results([hs.analyse_rescan(small, unseen), big])
    assert verdict_at(rejected, LINE).status == "rejected"
    assert not rejected.limit.open[at(rejected, LINE)]


def test_a_rescan_does_not_reject_at_the_deeper_limit_of_a_joint_search(small, axion):
    rejected = hs.analyse_rescan(small, follow(SMALL, hs.plan_rescan(small), rng(3)))
    deeper = search(SMALL.but(averages=1e6), rng(5), axions=axion, **STRICT)
    assert verdict_at(hs.join_results([rejected, deeper]), LINE).status == "not rescanned"


def test_a_rescan_for_a_random_polarisation_does_not_reject_a_fixed_one():
    lab = SMALL.but(particle="dark-photon")
    photon = [(LINE, 1.6 * limit_at(search(lab, rng(), **STRICT), LINE))]
    first = search(lab, rng(1), axions=photon, **STRICT)
    final = hs.analyse_rescan(first, follow(lab, hs.plan_rescan(first), rng(3)))
    index = at(final, LINE)
    assert np.isfinite(hs.limit_curve(final).coupling[index])
    site = {"site.latitude": "35 deg", **STRICT}
    day = search(
        lab.but(step=0.01, duration=86400), rng(1), axions=[(5e9, 3 * photon[0][1])], **site
    )
    final = hs.analyse_rescan(day, follow(lab, hs.plan_rescan(day), rng(3)))
    assert verdict_at(final, 5e9).status == "rejected"
    assert np.isinf(hs.limit_curve(final, polarisation="fixed").coupling[at(final, 5e9)])


def test_a_line_that_only_a_rescan_sees_becomes_a_candidate(small, axion):
    new = [(LINE + 6e4, 2 * axion[0][1])]
    final = hs.analyse_rescan(small, follow(SMALL, hs.plan_rescan(small), rng(3), new))
    assert verdict_at(final, LINE).status == "rejected"
    assert "appeared in rescan 1" in verdict_at(final, new[0][0]).advice
    assert final.limit.open[at(final, new[0][0])]
    again = hs.analyse_rescan(final, follow(SMALL, hs.plan_rescan(final), rng(4), new))
    assert verdict_at(again, new[0][0]).status == "persistent"


@pytest.mark.slow
def test_a_line_that_vanishes_is_flagged_with_all_its_measurements(joint, axion, tmp_path):
    plan = hs.plan_rescan(joint)
    confirmed = hs.analyse_rescan(joint, follow(SMALL, plan, rng(3), axion), scan=2)
    gone = hs.analyse_rescan(confirmed, follow(SMALL, plan, rng(4)), scan=2)
    summary = hs.write_result(gone, tmp_path)
    assert verdict_at(gone, LINE).vanished
    assert any("not persistent" in warning for warning in summary["warnings"])
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("σ in rescan 1", "σ in rescan 2", "setting of scan 2"))
    assert [scan["spec"]["detector"]["magnetic_field"] for scan in summary["scans"]] == [
        "9.0 T",
        "8.0 T",
    ]


def test_a_fit_and_a_candidate_share_one_global_significance(small, axion):
    final = hs.analyse_rescan(small, follow(SMALL, hs.plan_rescan(small), rng(3), axion))
    fit, found = verdict_at(final, LINE).signal, final.candidates
    # Far in the tail, the square of a significance falls by twice the logarithm of the trials.
    lost = found.excess.max() ** 2 - found.global_significance.max() ** 2
    assert fit.local_significance**2 - fit.global_significance**2 == pytest.approx(lost, abs=0.4)


def test_a_rescan_keeps_the_masks_of_its_own_scan(big, axion):
    masks = [{"start": f"{LINE + 5e4} Hz", "stop": f"{LINE + 9e4} Hz"}]
    joint = hs.join_results([big, search(SMALL, rng(1), axions=axion, masks=masks, **STRICT)])
    final = hs.analyse_rescan(joint, follow(SMALL, hs.plan_rescan(joint), rng(3)), scan=2)
    assert final.rescans[0].grand.covered[at(final, LINE + np.array([2e4, 7e4]))].tolist() == [
        True,
        False,
    ]


def test_nights_that_were_blinded_with_one_secret_are_joined_and_revealed():
    spec = SMALL.spec(**{"blind.weakest": 50, "blind.strongest": 60})
    nights = [hs.analyse(spec, hs.blind(SMALL.record(rng(i)), spec, "a secret")) for i in (1, 2)]
    hidden = sorted(a.frequency.value for night in nights for a in hs.reveal(night, "a secret"))
    assert [a.frequency.value for a in hs.reveal(hs.join_results(nights), "a secret")] == hidden


@pytest.mark.parametrize(
    "settings",
    [
        {"search.method": "gls", "search.rebin": 2},
        {"search.false_candidates": 2, "search.confidence": 0.9},
        {"search.spread": "measured"},
        {"theory.polarisation": "fixed"},
        {"lineshape.name": "n-body"},
        {"uncertainty.volume": 0.1, "rescan.spectra": 4, "theory.benchmark": "DFSZ"},
    ],
    ids=str,
)
def test_each_key_that_search_accepts_gives_the_result_of_a_fresh_run(settings):
    lab = SMALL.but(particle="dark-photon", duration=86400)
    given = {"site.latitude": "35 deg", "baseline": {"name": "savitzky-golay", "half_width": 60}}
    again = hs.search_again(search(lab, rng(), **given), settings)
    fresh = search(lab, rng(), **given, **settings)
    assert again.limit.bound == pytest.approx(fresh.limit.bound, rel=1e-4)
    assert again.limit.uncertainty == pytest.approx(fresh.limit.uncertainty)


def test_search_refuses_what_only_the_spectra_could_give(small):
    with pytest.raises(hs.SpecError, match="site"):
        hs.search_again(small, {"site.latitude": "35 deg"})
    with pytest.raises(hs.SpecError, match="picks out"):
        hs.search_again(small, {"lineshape.rms_speed": "1200 km/s"})


def test_a_power_constrained_limit_is_refused_where_its_floor_fails(small):
    with pytest.raises(hs.SpecError, match=r"over 84\.1%"):
        hs.limit_curve(small, "power-constrained", confidence=0.8)


@pytest.mark.slow
def test_coverage_keeps_each_kind_of_spectra_in_a_mixed_run_to_its_own_choices():
    fine = SMALL.but(bin_width=100.0, bins=4096, averages=1e6)
    coarse = SMALL.but(frequency=5.004e9, bin_width=1000.0, spectra=400)
    found = hs.coverage(
        fine.spec(), hs.join_runs([lab.record(rng()) for lab in (fine, coarse)]), axions=100
    )
    assert found.hit[found.frequency > 5.003 * u.GHz].mean() > 0.85


COARSE = SMALL.but(loaded_q=1e4, bin_width=2e4, bins=512)
MIDDLE = COARSE.tunings[15]


def test_a_joint_grid_leaves_no_hole_at_the_edges_of_wide_bins(big):
    alone = search(COARSE.but(frequency=5.1e9), rng(1))
    frequency = MIDDLE + 1e8 + np.linspace(0, 1e6, 999)
    ratio = limit_at(hs.join_results([alone, big]), frequency) / limit_at(alone, frequency)
    # On the edge of two bins a line keeps half of its SNR, or a third after the filter.
    assert ratio.max() < np.sqrt(3.3) * ratio.min()
    assert ratio.min() < 1 < ratio.max()


@pytest.mark.parametrize(("joined", "lo_offset"), [(False, 0.5), (True, 0), (True, 0.5)])
def test_a_planned_rescan_in_wide_bins_is_deep_enough_wherever_its_bins_fall(joined, lo_offset):
    line = [(MIDDLE + 4e3, 2 * limit_at(search(COARSE, rng(), **STRICT), MIDDLE))]
    lab = COARSE.but(partner=COARSE.but(grid_offset=0.5) if joined else None)
    first = search(lab, rng(1), axions=line, **STRICT)
    data = follow(COARSE.but(grid_offset=lo_offset), hs.plan_rescan(first), rng(2))
    assert {verdict.status for verdict in hs.analyse_rescan(first, data).verdicts} == {"rejected"}


@pytest.mark.slow
def test_a_fit_in_wide_bins_has_unit_pulls():
    quiet, pulls = search(COARSE, rng(), **STRICT), []
    g, true = 1.3 * limit_at(quiet, MIDDLE), 1.3 * quiet.limit.sensitivity[at(quiet, MIDDLE)]
    for seed in range(20):
        line = [(MIDDLE + rng(seed).uniform(0, COARSE.bin_width), g)]
        first = search(COARSE, rng(seed), axions=line, **STRICT)
        final = hs.analyse_rescan(
            first, follow(COARSE, hs.plan_rescan(first), rng(~seed & 255), line)
        )
        fit = final.verdicts[first.candidates.excess.argmax()].signal
        frequency = (fit.frequency.value - line[0][0]) / fit.frequency_error.value
        pulls.append([frequency, (fit.coupling - true) / fit.coupling_error])
    assert np.mean(pulls, axis=0) == pytest.approx(0, abs=0.8)
    assert np.std(pulls, axis=0) == pytest.approx(1, abs=0.55)


def test_carried_rescans_are_judged_in_one_order_however_the_joins_are_grouped(small, big, axion):
    other = search(SMALL, rng(7), axions=axion, **STRICT)
    a, b = (
        hs.analyse_rescan(own, follow(SMALL, hs.plan_rescan(own), rng(seed), axions))
        for own, seed, axions in ((small, 3, axion), (other, 4, ()))
    )
    joints = [hs.join_results([hs.join_results([x, big]), y]) for x, y in ((a, b), (b, a))]
    one, two = ([rescan.provenance.search for rescan in own.rescans] for own in joints)
    assert one == two
    assert len({(v.status, v.vanished) for v in (verdict_at(own, LINE) for own in joints)}) == 1


def test_a_line_that_one_veto_keeps_and_another_rejects_is_kept(small, axion):
    def tested(first, seed, still_there):
        plan = hs.plan_rescan(first)
        final = hs.analyse_rescan(first, follow(SMALL, plan, rng(seed), axion))
        lowered = follow(SMALL.but(field=8.0 if still_there else 2.0), plan, rng(seed + 1), axion)
        return hs.veto(final, lowered.with_columns({"magnetic_field": np.full(10, 2.0) * u.T}))

    kept, vetoed = (
        tested(small, 3, False),
        tested(search(SMALL, rng(7), axions=axion, **STRICT), 5, True),
    )
    assert verdict_at(vetoed, LINE).status == "vetoed"
    both = verdict_at(hs.join_results([vetoed, kept]), LINE)
    assert (both.status, "test it again" in both.advice) == ("persistent", True)
    later = hs.analyse_rescan(kept, follow(SMALL, hs.plan_rescan(kept), rng(9), axion))
    assert verdict_at(later, LINE).veto.outcome == "kept"


def test_the_side_lobes_of_a_line_do_not_spoil_its_own_veto(small, axion):
    plan = hs.plan_rescan(small)
    final = hs.analyse_rescan(small, follow(SMALL, plan, rng(1), axion))
    for seed in range(2, 7):
        unchanged = follow(SMALL.but(field=8.0), plan, rng(seed), axion)
        lowered = unchanged.with_columns({"magnetic_field": np.full(len(unchanged), 2.0) * u.T})
        assert verdict_at(hs.veto(final, lowered), LINE).status == "vetoed"
