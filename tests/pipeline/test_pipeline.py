"""The whole pipeline, on simulated noise and independently built signals."""

import astropy.units as u
import attrs
import numpy as np
import pytest

import bench
import haloscope as hs
from haloscope.pipeline.spectra.if_survey.spurs import merge_lists

WIDE = {"spectra": 300, "step": 200e3}


@pytest.mark.slow
@pytest.mark.parametrize(("half_width", "degree"), [(500, 4), (300, 6)])
def test_monte_carlo_agrees_with_the_closed_form(half_width, degree):
    spec = bench.paper_spec(baseline__half_width=half_width, baseline__degree=degree)
    grand = hs.analyse(spec, bench.make_run(**WIDE)).grand
    assert np.std(grand.excess[grand.covered]) == pytest.approx(1, abs=0.015)
    assert abs(np.mean(grand.excess[grand.covered])) < 0.01
    ratio = bench.recovery(spec, bench.comb(5.722e9, 5.778e9, 237e3, 3), **WIDE)
    assert ratio.mean() == pytest.approx(1, abs=3 * ratio.std() / np.sqrt(len(ratio)) + 0.002)


def test_axions_come_back_at_their_frequency_and_snr():
    axions = bench.comb(5.722e9, 5.778e9, 237e3, 6)
    result = hs.analyse(bench.paper_spec(), bench.make_run(axions=axions, seed=3, **WIDE))
    frequency = np.array(axions)[:, 0]
    index = result.grand.index(frequency * u.Hz)
    predicted = 36 * result.grand.snr[index]
    assert result.grand.excess[index].mean() / predicted.mean() == pytest.approx(1, abs=0.03)
    found = result.candidates.frequency.to_value(u.Hz)
    miss = found[np.abs(found[:, None] - frequency).argmin(axis=0)] - frequency
    assert abs(np.median(miss)) < 200
    assert np.mean(np.abs(miss) < 1500) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        {"falling": True},
        {"jitter": 1.0},
        {"time": np.tile([100.0, 2500.0], 30)},
        {"spectra": 12, "step": 130e3},
        {"fixed_lo": True, "step": 5e3},
        {"step": 1e3},
        {"width": 1e3, "bins": 2048, "jitter": 1.0},
    ],
    ids=["falling", "offset grids", "exposures", "a dozen", "fixed LO", "slow LO", "1 kHz bins"],
)
def test_the_predicted_snr_holds(run):
    ratios = [
        bench.recovery(bench.spec(), bench.comb(5.7497e9, 5.7503e9, 150e3, 2, seed), **run)
        for seed in range(6)
    ]
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_weights_follow_the_linewidth_across_a_wide_scan():
    run = {"spectra": 9, "step": 250e6, "centre": 5e9, "width": 1e3, "bins": 2048}
    axions = [
        (f + k * 100e3 + 111 * k, 4) for f in (4e9, 6e9) for k in range(-4, 5)
    ]  # fmt: skip
    ratio = bench.recovery(bench.spec(interference__average_baseline=False), axions, **run)
    assert ratio.reshape(2, -1).mean(axis=1) == pytest.approx([1, 1], abs=0.03)


@pytest.mark.parametrize("coupling", [3, 10, 30, 100, 300])
@pytest.mark.parametrize(
    "run",
    [
        {"spectra": 150},
        {"spectra": 50, "fixed_lo": True, "step": 2e3},
        {"spectra": 12, "step": 60e3, "time": 4000.0, "width": 1e3, "bins": 2048},
    ],
    ids=["moving LO", "fixed LO", "a dozen"],
)
def test_a_strong_axion_is_a_candidate_and_is_not_excluded(run, coupling):
    frequency = 5.75001234e9
    result = hs.analyse(bench.spec(), bench.make_run(axions=[(frequency, coupling)], **run))
    found = result.candidates
    assert abs(found.frequency[found.excess.argmax()] - frequency * u.Hz) < 2 * u.kHz
    assert np.isinf(result.limit.g_agg[result.grand.index(frequency * u.Hz)])
    assert found.excess[(found.excess > 15) & ~found.ringing].tolist() in ([], [found.excess.max()])


