"""Long work shows its progress to somebody who is watching, and to nobody else."""

import io
import sys
import threading
import time

import numpy as np
import pytest

import haloscope as hs
from haloscope.basics import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def no_delay(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


def work():
    with progress.working("Outer"):
        for _ in hs.Executor().map("Adding", np.add, 1, [np.zeros(1)] * 2):
            time.sleep(0.15)  # tqdm redraws at most ten times a second


def test_a_terminal_shows_each_step_and_is_left_clean(monkeypatch):
    threads = threading.active_count()
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    work()
    lines = [line for line in terminal.getvalue().split("\r") if line]
    assert lines[0].startswith("Outer")
    assert any(line.startswith("Adding") and "2/2" in line for line in lines)
    assert lines[-1].isspace()
    assert threading.active_count() <= threads


def test_a_pipe_gets_nothing(capsys):
    work()
    assert capsys.readouterr() == ("", "")
