"""The manual's examples run, and its lists are complete.

A page's blocks run in order, in one empty folder. `sh` and `python` blocks are executed, a `text`
block is the output of the one before it, and a `toml` block that opens with its file's name is
saved. `console` blocks need a fresh machine, a cluster or the reader's own files.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import attrs
import pytest

import haloscope as hs
from haloscope.cli.parser import build_parser
from haloscope.framework import hookspecs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# pip installs into the example's own folder, with no network.
SHELL = """
haloscope() { "$PYTHON" -m haloscope "$@"; }
pip() { "$PYTHON" -m pip install --no-deps --no-index --no-build-isolation -t site "${@: -1}"; }
"""


def text_of(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"sh", "python"} & {kind for kind, _ in blocks(page)}],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, measured):
    environment = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": "site", "MPLBACKEND": "agg"}
    printed = ""
    for kind, code in blocks(page):
        if kind == "text":
            assert printed == code
        elif kind == "toml" and (name := re.match(r"# (\S+\.toml)\n", code)):
            (tmp_path / name[1]).write_text(code, encoding="utf-8")
        elif kind in ("sh", "python"):
            for folder in set(re.findall(r" data/(\w+)", code)):
                (tmp_path / "data").mkdir(exist_ok=True)
                (tmp_path / "data" / folder).symlink_to(measured(folder))
            line = ["bash", "-ec", SHELL + code] if kind == "sh" else [sys.executable, "-c", code]
            done = subprocess.run(
                line, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
            )
            assert done.returncode == 0, code + done.stdout + done.stderr
            printed = done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_parse(page):
    text = page.read_text(encoding="utf-8")
    for name, anchor in re.findall(r"\]\((?!http)([^#)]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.is_file(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
    for kind, code in blocks(page):
        for command in re.findall(r"(?m)^haloscope (.*)", code) if kind == "console" else []:
            build_parser().parse_args(command.split())


def test_the_public_api_is_listed_and_documented():
    listed = re.findall(r"`(\w+)`", text_of("architecture.md").partition("| For | Names |")[2])
    assert sorted(listed) == sorted(hs.__all__)
    assert [name for name in hs.__all__ if not getattr(hs, name).__doc__] == []
    assert [name for name in hs.figures.__all__ if f"`{name}`" not in text_of("searches.md")] == []


def test_every_hook_spec_key_and_summary_key_is_described():
    hooks = [name for name in vars(hookspecs) if name.startswith("haloscope_")]
    assert [name for name in hooks if f"`{name}`" not in text_of("plugins.md")] == []
    spec = hs.load_spec("haystac")
    tables = ("detector", "halo", "theory", "band", "interference", "search", "rescan", "blind")
    keys = [f"{table}.{key}" for table in tables for key in attrs.asdict(getattr(spec, table))]
    assert [key for key in keys if f"`{key}`" not in text_of("spec.md")] == []
    summary = hs.summarise(hs.read_result(ROOT / "tests" / "fixtures" / "version-1"))
    assert [key for key in summary if f"`{key}`" not in text_of("formats.md")] == []
