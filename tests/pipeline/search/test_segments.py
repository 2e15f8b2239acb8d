"""Where a scan is alone in a joint search, it keeps its own bins, candidates and limit."""

import astropy.units as u
import attrs
import numpy as np
import pytest

import haloscope as hs
from laboratory import Laboratory
from laboratory_trials import follow

NIGHT = Laboratory(bins=512, spectra=40)


def night(seed, lines=3, **changes):
    """Return the result of a night with some lines of about 7σ, and their frequencies."""
    lab, random = NIGHT.but(**changes), np.random.default_rng(seed)
    quiet = hs.analyse(lab.spec(), lab.record(random))
    rest = np.linspace(*lab.tunings[[5, -5]], lines) + random.uniform(0, 1e4, lines)
    coupling = 1.2 * quiet.limit.physical(quiet.limit.sensitivity)[quiet.grand.index(rest * u.Hz)]
    run = lab.record(random, axions=list(zip(rest, coupling.value, strict=True)))
    return hs.analyse(lab.spec(), run), rest * u.Hz


def assert_never_stronger(joint):
    """The even grid excludes nothing that a segment does not, anywhere across any of its bins."""
    for segment in joint.segments:
        for offset in (-0.45, 0, 0.45):
            at = joint.grand.index((segment.grand.frequency + offset * segment.grand.step)[1:-1])
            assert (joint.limit.bound[at] >= segment.limit.bound[1:-1]).all()


@pytest.mark.parametrize("seed", range(6))
def test_joining_a_scan_of_other_frequencies_changes_nothing_in_this_ones_range(seed):
    random = np.random.default_rng(seed)
    widths = [3000.0, 3000.0] if seed < 2 else random.choice([700.0, 1000.0, 3000.0, 9000.0], 2)
    offsets = [0, 0.5] if seed < 3 else random.random(2)
    alone = [
        night([seed, n], frequency=5e9 + 2e7 * n, bin_width=width, grid_offset=offset)[0]
        for n, (width, offset) in enumerate(zip(widths, offsets, strict=True))
    ]
    joint = hs.join_results(alone[:: 1 if seed % 2 else -1])
    for own, segment in zip(alone, joint.segments, strict=True):
        np.testing.assert_array_equal(segment.grand.frequency, own.grand.frequency)
        np.testing.assert_allclose(segment.grand.excess, own.grand.excess, atol=1e-12)
        np.testing.assert_allclose(segment.limit.bound, own.limit.bound, rtol=1e-12)
    expected = np.concatenate([own.candidates.frequency for own in alone])
    assert len(expected) >= 4
    np.testing.assert_array_equal(joint.candidates.frequency, expected)
    assert joint.limit.open[joint.candidates.index].all()
    assert_never_stronger(joint)
    for kind in ("threshold", "cls", "bayesian"):
        curves = [hs.limit_curve(own, kind).stacked_coupling.value for own in (joint, *alone)]
        whole, *each = (values[np.isfinite(values)] for values in curves)
        np.testing.assert_allclose(whole, np.concatenate(each), rtol=1e-9)


@pytest.mark.parametrize(("width", "offset"), [(3000.0, 0.5), (3000.0, 0), (1000.0, 0.3)])
def test_only_the_overlap_is_regridded_and_it_loses_no_line(width, offset):
    first, lines = night(0, 6, bin_width=3000.0)
    second, _ = night(1, 0, frequency=5.0012e9, bin_width=width, grid_offset=offset, field=2.0)
    joint = hs.join_results([first, second])
    below, overlap, above = joint.segments
    size = len(below.grand.snr)
    np.testing.assert_array_equal(below.grand.snr, first.grand.snr[:size])
    np.testing.assert_array_equal(above.grand.snr, second.grand.snr[-len(above.grand.snr) :])
    assert overlap.grand.frequency[0] - below.grand.frequency[-1] <= below.grand.step
    assert (np.diff(hs.limit_curve(joint).stacked_mass) > 0).all()
    seen = lines[first.limit.open[first.grand.index(lines)]]
    assert (seen > overlap.grand.frequency[0]).any()
    assert joint.limit.open[joint.grand.index(seen)].all()
    assert len(joint.ranges) == 1
    assert_never_stronger(joint)


@pytest.mark.slow
def test_a_gap_costs_nothing_and_is_not_claimed(tmp_path, monkeypatch):
    alone = [night(n, 1, frequency=at) for n, at in enumerate((5e9, 6e9))]
    monkeypatch.setattr("haloscope.pipeline.search.segments._under_even_bins", None)
    joint = hs.join_results([result for result, _ in alone])
    lab, random = NIGHT.but(frequency=6e9), np.random.default_rng(5)
    plan = hs.plan_rescan(joint)
    rows = np.flatnonzero(plan.cavity_frequency > 5.5 * u.GHz)
    joint = hs.analyse_rescan(joint, follow(lab, plan, random, rows=rows), scan=plan.scans[-1])
    statuses = np.array([verdict.status for verdict in joint.verdicts])
    assert set(statuses[joint.candidates.frequency < 5.5 * u.GHz]) == {"not rescanned"}
    assert "rejected" in statuses

    summary = hs.write_result(joint, tmp_path)
    hs.export(joint, tmp_path / "tables", "tables")
    assert (tmp_path / "result.h5").stat().st_size < 2e6
    expected = [hs.summarise(result)["frequency_range_hz"] for result, _ in alone]
    assert summary["frequency_ranges_hz"] == expected
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "covering 4.9999 to 5.00" in page
    assert " GHz and 5.9999 to 6.00" in page
    assert hs.summarise(hs.read_result(tmp_path)) == summary


def test_a_median_counts_frequencies_and_not_bins():
    fine, _ = night(0, 0, spectra=40)
    coarse, _ = night(1, 0, frequency=5.02e9, bin_width=2e4, spectra=40, averages=1e4)
    joint = hs.join_results([fine, coarse])
    assert fine.grand.covered.sum() > 1.5 * coarse.grand.covered.sum()
    summary, even = hs.summarise(joint), joint.limit
    assert summary["median_limit_ksvz"] == pytest.approx(even.extremes()["median"][1], rel=0.03)
    assert summary["median_limit_ksvz"] > 2 * hs.summarise(fine)["median_limit_ksvz"]
    assert hs.limit_curve(joint).median.value == pytest.approx(summary["median_limit_g_agg"])

    # A program that was written for one grid still works.
    np.testing.assert_allclose(hs.limit_curve(joint).coupling, even.g_agg, rtol=1e-5)
    restated = attrs.evolve(joint, limit=even.at_confidence(0.9))
    assert hs.summarise(restated)["confidence"] == 0.9
