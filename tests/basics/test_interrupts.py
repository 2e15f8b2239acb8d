"""An interrupt ends a command, whatever a library makes of it."""

import contextlib
import signal
import time

import pytest

import haloscope as hs
from haloscope.cli import commands


def disguised(stop):
    swallowed(stop)
    raise TypeError("an error of the library's own")


def swallowed(stop):
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(stop)


def dropped_by_a_finaliser(stop):
    class Handle:
        def __del__(self):
            signal.raise_signal(stop)

    Handle()
    for _ in range(3000):
        time.sleep(0.01)
    pytest.fail("the command went on")


@pytest.fixture(autouse=True)
def in_the_foreground():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("library", [disguised, swallowed, dropped_by_a_finaliser])
def test_an_interrupt_is_reported_as_one(cli, monkeypatch, library, stop):
    monkeypatch.setattr(hs, "spec_text", lambda _: library(stop) or "")
    assert cli("spec", "haystac", status=130) == "haloscope: interrupted\n"


def test_a_disguised_interrupt_ends_a_watch_and_is_not_a_failed_round(cli, monkeypatch, tmp_path):
    rounds = []

    def one_round(*_):
        rounds.append(None)
        if len(rounds) > 1:
            pytest.fail("the watch went on")
        disguised(signal.SIGTERM)

    monkeypatch.setattr(commands, "update_once", one_round)
    line = ["update", "haystac", tmp_path / "in", "--out", tmp_path / "out", "--every", "0.01 s"]
    assert cli(*line, status=130) == "haloscope: interrupted\n"
