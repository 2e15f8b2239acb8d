"""The data release, the tables and the exclusion plot."""

import shutil
import subprocess

import astropy.units as u
import attrs
import numpy as np
import pytest
import yaml
from astropy.table import QTable
from hepdata_validator.full_submission_validator import FullSubmissionValidator

import haloscope as hs
from haloscope.cli import commands
from haloscope.workflows.publishing.latex import escaped

TEXT = 'R&D_1: 100% of $5 #2 {a} \\input{x} ~^<>|"[é] ß β 軸 --- yes'


@pytest.fixture(scope="module")
def result():
    spec = hs.load_spec("haystac", {"title": TEXT, "systematics.magnetic_field": 0.02})
    spec = hs.load_spec(spec, {"search.threshold": 2.2, "rescan.spectra": 2})
    run = hs.simulate(spec, spectra=30, axions=[hs.Axion.parse("5.75 GHz:30", spec)])
    return hs.analyse(spec, attrs.evolve(run, origin=attrs.evolve(run.origin, name=TEXT)))


@pytest.mark.parametrize("kind", ["threshold", "cls", "bayesian", "dark-photon"])
def test_hepdata_accepts_the_submission(result, tmp_path, kind):
    if kind == "bayesian":
        result = hs.search_again(result, {"search.threshold": 1e4})
    files = hs.export(result, tmp_path, "hepdata", limit=kind)
    validator = FullSubmissionValidator()
    assert validator.validate(directory=str(tmp_path)), validator.get_messages()
    assert all("SIMULATED DATA" in path.read_text() for path in files)
    assert TEXT in next(yaml.safe_load_all((tmp_path / "submission.yaml").read_text()))["comment"]
    limits = yaml.safe_load((tmp_path / "limit.yaml").read_text())["dependent_variables"]
    assert len(limits) == {"cls": 6, "bayesian": 1}.get(kind, 2)


@pytest.mark.parametrize("points", [0, 1, 300])
def test_a_thinned_limit_excludes_nothing_more(result, tmp_path, points):
    curve = hs.limit_curve(result, "cls")
    hs.export(result, tmp_path, "tables", limit=curve, points=points)
    table = QTable.read(tmp_path / "limit.ecsv")
    row = np.searchsorted(table["frequency_high"], curve.frequency).clip(max=len(table) - 1)
    inside = (table["frequency_low"][row] < curve.frequency) & (
        curve.frequency < table["frequency_high"][row]
    )
    assert np.isinf(curve.coupling[~inside]).all()
    assert (table["g_agg"][row][inside] >= curve.coupling[inside]).all()
    assert np.isfinite(table["g_agg"][row][np.isfinite(curve.coupling)]).all()
    if points:
        assert len(table) <= max(points, 2 * len(result.candidates) + 8)
    else:
        assert u.allclose(table["g_agg"][row][inside], curve.coupling[inside], rtol=1.1e-3)


def test_the_tables_hold_the_result_s_numbers(result, tmp_path, cli):
    hs.write_result(result, tmp_path / "in", report=False)
    cli("export", tmp_path / "in", "--format", "tables", "--out", out := tmp_path / "out")
    assert all("SIMULATED DATA" in path.read_text() for path in out.iterdir())
    assert QTable.read(out / "cuts.ecsv")["remaining"][-1] == result.scan.used.sum()
    budget = {row["source"]: list(row)[1:] for row in QTable.read(out / "budget.ecsv")}
    assert [v.value for v in budget["magnetic field"]] == [2, 4, 2]
    assert len(QTable.read(out / "candidates.ecsv")) == len(result.candidates)
    assert TEXT in QTable.read(out / "parameters.ecsv")["value"]
    with pytest.raises(hs.InputError, match="holds a result"):
        hs.export(result, tmp_path / "in", "tables")


def test_no_character_of_a_user_is_a_command():
    assert escaped(r"a_b \x{é} 5%") == r"a\_b $\backslash$x$\{$\'{e}$\}$ 5\%"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(result, tmp_path):
    hs.export(hs.search_again(result, {"search.threshold": 1}), tmp_path, "tables")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout
    assert "Continued" in (tmp_path / "candidates.tex").read_text()


@pytest.mark.parametrize(("columns", "inches"), [(1, 3.375), (2, 7)])
def test_the_exclusion_plot_holds_and_names_every_limit(result, measured, columns, inches):
    others = sorted(measured("limits").glob("*.txt"))
    ax = hs.figures.exclusion(result, overlay=others, columns=columns, limit="cls")
    assert (ax.get_xscale(), ax.get_yscale(), ax.figure.get_figwidth()) == ("log", "log", inches)
    assert ax.get_xlim()[0] < 2.8 < 42.9 < ax.get_xlim()[1]
    ax.figure.draw_without_rendering()
    boxes = {text.get_text(): text.get_window_extent() for text in ax.texts}
    assert set(boxes) == {"KSVZ", "DFSZ", "This work", "ADMX2019 1", "HAYSTAC highres", "QUAX4"}
    assert not boxes["This work"].overlaps(boxes["HAYSTAC highres"])
    assert ax.get_legend().get_title().get_text().startswith("SIMULATED DATA")
    marked = [line for line in ax.child_axes[0].lines if line.get_marker() == "v"]
    assert len(marked[0].get_xdata()) == len(result.candidates)