def test_an_axion_seen_from_one_of_ten_lo_settings_is_not_cut_as_interference():
    runs = [
        bench.make_run(
            spectra=10, step=0.0, centre=5.75e9 + 7e5 * i, seed=i, axions=[(5.7521e9, 30)]
        )
        for i in range(10)
    ]
    result = hs.analyse(bench.spec(), hs.join_runs(runs))
    assert result.grand.excess[result.grand.index(5.7521 * u.GHz)] > 100
    assert any("only one LO setting" in note for note in result.scan.notes)


def test_a_fixed_lo_leaves_out_the_if_steps_and_says_so():
    scan = hs.analyse(bench.spec(), bench.make_run(fixed_lo=True, step=1e3)).scan
    assert len(scan.notes) == 2
    assert not scan.survey.flagged.any()
    assert (scan.survey.average == 1).all()


def test_steady_interference_is_flagged_and_padded():
    def lines(row, frequency):
        return np.bincount([2000, 2001, 5000], [40, 2, 1.5], len(frequency))

    result = hs.analyse(bench.paper_spec(), bench.make_run(spectra=150, extra=lines))
    flagged = np.flatnonzero(result.scan.survey.flagged)
    assert list(flagged) == [*range(1997, 2005), *range(4997, 5004)]
    assert hs.summarise(result)["warnings"] == []


def test_the_rule_that_merges_the_lists():
    lists = np.zeros((3, 60), bool)
    lists[0, 2:9] = True
    lists[:2, 12:19] = True
    lists[1, 25:33] = True
    lists[0, 40:47] = lists[2, 43:50] = True
    expected = [*range(12, 19), *range(25, 33), *range(40, 50)]
    assert list(np.flatnonzero(merge_lists(lists, 7))) == expected


def test_a_spike_in_one_spectrum_is_cut_and_bends_nothing():
    def spike(row, frequency):
        return 3000.0 * (row == 30) * (np.arange(len(frequency)) == 4000)

    clean, spiked = (hs.analyse(bench.spec(), bench.make_run(extra=e)) for e in (None, spike))
    assert hs.summarise(spiked)["outlier_bins"] == 1
    assert np.abs(spiked.grand.excess - clean.grand.excess).max() < 0.15


def test_a_narrow_line_that_the_outlier_cut_strikes_repeatedly_is_a_candidate():
    def spur(row, frequency):
        return 8.0 * (row % 3 == 0) * (np.abs(frequency - 5.75e9) < 50)

    run = bench.make_run(spectra=12, step=30e3, extra=spur)
    result = hs.analyse(bench.spec(search__target_snr=7, interference__narrow_lines=False), run)
    assert result.candidates.recurrent.tolist() == [True]
    for own in result, hs.analyse(bench.spec(search__target_snr=7), run):
        assert own.limit.open[own.grand.index(5.75 * u.GHz)]


