"""Files that a release wrote must open, whole, in every later one."""

import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import haloscope as hs

FIXTURES = Path(__file__).parents[1] / "fixtures"
FOLDER, SECOND = FIXTURES / "version-1", FIXTURES / "version-2"


def datasets(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, node: found.update({name: node[()]} if hasattr(node, "shape") else {})
        )
    return found


@pytest.mark.parametrize(
    "path",
    [
        FOLDER / "result.h5",
        SECOND / "result.h5",
        SECOND / "joint.h5",
        FIXTURES / "running-2" / "result.h5",
    ],
)
def test_nothing_in_a_result_is_lost_when_it_is_written_again(path, tmp_path):
    hs.write_result(hs.read_result(path), tmp_path, report=False)
    stored, rewritten = datasets(path), datasets(tmp_path / "result.h5")
    sentences = {json.loads(v) for name, v in rewritten.items() if name.endswith("/message")}
    for name, values in stored.items():
        if name.endswith(("/notes", "/warnings", "/distrust", "noise/parts", "/unmodelled")):
            assert set(np.atleast_1d(json.loads(values))) <= {*sentences, ""}, name
        elif name == "provenance":
            whole, first = (json.loads(rewritten[n]) for n in (name, "parts/0/provenance"))
            old = json.loads(values)
            own = old | old.get("lead", {})
            assert {key: first.get(key) for key in own} == own | dict.fromkeys(
                own.keys() & {"lead"}
            )
            assert whole == {key: value for key, value in old.items() if key != "lead"}
        elif name != "others":
            np.testing.assert_array_equal(rewritten[in_version_3(name)], values, err_msg=name)


def in_version_3(name):
    name = re.sub(r"^(rescans/\d+)/provenance", r"\1/scan/provenance", name)
    name = re.sub(r"^others/(\d+)(/scan)?", lambda found: f"parts/{int(found[1]) + 1}", name)
    return re.sub(r"^scan/", "parts/0/", name)


@pytest.mark.slow
def test_a_result_opens_whole(tmp_path):
    result = hs.read_result(FOLDER / "result.h5")
    assert result.candidates.frequency[1].to_value("GHz") == pytest.approx(4.2, abs=1e-6)
    assert result.verdicts[1].status == "persistent"
    assert result.verdicts[1].signal.coupling == pytest.approx(12.692, abs=1e-3)
    hs.write_result(result, tmp_path)
    assert "Candidate 2 is persistent" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "scans", "median", "coupling"),
    [("result.h5", 1, 7.39607, 12.9), ("joint.h5", 2, 9.95304, 12.4)],
)
def test_a_result_of_version_2_keeps_its_numbers(name, scans, median, coupling):
    result = hs.read_result(SECOND / name)
    assert len(result.parts) == scans
    assert hs.summarise(result)["median_limit_ksvz"] == pytest.approx(median, abs=1e-5)
    (fitted,) = [verdict.signal.coupling for verdict in result.verdicts if verdict.signal]
    assert fitted == pytest.approx(coupling, abs=0.05)
    assert len(hs.plan_rescan(result)) == 1
    assert hs.search_again(result).candidates.excess.max() == pytest.approx(
        result.candidates.excess.max(), rel=0.02
    )


def test_a_result_can_be_searched_again_and_planned_from():
    stored = hs.read_result(FOLDER / "result.h5")
    np.testing.assert_allclose(hs.search_again(stored).grand.excess, stored.grand.excess, atol=1e-9)
    assert stored.grand.whitened
    assert stored.rescans[0].grand.whitened
    tested = " ".join(hs.plan_rescan(stored).candidates).split()
    assert tested == [f"{f / 1e9:.9f}" for f in stored.candidates.frequency[stored.unsettled].value]


def test_a_result_can_be_rescanned():
    stored = hs.read_result(FOLDER / "result.h5")
    run = hs.simulate(stored.load_spec(), plan=hs.plan_rescan(stored), seed=5)
    assert hs.analyse_rescan(stored, run).verdicts[1].excess < 5 < stored.verdicts[1].excess


@pytest.mark.parametrize("folder", [FOLDER, SECOND], ids=lambda folder: folder.name)
def test_a_run_and_its_plan_open_whole(folder):
    run, stored = hs.read_run(folder / "spec.toml", folder / "run.h5"), datasets(folder / "run.h5")
    np.testing.assert_array_equal(run.power[np.arange(8), slice(0, 512)], stored["power"])
    assert {f"log/{name}" for name in run.log} == {n for n in stored if n.startswith("log/")}
    assert run.origin.simulated
    assert run.origin.injections[0]["coupling_ksvz"] == 12
    result = hs.analyse(folder / "spec.toml", run)
    assert result.provenance["search"] == hs.read_plan(folder / "plan.ecsv").search
    assert result.candidates.excess.max() == pytest.approx(
        hs.read_result(folder).candidates.excess.max(), abs=1e-3
    )


def test_a_newer_format_is_refused(tmp_path):
    path = shutil.copy(FOLDER / "result.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(hs.InputError, match=r"version 99.*upgrade"):
        hs.read_result(path)
