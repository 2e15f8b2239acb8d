import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import bench
import haloscope as hs
from haloscope.basics.parallel.processes import in_processes

TWO, THREE = hs.Executor(workers=2), hs.Executor(workers=3)


@pytest.fixture
def only_thread(monkeypatch):
    """Hide the idle threads of the test runner, which would rightly prevent a fork."""
    monkeypatch.setattr(threading, "active_count", lambda: 1)


def test_the_results_come_in_order_from_several_processes(only_thread):
    found = in_processes(THREE, [lambda i=i: (i, os.getpid()) for i in range(7)])
    assert [i for i, _ in found] == list(range(7))
    assert len({pid for _, pid in found}) == (3 if sys.platform == "linux" else 1)


def test_an_error_in_a_copy_is_raised_and_a_lost_copy_costs_nothing(only_thread):
    with pytest.raises(ZeroDivisionError):
        in_processes(TWO, [lambda: 1, lambda: 1 / 0])
    own = os.getpid()
    jobs = [lambda: 1, lambda: 2 if os.getpid() == own else os._exit(1)]
    assert in_processes(TWO, jobs) == [1, 2]


def test_more_jobs_than_tickets(only_thread):
    assert in_processes(THREE, [lambda i=i: i for i in range(5000)]) == list(range(5000))


def refuse(*_):
    raise AssertionError("a thread or a process was started")


@pytest.mark.slow
def test_two_threads_can_each_write_a_report(tmp_path, monkeypatch):
    """A fork here could copy a lock that the other thread holds, and hang."""
    result = hs.analyse(bench.spec(), bench.make_run(spectra=4, bins=2000))
    monkeypatch.setattr(os, "fork", refuse)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: hs.write_result(result, tmp_path / name, executor=TWO), "ab"))
    first, second = ((tmp_path / name / "report.html").read_bytes() for name in "ab")
    assert first == second


@pytest.mark.slow
def test_one_worker_starts_no_thread_and_no_process(cli, tmp_path, monkeypatch, only_thread):
    monkeypatch.setattr(os, "fork", refuse)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    run, one = tmp_path / "run.h5", ("--workers", 1)
    cli("simulate", "haystac", "--spectra", 30, "--out", run, *one)
    cli("run", "haystac", run, "--out", tmp_path / "first", *one)
    cli("search", tmp_path / "first", "--out", tmp_path / "second", "--no-report", *one)
    with pytest.raises(AssertionError, match="was started"):
        cli("run", "haystac", run, "--out", tmp_path / "two", "--workers", 2)