@pytest.mark.slow
def test_a_mask_hides_its_range_and_does_not_touch_the_rest():
    def junk(row, frequency):
        return 500.0 * (np.abs(frequency - 5.75e9) < 20e3)

    spec = bench.paper_spec(masks=[{"start": "5.74998 GHz", "stop": "5.75002 GHz"}])
    clean, dirty = (hs.analyse(spec, bench.make_run(extra=e)) for e in (None, junk))
    assert np.isinf(dirty.limit.ksvz[dirty.grand.index([5.74999, 5.75, 5.75001] * u.GHz)]).all()
    assert np.isfinite(dirty.limit.sensitivity[dirty.grand.index(5.75005 * u.GHz)])
    np.testing.assert_allclose(dirty.grand.excess, clean.grand.excess, atol=0.01)
    ratios = [bench.recovery(spec, [(5.750046e9 + 250 * k, 2)]) for k in range(4)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


def test_dead_bins_are_masked_and_counted():
    run = bench.make_run()
    power = run.power.copy()
    power[3, 1000], power[7, 2000:2003], power[9, 4000], power[20] = np.nan, 0, np.inf, np.nan
    summary = hs.summarise(hs.analyse(bench.spec(), attrs.evolve(run, power=power)))
    assert summary["cuts"] == {"dead-bins": 1}
    assert summary["dead_bins"] == 5
    assert summary["warnings"] == []


def test_excess_noise_is_reported():
    warnings = hs.summarise(hs.analyse(bench.spec(), bench.make_run(noise=1.3)))["warnings"]
    assert any("radiometer" in text for text in warnings)
    assert any("predicts ξ" in text for text in warnings)


def test_expected_candidates_match_the_count():
    result = hs.analyse(bench.spec(search__target_snr=4.145), bench.make_run(seed=5, **WIDE))
    expected = result.candidates.expected
    assert expected > 200
    assert len(result.candidates) == pytest.approx(expected, abs=3 * np.sqrt(expected))
    assert np.diff(result.candidates.index).min() > 4


def test_the_limit_is_the_coupling_that_reaches_the_target():
    result = hs.analyse(bench.spec(), bench.make_run())
    limit, excluded = result.limit, np.isfinite(result.limit.ksvz)
    assert limit.threshold == pytest.approx(3.455, abs=5e-4)
    np.testing.assert_allclose(limit.ksvz[excluded] ** 2 * result.grand.snr[excluded], 5.1)
    assert limit.at_confidence(0.9).mean / limit.mean == pytest.approx(0.964, abs=5e-4)


def test_the_stages_run_alone_give_the_same_answer():
    run, stages = bench.make_run(), hs.pipeline
    selection = stages.select(run, bench.spec())
    average = stages.survey(selection)
    processed = stages.remove_baselines(selection, average, np.arange(10))
    assert processed.excess.std() == pytest.approx(1, abs=0.02)
    grand = stages.grand_spectrum(stages.combine(selection, average).combined, selection.spec)
    np.testing.assert_array_equal(grand.excess, hs.analyse(bench.spec(), run).grand.excess)


def test_the_side_lobes_of_a_strong_line_are_marked():
    found = hs.analyse(bench.spec(), bench.make_run(axions=[(5.75e9, 12)])).candidates
    distance = abs(found.frequency - 5.75 * u.GHz).to_value(u.kHz)
    assert found.ringing.sum() >= 2
    assert found.ringing[(distance > 25) & (distance < 45)].all()
    assert not found.ringing[(distance < 3) | (distance > 60)].any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "optimal"])
@pytest.mark.parametrize("below", [0, 1, 2])
def test_the_predicted_snr_holds_where_the_line_runs_into_the_buffer(method, below):
    spec, run = bench.spec(search__method=method), {"spectra": 3, "bins": 1024, "step": 0.0}
    grand = hs.analyse(spec, bench.make_run(**run)).grand
    top = grand.frequency[grand.covered][-1 - below].value
    places = top + grand.step.value * np.array([-0.3, 0, 0.3])
    ratios = [bench.recovery(spec, [(place, 5)], **run) for place in places]
    assert np.mean(ratios) == pytest.approx(1, abs=0.06)


def test_a_mask_outside_the_scan_is_noted():
    spec = bench.spec(masks=[{"start": "5.75 MHz", "stop": "5.751 MHz"}])
    assert "outside the scan" in hs.analyse(spec, bench.make_run()).scan.notes[0]


def test_a_column_that_looks_like_the_field_is_not_silently_ignored():
    run = bench.make_run().with_columns({"magnetic_feild": np.full(60, 4) * u.T})
    (warning,) = hs.analyse(bench.spec(), run).scan.warnings
    assert "'magnetic_feild' is not used" in warning
