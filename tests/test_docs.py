"""The manual's examples run, and its lists are complete.

A page's blocks run in order, in one empty folder. `sh` and `python` blocks are executed, a `text`
block is the output of the one before it, and a `toml` block that opens with its file's name is
saved.
"""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import attrs
import matplotlib
import nbclient
import nbformat
import pytest

import haloscope as hs
from haloscope.framework import hookspecs

ROOT = Path(__file__).parents[1]
RUN = {"sh", "python", "toml"}
WAITING = """
import time
from haloscope.basics.progress import working
with working("Waiting", 2) as count:
    time.sleep(1.1)
    count(1)
"""
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# pip installs into the example's own folder, with no network.
SHELL = """
haloscope() { "$PYTHON" -m haloscope "$@"; }
pip() { "$PYTHON" -m pip install --no-deps --no-index --no-build-isolation -t site "${@: -1}"; }
"""


def text_of(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"(?ms)^```(\S+)\n(.*?)^```$", page.read_text(encoding="utf-8"))


def run_shell(code, cli):
    """Run haloscope's commands in this process, which is quick, unless the block needs a shell."""
    lines = [shlex.split(line) for line in code.splitlines()]
    if all(words[0] == "haloscope" for words in lines):
        return "".join(cli(*words[1:]) for words in lines)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": "site", "PATH": path}
    done = subprocess.run(
        ["bash", "-ec", SHELL + code],
        env=environment,
        capture_output=True,
        text=True,
        check=False,
        timeout=200,
    )
    assert done.returncode == 0, code + done.stdout + done.stderr
    return done.stdout


def check_toml(code):
    """Save a block that names its file. Any other is part of a spec, or of a package's settings."""
    if name := re.match(r"# (\S+\.toml)\n", code):
        Path(name[1]).write_text(code, encoding="utf-8")
    elif "project" not in (table := tomllib.loads(code)):
        Path("fridge.csv").touch()
        assert hs.load_spec({"detector": {"magnetic_field": "8 T", "volume": "1 L"}} | table)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if RUN & {kind for kind, _ in blocks(page)}],
    ids=lambda p: p.name,
)
def test_the_examples_run(page, tmp_path, measured, monkeypatch, cli, capsys):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    Path("data").mkdir()
    printed = ""
    for kind, code in blocks(page):
        for folder in re.findall(r"[ \"]data/(\w+)", code):
            if not Path("data", folder).exists():
                Path("data", folder).symlink_to(measured(folder))
        if kind == "text":
            assert printed == code
        elif kind == "toml":
            check_toml(code)
        elif kind == "sh":
            printed = run_shell(code, cli)
        elif kind == "python":
            capsys.readouterr()
            exec(code, {"__name__": "__main__"})
            printed = capsys.readouterr().out


def test_no_block_goes_unrun():
    """The README's two console blocks are run by CI itself, and Sphinx runs its directives."""
    others = [
        (p.name, kind)
        for p in PAGES
        for kind, _ in blocks(p)
        if kind not in {*RUN, "text"} and kind[0] != "{"
    ]
    assert others == [("README.md", "console")] * 2


@pytest.mark.slow
def test_the_notebook_finds_its_bad_spectrum_and_its_axion(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell(WAITING))
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    printed = "".join(
        out.get("text", "") for cell in notebook.cells for out in cell.get("outputs", [])
    )
    assert "Bad spectra: [37]" in printed
    assert re.findall(r"(\S+)\d GHz is persistent", printed) in (["4.20170"], ["4.20169"])
    assert (tmp_path / "limit.pdf").is_file()
    assert "Waiting:  50%" in "".join(out.text for out in notebook.cells[-1].outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for name, anchor in re.findall(r"\]\((?!http)([^#)]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.is_file(), name
        if anchor:
            headings = re.findall(
                r"(?m)^#+ (.*)", target.read_text(encoding="utf-8").replace(". ", " ")
            )
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_public_api_is_documented():
    assert [name for name in hs.__all__ if not getattr(hs, name).__doc__] == []
    assert [name for name in hs.figures.__all__ if f"`{name}`" not in text_of("report.md")] == []


def test_every_hook_spec_key_and_summary_key_is_described():
    hooks = [name for name in vars(hookspecs) if name.startswith("haloscope_")]
    assert [name for name in hooks if f"`{name}`" not in text_of("plugins.md")] == []
    spec = hs.load_spec("haystac")
    tables = (
        "detector",
        "halo",
        "theory",
        "band",
        "interference",
        "search",
        "rescan",
        "blind",
        "site",
        "log",
        "target",
    )
    keys = [f"{table}.{key}" for table in tables for key in attrs.asdict(getattr(spec, table))]
    assert [key for key in keys if f"`{key}`" not in text_of("spec.md")] == []
    summary = hs.summarise(hs.read_result(ROOT / "tests" / "fixtures" / "version-1"))
    assert [key for key in summary if f"`{key}`" not in text_of("formats.md")] == []
