import numpy as np
import pytest

import haloscope as hs
from haloscope.basics.numerics import savgol
from haloscope.builtin import validation
from haloscope.builtin.lineshapes import MaxwellRest
from haloscope_haystac import paper
from haloscope_haystac.phase_2 import published


@pytest.fixture(autouse=True)
def no_second_phase(monkeypatch):
    monkeypatch.setattr(published, "comparisons", list)


@pytest.fixture
def no_long_runs(monkeypatch):
    monkeypatch.setattr(validation, "CASES", {})


@pytest.mark.slow
def test_a_simulated_instrument_has_the_stated_confidence(monkeypatch):
    """One case is run whole, with 1000 axions. ``haloscope validate`` runs the others."""
    case = "Swept, RBW of 3 points"
    monkeypatch.setattr(validation, "CASES", {case: validation.CASES[case]})
    monkeypatch.setattr(paper, "comparisons", list)
    found, false_candidates = hs.validate()
    assert found.passed
    assert found.ours == pytest.approx(95.5, abs=2.5)
    assert false_candidates.passed
    assert false_candidates.published > 300


def misses():
    return {row.quantity for row in paper.method_rows() if not row.passed}


@pytest.mark.slow
def test_the_method_agrees_with_the_paper():
    assert misses() == set()


@pytest.mark.slow
def test_a_wrong_linewidth_is_caught(monkeypatch):
    cdf = MaxwellRest.cdf
    monkeypatch.setattr(MaxwellRest, "cdf", lambda self, offset, at: cdf(self, offset / 1.5, at))
    assert {"ζ for a lab-frame line", "η"} <= misses()


@pytest.mark.slow
def test_a_filter_that_misstates_its_window_is_caught(monkeypatch):
    kernel = savgol.kernel
    monkeypatch.setattr(savgol, "kernel", lambda w, d: np.pad(kernel(w // 2, d), w - w // 2))
    assert {"Filter's 3 dB point, bins", "ξ"} <= misses()


@pytest.mark.parametrize(("ours", "status"), [(1.0, 0), (1.2, 1), (float("nan"), 1)])
@pytest.mark.usefixtures("no_long_runs")
def test_the_command_exits_non_zero_on_a_miss(cli, monkeypatch, ours, status):
    monkeypatch.setattr(paper, "comparisons", lambda: [hs.Comparison("Unity", 1, ours, 0.1)])
    assert ("MISS" in cli("validate", status=status)) == bool(status)


@pytest.mark.usefixtures("no_long_runs")
def test_plugins_add_rows_and_a_crash_is_a_miss(monkeypatch):
    class Plugin:
        @hs.hookimpl
        def haloscope_validations(self):
            return {"mine": lambda: [hs.Comparison("Two", 2, 1 + 1, 0)], "broken": lambda: [1 / 0]}

    monkeypatch.setattr(paper, "comparisons", list)
    rows = list(hs.validate(hs.Registry.installed(mine=Plugin())))
    assert [(row.quantity, row.passed) for row in rows] == [("Two", True), ("broken", False)]