def test_a_legend_states_the_confidence_that_holds_after_rescans(tmp_path, cli):
    axion = hs.Axion.parse("5.75 GHz:4", hs.load_spec("haystac"))
    first = hs.analyse("haystac", hs.simulate("haystac", spectra=20, axions=[axion]))
    final = hs.analyse_rescan(first, hs.simulate("haystac", seed=1, plan=hs.plan_rescan(first)))
    for draw in (hs.figures.exclusion, hs.figures.limit):
        assert any("≥ 90.2%" in text.get_text() for text in draw(final).get_legend().get_texts())
    stated = hs.search_again(final, {"systematics.volume": 0.2})
    assert stated.verdicts == final.verdicts
    assert 0.88 < hs.limit_curve(stated, systematics=True).overall_confidence < 0.9
    hs.write_result(final, folder := tmp_path / "in", report=False)
    cli("limit", folder, "--kind", "dark-photon", "--out", other := tmp_path / "a.txt")
    options = ["--overlay", f"$Theirs={other}", "--columns", 1, "--figure", tmp_path / "b.pdf"]
    cli("limit", folder, "--kind", "dark-photon", "--out", tmp_path / "b.txt", *options)
    assert b"/Type3" not in (tmp_path / "b.pdf").read_bytes()


def test_figures_show_a_discovery_and_the_spectra_that_were_cut(result):
    labels = [text.get_text() for text in hs.figures.histogram(result).get_legend().get_texts()]
    count, highest = (result.grand.excess > 7).sum(), result.grand.excess.max()
    assert f"{count} above 7σ, to {highest:.3g}σ" in labels
    spec = hs.load_spec("generic", {"detector": {"magnetic_field": "8 T", "volume": "1 L"}})
    run = hs.simulate(spec, spectra=20)
    power, noise = run.power[np.arange(20), slice(None)], run.log["system_temperature"].copy()
    power[5] *= np.random.default_rng(0).normal(1, 0.02, run.bins)
    noise[9] = np.nan * u.K
    cut = hs.analyse(
        spec, attrs.evolve(run, power=power).with_columns({"system_temperature": noise})
    )
    lines = {line.get_label(): line for line in hs.figures.history(cut, name="scatter").lines}
    assert lines["cut"].get_ydata() == pytest.approx([5], rel=0.1)
    assert len(lines["cut, no value"].get_xdata()) == 1


def test_overlays_of_the_same_name_are_all_drawn(result, tmp_path, cli, monkeypatch):
    files = [tmp_path / year / "limit.txt" for year in ("2020", "2024")]
    for start, file in zip((20, 30), files, strict=True):
        file.parent.mkdir()
        file.write_text(f"{start}e-6 1e-13\n{start + 1}e-6 1e-13\n")
    drawn = []
    monkeypatch.setattr(commands, "_save_figure", lambda ax, file: (drawn.append(ax), file.touch()))
    hs.write_result(result, tmp_path / "in", report=False)
    options = ["--out", tmp_path / "a.txt", "--figure", tmp_path / "a.png", "--overlay", *files]
    cli("limit", tmp_path / "in", *options)
    assert [text.get_text() for text in drawn[0].texts].count("limit") == 2


def test_a_joint_result_is_exported_with_every_scan_and_its_rescan(tmp_path):
    axions = [hs.Axion.parse("5.75 GHz:4", hs.load_spec("haystac"))]
    runs = [hs.simulate("haystac", spectra=20, seed=seed, axions=axions) for seed in (0, 1)]
    joint = hs.join_results([hs.analyse("haystac", run) for run in runs])
    again = hs.simulate("haystac", seed=2, plan=hs.plan_rescan(joint), axions=axions)
    final = hs.analyse_rescan(joint, again)
    hs.export(final, tmp_path / "release", "hepdata")
    validator = FullSubmissionValidator()
    assert validator.validate(directory=str(tmp_path / "release")), validator.get_messages()
    assert "90.2% CL" in (tmp_path / "release" / "limit.yaml").read_text()
    hs.export(final, tmp_path, "tables")
    assert list(QTable.read(tmp_path / "parameters.ecsv")["parameter"]).count("Scan") == 2
    assert QTable.read(tmp_path / "cuts.ecsv")["remaining"][0] == 40
    assert list(QTable.read(tmp_path / "candidates.ecsv")["status"]).count("persistent") == 1
