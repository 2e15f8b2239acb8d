import json

import numpy as np
import pytest

import bench
import haloscope as hs

FIXED = {"baseline__half_width": 500}


@pytest.fixture(scope="module")
def run():
    return bench.make_run(axions=[(5.75e9, 4)])


@pytest.fixture(scope="module")
def stored(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    hs.write_result(hs.analyse(bench.spec(**FIXED), run), folder, report=False)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"lineshape.name": "maxwell-lab"},
        {"lineshape.name": "n-body", "search.method": "gls"},
        {"search.rebin": 4},
        {"search.confidence": 0.9},
        {"search.threshold": 2.5},
    ],
    ids=str,
)
def test_it_gives_what_a_fresh_run_gives(run, stored, settings):
    again = hs.search_again(stored, settings)
    fresh = hs.analyse(hs.load_spec(bench.spec(**FIXED), settings), run)
    assert again.settings == fresh.settings
    for name in ("excess", "snr", "xi", "eta"):
        np.testing.assert_allclose(getattr(again.grand, name), getattr(fresh.grand, name))
    np.testing.assert_allclose(again.limit.ksvz, fresh.limit.ksvz)


@pytest.mark.slow
def test_an_optimal_result_can_be_searched_the_papers_way_and_back(run, stored, tmp_path):
    optimal = hs.analyse(bench.spec(search__method="optimal", **FIXED), run)
    hs.write_result(optimal, tmp_path, report=False)
    paper = hs.search_again(tmp_path, {"search.method": "ml"})
    np.testing.assert_allclose(paper.grand.excess, hs.read_result(stored).grand.excess)
    back = hs.search_again(paper, {"search.method": "optimal"})
    np.testing.assert_allclose(back.grand.excess, optimal.grand.excess)


@pytest.mark.slow
def test_the_optimal_search_of_an_ml_result_has_the_right_snr():
    axions = bench.comb(5.741e9, 5.759e9, 437e3, 5)
    runs = (bench.make_run(spectra=100, step=200e3, knee=5e-4, axions=a) for a in ((), axions))
    quiet, loud = (
        hs.search_again(hs.analyse(bench.paper_spec(), run), {"search.method": "optimal"}).grand
        for run in runs
    )
    index = quiet.index(np.array(axions)[:, 0] * quiet.step.unit)
    ratio = (loud.excess - quiet.excess)[index] / (25 * quiet.snr[index])
    assert ratio.mean() == pytest.approx(1, abs=0.03)
    assert quiet.spread == pytest.approx(1, abs=0.03)


def test_the_newest_way_to_set_the_threshold_wins(stored):
    counted = hs.search_again(stored, {"search.false_candidates": 5})
    assert counted.candidates.expected == pytest.approx(5, rel=0.01)
    fixed = hs.search_again(counted, {"search.threshold": 3})
    assert fixed.limit.threshold == 3
    assert hs.search_again(fixed, {"search.confidence": 0.9}).limit.threshold == 3
    target = hs.search_again(fixed, {"search.target_snr": 6})
    assert target.limit.threshold == pytest.approx(6 - 1.645, abs=1e-3)


def test_a_filter_that_was_chosen_for_another_line_is_noted(run, stored):
    for first, noted in [(hs.analyse(bench.spec(), run), True), (stored, False)]:
        notes = hs.summarise(hs.search_again(first, lineshape="maxwell-lab"))["notes"]
        assert any("first lineshape" in note for note in notes) == noted


def test_the_command(cli, stored, tmp_path):
    options = ["--out", tmp_path, "--no-report"]
    assert "maxwell-lab" in cli("search", stored, "--lineshape", "maxwell-lab", *options)
    before, after = (json.loads((f / "summary.json").read_text()) for f in (stored, tmp_path))
    assert after["eta"] < before["eta"] - 0.03
    assert after["provenance"]["search"] == before["provenance"]["search"]
    for setting, cause in [
        ("baseline.degree=6", "without the spectra"),
        ("search.false_candidates=1e9", "this scan's noise can give"),
        ("search.treshold=3", "threshold"),
    ]:
        assert cause in cli("search", stored, "--set", setting, *options, status=2)
    assert "another --out" in cli("search", stored, "--out", stored, status=2)
