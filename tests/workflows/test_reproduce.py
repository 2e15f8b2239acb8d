"""Repeating an analysis from a moved copy of its data."""

import itertools
import shutil
from pathlib import Path

import attrs
import h5py
import numpy as np
import pytest

import haloscope as hs
from laboratory import Laboratory

LAB = Laboratory(spectra=16, bins=2048, bin_width=400.0)
AXION = [(LAB.tunings[8], 3e-13)]
SPEC = """
experiment = "generic"
[detector]
magnetic_field = "8 T"
volume = "1 L"
[noise]
name = "y-factor"
file = "loads.csv"
cavity_temperature = "60 mK"
[log]
files = ["logs/*.csv"]
constants = {integration_time = "250 s", loaded_q = 3e4, coupling = 2, form_factor = 0.45}
"""


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, seed=0, lab=LAB, **what):
    Path("data").mkdir(exist_ok=True)
    hs.write_run(lab.record(np.random.default_rng(seed), **what), path := Path("data", name))
    return path


def text_files(folder, seed=0):
    """Write spectra as text, with a table, a side log and a calibration."""
    run = LAB.record(np.random.default_rng(seed), axions=AXION)
    Path("data", folder).mkdir(parents=True)
    Path("data/logs").mkdir(exist_ok=True)
    rows, times = ["file,time [s],cavity_frequency [Hz]"], LAB.times + 1e4 * seed
    for row, spectrum in enumerate(run.power):
        frequency = run.lowest_frequency[row].value + 400 * np.arange(LAB.bins)
        np.savetxt(f"data/{folder}/s{row}.txt", np.transpose([frequency, spectrum]))
        rows.append(f"s{row}.txt,{times[row]},{LAB.tunings[row]}")
    Path("data", folder, "table.csv").write_text("\n".join(rows))
    log = [f"{LAB.times[0] + 1e3 * hour},0.06\n" for hour in range(-1, 10 * seed + 9)]
    Path("data/logs/a.csv").write_text("time [s],termination_temperature [K]\n" + "".join(log))
    Path("data/loads.csv").write_text(
        "frequency [GHz],load_temperature [K],power\n5,0.1,1\n5,1,2.9"
    )
    Path("data/spec.toml").write_text(SPEC)
    return f"data/{folder}/table.csv"


def moved(result, **options):
    hs.write_result(result, "out", report=False)
    Path("data").rename("moved")
    return hs.reproduce("out", "moved", **options)


def state(folder):
    return {
        path: (path.stat().st_mtime_ns, path.stat().st_size) for path in Path(folder).rglob("*")
    }


def test_a_run_is_reproduced_and_each_changed_file_is_named(cli):
    cli("run", "data/spec.toml", text_files("night"), "--out", "out", "--no-report")
    shutil.copytree("data", "copy")
    before = state("out")
    assert "is the same" in cli("reproduce", "out")
    for name in ("night/s3.txt", "logs/a.csv", "loads.csv"):
        clean = (path := Path("copy", name)).read_bytes()
        path.write_bytes(clean[:-2] + bytes([clean[-2] ^ 1]) + clean[-1:])
        assert f"{path} has changed" in cli("reproduce", "out", "copy", status=1)
        path.write_bytes(clean)
    Path("other.csv").write_text("1")
    assert "none of the result's inputs" in cli("reproduce", "out", "other.csv", status=1)
    shutil.rmtree("data")
    assert "19 input files" in cli("reproduce", "out", "copy")
    assert "s0.txt is missing" in cli("reproduce", "out", status=1)
    assert state("out") == before


def test_a_log_may_grow_during_the_analysis_and_after_it():
    def log_a_row(*_):
        with Path("data/logs/a.csv").open("a") as file:
            file.write(f"{LAB.times[0] + 1e5 + next(rows)},0.07\n")

    rows, table = itertools.count(), text_files("night")
    run = hs.read_run("data/spec.toml", table)
    found = moved(hs.analyse("data/spec.toml", run, executor=hs.Executor(progress=log_a_row)))
    assert next(rows) > 0
    assert found.same, found
    assert "have grown, and were read only as far as before: a.csv" in found.notes[0]


def test_a_rescan_whose_log_has_grown_and_whose_files_have_the_scan_s_names():
    first = hs.analyse("data/spec.toml", text_files("night"))
    found = moved(hs.analyse_rescan(first, text_files("rescan", 1)))
    assert found.same, found
    assert len(found.result.rescans) == 1


