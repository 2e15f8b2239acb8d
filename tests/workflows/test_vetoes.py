"""Vetoes of persistent candidates."""

import pytest

import haloscope as hs
from vetoes import KINDS, persistent, veto_data


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_veto_keeps_an_axion_and_rejects_interference(kind, tmp_path):
    result = persistent()
    kept, vetoed = (
        hs.veto(result, **veto_data(source, kind, 5)) for source in ("axion", "interference")
    )
    assert [v.status for v in (*kept.verdicts, *vetoed.verdicts)] == ["persistent", "vetoed"]
    assert kept.verdicts[0].veto.outcome == ("undetermined" if kind == "antenna" else "kept")
    hs.write_result(vetoed, tmp_path, report=False)
    stored = hs.read_result(tmp_path)
    assert hs.figures.veto(stored).get_title("left").startswith("vetoed")
    assert stored.verdicts[0].veto.evidence == vetoed.verdicts[0].veto.evidence
    assert (len(hs.plan_rescan(stored)), stored.limit.open[stored.candidates.index[0]]) == (0, True)


@pytest.mark.slow
def test_shallow_data_never_reject_and_no_field_cannot_veto_a_dark_photon():
    shallow = hs.veto(persistent(), **veto_data("interference", "off", 5, time=20.0))
    dark = hs.veto(
        persistent(theory__particle="dark-photon"), **veto_data("interference", "off", 5)
    )
    assert [r.verdicts[0].veto.outcome for r in (shallow, dark)] == ["undetermined"] * 2


def test_a_changed_power_does_not_veto_a_fixed_polarisation():
    result = persistent(theory__particle="dark-photon", theory__polarisation="fixed")
    tested = hs.veto(result, **veto_data("interference", "detuned", 5))
    assert "as the Earth turns" in tested.verdicts[0].veto.evidence
    assert tested.verdicts[0].status == "persistent"


def test_a_quiet_antenna_does_not_undo_a_passed_test():
    kept = hs.veto(persistent(), **veto_data("axion", "off", 5))
    assert hs.veto(kept, **veto_data("axion", "antenna", 6)).verdicts[0].veto.outcome == "kept"
