"""One procedure: the six stages beside it, its checks, and what it computes only once."""

import json

import astropy.units as u
import attrs
import numpy as np
import pytest

import haloscope as hs
from haloscope import pipeline
from haloscope.pipeline.search import matched_filter
from laboratory import Laboratory
from laboratory_trials import NAMED

LAB = Laboratory(spectra=60)


def record(lab=LAB, **what):
    return lab.record(np.random.default_rng(0), **what)


def six_stages(spec, run):
    selection = pipeline.select(run, spec)
    combined = pipeline.combine(selection, pipeline.survey(selection)).combined
    grand = pipeline.grand_spectrum(combined, selection.spec)
    candidates = pipeline.find_candidates(grand, selection.spec)
    return pipeline.set_limit(grand, candidates, selection.spec)


def test_on_clean_data_the_six_stages_give_the_limit_of_analyse():
    limit = six_stages(LAB.spec(), record())
    assert limit.to_table().meta["confidence"] == 0.95
    np.testing.assert_array_equal(limit.bound, hs.analyse(LAB.spec(), record()).limit.bound)


FIXED = {"theory.particle": "dark-photon", "theory.polarisation": "fixed"}
NEEDS_MORE = {
    "amplitudes": lambda: (LAB.spec(), attrs.evolve(record(), power=record().power ** 0.5)),
    "broadband": lambda: (LAB.spec(), record(LAB.but(interfered=0.2))),
    "narrow line": lambda: (LAB.spec(), record(tones=[(LAB.tunings[30], 30)])),
    "orbit": lambda: (NAMED["moving line"].spec(), record(NAMED["moving line"])),
    "polarisation": lambda: (LAB.spec(**FIXED), record()),
}


@pytest.mark.parametrize("name", NEEDS_MORE)
def test_the_six_stages_state_no_confidence_where_analyse_does_more(name):
    limit = six_stages(*NEEDS_MORE[name]())
    assert limit.to_table().meta["confidence"] is None
    assert "confidence" not in repr(limit)


def test_a_reason_for_distrust_has_its_code_and_numbers_in_the_summary(tmp_path):
    hs.write_result(hs.analyse(*NEEDS_MORE["amplitudes"]()), tmp_path, report=False)
    summary = json.loads((tmp_path / "summary.json").read_text())
    (check,) = [check for check in summary["checks"] if check["level"] == "untrusted"]
    assert (check["code"], check["tolerance"]) == ("sigma-too-low", 0.8)
    assert check["value"] == pytest.approx(0.5, abs=0.01)
    listed = [text for name in ("distrust", "warnings", "notes") for text in summary[name]]
    assert sorted(listed) == sorted(check["message"] for check in summary["checks"])
    assert [check.to_dict() for check in hs.read_result(tmp_path).checks] == summary["checks"]


def test_no_combined_spectrum_is_searched_twice(monkeypatch):
    searched, search = [], matched_filter._search

    def counted(combined, *arguments):
        searched.append(combined)
        return search(combined, *arguments)

    monkeypatch.setattr(matched_filter, "_search", counted)
    result = hs.analyse(LAB.spec(), record())
    assert result.provenance.filter_reason
    assert searched.count(result.scan.combined) == 1


def test_a_stored_scan_is_complete_in_itself(tmp_path):
    fields = {8.0: LAB, 4.0: LAB.but(field=4.0, frequency=6e9, folded=True, averages=50)}
    runs = [lab.record(np.random.default_rng(seed)) for seed, lab in enumerate(fields.values())]
    results = [hs.analyse(lab.spec(), run) for lab, run in zip(fields.values(), runs, strict=True)]
    hs.write_result(hs.join_results(results), tmp_path, report=False)
    found = [
        (scan.spec.detector.magnetic_field, scan.sidebands.folded, scan.noise.skewed)
        for scan in hs.read_result(tmp_path).scans
    ]
    assert found == [(8 * u.T, False, False), (4 * u.T, True, True)]
