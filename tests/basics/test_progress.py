"""Long work shows its progress to somebody who is watching, and to nobody else."""

import io
import sys
import threading

import numpy as np
import pytest

import haloscope as hs
from haloscope.basics import progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.halfway = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "1/2" in text:
            self.halfway.set()
        return super().write(text)


def work(wait):
    with progress.working("Outer"):
        for _ in hs.Executor().map("Adding", np.add, 1, [np.zeros(1)] * 2):
            wait()


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress, "_REDRAW", 0.001)


def test_a_terminal_shows_the_innermost_step_and_is_left_clean(monkeypatch, impatient):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    work(lambda: terminal.halfway.wait(30))
    lines = [line for line in terminal.getvalue().split("\r") if line]
    assert any(line.startswith("Adding [##########          ] 1/2") for line in lines)
    assert lines[-1].isspace()


def test_a_pipe_gets_nothing(capsys, impatient):
    work(lambda: threading.Event().wait(0.02))
    assert capsys.readouterr() == ("", "")
