import os
import sys
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from haloscope.cli import main

SHARED = Path(os.environ.get("HALOSCOPE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Keep parallel test processes from competing for the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def measured():
    """Return a function that finds a folder of other people's data, or skips the test."""

    def find(name):
        if not (SHARED / name).is_dir():
            pytest.skip(f"the measured data {name!r} is not in {SHARED}; see docs/validation.md")
        return SHARED / name

    return find


@pytest.fixture
def cli(capsys):
    """Return a function that runs a command, checks its exit status and returns its text."""

    def run(*arguments, status=0):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert code == status, out + err
        return err if status in (2, 130) else out

    return run


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Return a function that installs a module as a plugin for the length of the test."""
    site, names = tmp_path / "site", []

    def add(name, source):
        info = site / f"{name}-1.0.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[haloscope]\n{name} = {name}\n")
        (site / f"{name}.py").write_text(source)
        monkeypatch.syspath_prepend(site)
        names.append(name)

    yield add
    for name in names:
        sys.modules.pop(name, None)
