"""No command writes over something that it could not make again."""

import shutil
from pathlib import Path

import attrs
import pytest

import haloscope as hs
from haloscope.workflows.destinations import sole_updater

SPEC = """
experiment = "generic"
detector = {magnetic_field = "8 T", volume = "1.2 L"}
target = {coupling = 5.5}
simulator = {bins = 2048, spectra = 8}
"""
COMMANDS = {
    "plan": ("plan", "out", "--out"),
    "rescan plan": ("rescan", "plan", "out", "--out"),
    "limit": ("limit", "out", "--out"),
    "figure": ("limit", "out", "--out", "curve.txt", "--figure"),
    "simulate": ("simulate", "s.toml", "--out"),
    "import": ("import", "s.toml", "run.h5", "--out"),
}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    (folder / "s.toml").write_text(SPEC)
    (folder / "other.toml").write_text(SPEC)
    (folder / "spectrum.txt").write_text("4.2e9 1.0\n4.3e9 1.1\n")
    run = hs.simulate(folder / "s.toml")
    hs.write_run(run, folder / "run.h5")
    hs.write_run(attrs.evolve(run, origin=hs.Origin()), folder / "measured.h5")
    hs.write_result(hs.analyse(folder / "s.toml", folder / "run.h5"), folder / "out", report=False)
    shutil.copytree(folder / "out", folder / "another")
    return folder


@pytest.fixture(autouse=True)
def in_a_copy(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made, tmp_path / "work"))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("[!.]*") if path.is_file()}


@pytest.mark.parametrize("command", COMMANDS)
def test_data_specs_and_results_are_not_overwritten(cli, command):
    before = contents()
    others = ("another/result.h5", "another/limit.txt", "out/summary.json")
    for name in ("measured.h5", "spectrum.txt", "other.toml", *others):
        cli(*COMMANDS[command], name, status=2)
    assert contents() == before


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *((command, "new") for command in COMMANDS),
        ("limit", "new.ecsv"),
        ("figure", "new.pdf"),
        ("figure", "new.svg"),
    ],
)
def test_a_command_replaces_its_own_output(cli, command, name):
    cli(*COMMANDS[command], name)
    before = Path(name).stat().st_ino
    Path("kept").hardlink_to(name)
    cli(*COMMANDS[command], name)
    assert Path(name).stat().st_ino != before


def test_a_limit_and_its_figure_need_two_names(cli):
    assert "share" in cli("limit", "out", "--out", "x.pdf", "--figure", "x.pdf", status=2)


def test_nothing_writes_into_a_folder_that_an_update_holds(cli):
    result, before = hs.read_result("out"), contents()
    with sole_updater(Path("another")):
        for command in (("run", "s.toml", "run.h5"), ("search", "out")):
            assert "another update" in cli(*command, "--out", "another", status=2)
        assert "another update" in cli("report", "another", status=2)
        with pytest.raises(hs.InputError, match="another update"):
            hs.write_result(result, "another")
    assert contents() == before


@pytest.mark.parametrize("stuck", ["candidates.ecsv", "summary.json", "result.h5"])
def test_a_file_that_cannot_be_replaced_leaves_the_whole_folder_as_it_was(monkeypatch, stuck):
    Path("another/report.html").write_text("of the earlier analysis")
    Path("another/grand.ecsv").unlink()
    result, before, replace = (
        hs.search_again("out", {"search.threshold": 2}),
        contents(),
        Path.replace,
    )

    def held_open(source, target):
        if Path(target).name == stuck:
            raise PermissionError(13, "Permission denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", held_open)
    with pytest.raises(hs.InputError, match=f"{stuck}: cannot be replaced"):
        hs.write_result(result, "another", report=False)
    assert contents() == before


def test_an_overlay_s_label_and_file_may_hold_an_equals_sign(cli):
    Path("rho=1.txt").write_text("1.70e-5 2.5e-13\n1.72e-5 2.1e-13\n1.74e-5 2.6e-13\n")
    cli(*COMMANDS["figure"], "f.svg", "--overlay", "Other (rho=0.45)=rho=1.txt")
    assert "Other (rho=0.45)" in Path("f.svg").read_text()


def test_a_figure_that_needs_a_missing_program_and_an_endless_pause_are_refused(cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "f.pgf" in cli(*COMMANDS["figure"], "f.pgf", status=2)
    assert "--every" in cli(
        "update", "s.toml", "run.h5", "--out", "x", "--every", "1e12 s", status=2
    )
