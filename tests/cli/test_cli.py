import json

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.table import Table

import haloscope as hs
from haloscope.cli import main

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """A folder with a short simulated run, and its analysis in ``out``."""
    folder = tmp_path_factory.mktemp("done")
    run = str(folder / "run.h5")
    simulate = ["simulate", "haystac", "--spectra", "200", "--inject", "5.75 GHz:5", "--seed", "7"]
    assert main([*simulate, "--out", run]) == 0
    assert main(["run", "haystac", run, "--out", str(folder / "out")]) == 0
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_files_agree_with_each_other(done):
    out = done / "out"
    summary = json.loads((out / "summary.json").read_text())
    grand, candidates = Table.read(out / "grand.ecsv"), Table.read(out / "candidates.ecsv")
    assert (grand["frequency"].unit, grand["g_agg"].unit) == (u.Hz, u.GeV**-1)
    assert len(candidates) == summary["candidates"]
    best = candidates[candidates["excess"].argmax()]
    assert best["frequency"] == pytest.approx(5.75e9, abs=1500)
    assert np.isinf(grand["g_agg"][np.abs(grand["frequency"] - 5.75e9) < 2500]).all()
    excluded = grand[np.isfinite(grand["g_agg"])]
    assert np.sqrt(5.1 / excluded["snr"]).mean() == pytest.approx(summary["mean_limit_ksvz"], 1e-5)
    mass, coupling = np.loadtxt(out / "limit.txt").T
    np.testing.assert_allclose(coupling[coupling < 1], excluded["g_agg"], rtol=1e-5)
    np.testing.assert_allclose(mass[coupling < 1], excluded["frequency"] * 4.135667697e-15)
    assert coupling[0] == coupling[-1] == 1
    assert hs.summarise(hs.read_result(out)) == summary


def test_every_file_says_that_the_data_was_simulated(done):
    for name in ("grand.ecsv", "candidates.ecsv", "limit.txt", "report.html"):
        assert "SIMULATED" in (done / "out" / name).read_text(encoding="utf-8")
    provenance = hs.read_result(done / "out").provenance
    assert (provenance["simulated"], provenance["seed"]) == (True, 7)
    assert len(provenance["inputs"]["run.h5"]) == 64
    assert provenance["spec"]["search"]["misalignment"] == 0.7


def test_swapping_the_lineshape_changes_weights_eta_and_limit(cli, done, tmp_path):
    options = ["--lineshape", "maxwell-lab", "--set", "search.confidence=0.9", "--no-report"]
    cli("run", "haystac", done / "run.h5", "--out", tmp_path, *options)
    rest, lab = (json.loads((f / "summary.json").read_text()) for f in (done / "out", tmp_path))
    assert lab["weights"] != pytest.approx(rest["weights"], abs=0.1)
    assert lab["eta"] < rest["eta"] - 0.04
    assert lab["mean_limit_ksvz"] > 1.1 * rest["mean_limit_ksvz"]
    assert lab["threshold"] == pytest.approx(5.1 - 1.2816, abs=1e-3)


def test_import_keeps_the_run_whole(cli, done, tmp_path):
    cli("import", "haystac", done / "run.h5", "--out", tmp_path / "copy.h5")
    copy, original = hs.analyse("haystac", tmp_path / "copy.h5"), hs.read_result(done / "out")
    np.testing.assert_array_equal(copy.grand.excess, original.grand.excess)
    assert copy.labels == original.labels
    error = cli("import", "haystac", tmp_path / "copy.h5", "--out", tmp_path / "copy.h5", status=2)
    assert "input file" in error


def test_bad_input_exits_2_and_leaves_earlier_results(cli, done, tmp_path):
    data = (done / "run.h5").read_bytes()
    (tmp_path / "short.h5").write_bytes(data[: len(data) // 2])
    (tmp_path / "text.h5").write_text("hello")
    (tmp_path / "future.h5").write_bytes(data)
    with h5py.File(tmp_path / "future.h5", "r+") as file:
        file.attrs["format_version"] = 99
    (tmp_path / "dead.h5").write_bytes(data)
    with h5py.File(tmp_path / "dead.h5", "r+") as file:
        file["power"][...] = np.nan
    (tmp_path / "empty").mkdir()
    before = contents(done)
    for spec, source, words in [
        ("haystac", tmp_path / "missing.h5", "no such file"),
        ("haystac", tmp_path / "short.h5", "truncated"),
        ("haystac", tmp_path / "text.h5", "not an HDF5 file"),
        ("haystac", tmp_path / "future.h5", "version 99"),
        ("haystac", tmp_path / "dead.h5", "every"),
        ("haystac", tmp_path / "empty", "no run files"),
        ("haystac", done / "out" / "result.h5", "result file, not a run file"),
        ("quax", done / "run.h5", "experiment 'haystac'"),
        ("quax", tmp_path / "text.h5", "not an xlsx"),
    ]:
        error = cli("run", spec, source, "--out", done / "out", status=2)
        assert words in error
        assert source.name in error
    assert "Did you mean 'haystac'" in cli("run", "haystack", ".", "--out", tmp_path, status=2)
    assert contents(done) == before


def test_a_run_with_every_spectrum_cut_is_refused(done):
    class Everything(hs.Cut):
        name = "everything"

        def apply(self, run):
            return hs.Findings(cuts={"too warm": np.ones(len(run), bool)})

    class Plugin:
        haloscope_cuts = staticmethod(hs.hookimpl(lambda: [Everything]))

    registry = hs.Registry.installed(mine=Plugin())
    spec = hs.load_spec("haystac", {"cuts.everything": {}}, registry=registry)
    with pytest.raises(hs.InputError, match=r"every one of the 200 spectra was cut: .*too warm"):
        hs.analyse(spec, done / "run.h5")


def test_writing_is_all_or_nothing_and_spares_other_files(done, tmp_path, monkeypatch):
    result, out = hs.read_result(done / "out"), tmp_path / "out"
    hs.write_result(result, out, report=False)
    (out / "notes.txt").write_text("mine")
    (out / "report.html").write_text("of an earlier analysis")
    before = contents(tmp_path)

    def full_disk(*arguments):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("haloscope.workflows.writing.write_result_file", full_disk)
        with pytest.raises(hs.InputError, match="No space"):
            hs.write_result(result, out)
    assert contents(tmp_path) == before
    hs.write_result(result, out, report=False)
    assert (out / "notes.txt").read_text() == "mine"
    assert not (out / "report.html").exists()


def test_plugins_lists_what_is_installed(cli):
    plugins = {plugin["name"]: plugin for plugin in json.loads(cli("plugins", "--json"))["plugins"]}
    assert "maxwell-lab" in plugins["core"]["offers"]["lineshape"]
    assert plugins["quax"]["offers"]["baseline"] == ["quax"]