@pytest.mark.slow
def test_joins_searches_rescans_vetoes_and_declarations_are_repeated():
    other = LAB.but(size=0.6)
    one = hs.analyse(LAB.spec(), saved("a.h5", axions=AXION))
    two = hs.analyse(other.spec(), saved("b.h5", 1, other, axions=AXION))
    joint = hs.search_again(hs.join_results([one, two]), {"search.confidence": 0.9})
    joint = hs.declare_injection(joint, f"{LAB.tunings[2]} Hz")
    joint = hs.analyse_rescan(joint, saved("c.h5", 2, axions=AXION), scan=1)
    final = hs.veto(joint, antenna=saved("d.h5", 3, axions=AXION))
    found = moved(final)
    assert found.same, found
    assert "vetoed" in [verdict.status for verdict in found.result.verdicts]
    assert Path("out/resolved-scan-2.toml").is_file()


def test_software_axions_and_blinding_are_repeated():
    spec = LAB.spec(blind={"weakest": 40, "strongest": 50})
    run = hs.read_run(spec, saved("a.h5"))
    run = hs.inject(run, spec, [hs.Axion.parse(f"{LAB.tunings[8]} Hz:40", spec)])
    assert moved(hs.analyse(spec, hs.blind(run, spec, "word")), secret="word").same
    with pytest.raises(hs.InputError, match="secret"):
        hs.reproduce("out", "moved")


def test_many_updates_are_repeated_as_one():
    for seed in (0, 1):
        saved(f"{seed}.h5", seed)
        result = hs.update(LAB.spec(), "data", "live", report=False)
    assert len(result.steps) == 1
    assert moved(result).same


def test_runs_that_were_made_in_python():
    assert hs.reproduce(hs.analyse("admx", hs.simulate("admx", seed=3, spectra=5))).same
    result = hs.analyse(LAB.spec(), LAB.record(np.random.default_rng(0)))
    with pytest.raises(hs.InputError, match="write_run"):
        hs.reproduce(result)
    assert hs.reproduce(result, saved("a.h5")).same


def test_a_number_a_version_and_an_edited_file_are_named():
    result = hs.analyse(LAB.spec(), saved("a.h5"))
    versions = {**result.provenance.versions, "numpy": "1.0"}
    result = attrs.evolve(result, provenance=attrs.evolve(result.provenance, versions=versions))
    hs.write_result(result, "out", report=False)
    with h5py.File("out/result.h5", "r+") as file:
        file["limit/sensitivity"][500] *= 0.99
    Path("out/resolved.toml").write_text(
        Path("out/resolved.toml").read_text().replace("0.95", "0.9")
    )
    found = hs.reproduce("out")
    text = " ".join(found.differences)
    assert f"The limit differs in 1 bin. At {result.grand.frequency[500]:.0f}" in text
    assert "search.confidence = 0.9," in text
    assert "limit.txt is not" in text
    assert "numpy was at version 1.0" in found.notes[1]


def test_a_result_with_no_record_of_its_steps_is_repeated_from_its_spec():
    result = attrs.evolve(hs.analyse(LAB.spec(), path := saved("a.h5")), steps=())
    assert hs.reproduce(result, path).same
    assert "a.h5 has changed" in hs.reproduce(result, saved("a.h5", 1)).differences[0]


@pytest.mark.parametrize("experiment", ["haystac", "admx"])
def test_the_resolved_spec_gives_the_same_analysis(experiment):
    spec = hs.load_spec(
        experiment, {f"cuts.{name}.enabled": False for name in hs.load_spec(experiment).cuts}
    )
    result = hs.analyse(spec, run := hs.simulate(spec, spectra=12))
    hs.write_result(result, "out", report=False)
    again = hs.analyse("out/resolved.toml", run)
    assert again.settings == result.settings
    assert again.limit.sensitivity == pytest.approx(result.limit.sensitivity)


def test_a_folded_run_is_reproduced():
    lab = LAB.but(folded=True)
    assert moved(hs.analyse(lab.spec(), saved("a.h5", lab=lab, axions=AXION))).same


def test_updates_with_a_rescan_between_them_are_reproduced():
    first = hs.update(LAB.spec(), saved("0.h5", axions=AXION), "live", report=False)
    rescanned = hs.analyse_rescan(first, saved("again.h5", 1, axions=AXION))
    hs.write_result(rescanned, "live", report=False)
    found = moved(hs.update(LAB.spec(), saved("1.h5", 2, axions=AXION), "live", report=False))
    assert found.same, found
    assert (len(found.result.scan.used), len(found.result.rescans)) == (32, 1)
