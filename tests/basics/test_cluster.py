"""A real Dask scheduler and worker processes on loopback, and runs that are cut short."""

import json
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import bench
import haloscope as hs

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "run.h5"
    hs.write_run(hs.simulate("haystac", spectra=300), path)
    return path


@pytest.fixture(scope="module")
def local(file):
    return hs.analyse("haystac", file, executor=hs.Executor(batch_size=5))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Yield the address of a scheduler, and its two worker processes."""
    folder = tmp_path_factory.mktemp("dask")
    common = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", str(folder / "at.json")]
    common += ["--dashboard-address", "127.0.0.1:0"]

    def start(*arguments):
        line = [sys.executable, "-m", "dask", *arguments, *common]
        return subprocess.Popen(line, cwd=folder, stderr=subprocess.DEVNULL)

    processes = [start("scheduler", "--port", "0")]
    processes += [start("worker", "--no-nanny", "--nthreads", "1") for _ in range(2)]
    try:
        with distributed.Client(scheduler_file=str(folder / "at.json"), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_same_result(cli, cluster, file, local, tmp_path):
    cli("run", "haystac", file, "--out", tmp_path, "--scheduler", cluster[0], "--no-report")
    np.testing.assert_allclose(hs.read_result(tmp_path).grand.excess, local.grand.excess, atol=2e-3)


def test_a_cluster_makes_the_same_spectra_from_samples(cluster, tmp_path):
    for seed in range(3):
        volts = np.random.default_rng(seed).normal(0, 300, 10**5)
        volts[5000:5100] *= 10
        volts.astype("<i2").tofile(tmp_path / f"{seed}.bin")
    (tmp_path / "t.csv").write_text("file,local_oscillator [GHz]\n0.bin,5\n1.bin,5\n2.bin,5\n")
    reader = {"name": "samples", "format": "int16", "sample_rate": "1 MHz", "segment": 256}
    spec = bench.spec(reader=reader)
    far = hs.read_run(spec, tmp_path / "t.csv", executor=hs.Executor(scheduler=cluster[0]))
    np.testing.assert_array_equal(far.power, hs.read_run(spec, tmp_path / "t.csv").power)
    assert far.log["burst_segments"].value.tolist() == [1, 1, 1]


def test_a_worker_killed_mid_run_changes_nothing(cluster, file, local):
    address, workers = cluster

    def kill_one(label, done, total):
        if label == "Combining" and done == 10:
            workers[0].kill()

    executor = hs.Executor(scheduler=address, batch_size=5, progress=kill_one)
    result = hs.analyse("haystac", file, executor=executor)
    assert workers[0].wait(timeout=10) == -signal.SIGKILL
    np.testing.assert_allclose(result.grand.excess, local.grand.excess, atol=1e-6)


def test_an_unreachable_scheduler_is_a_clear_error(cli, file, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        out = tmp_path / "out"
        message = cli("run", "haystac", file, "--out", out, "--scheduler", address, status=2)
    assert f"scheduler {address}: cannot be reached" in message
    assert not out.exists()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_run_stopped_while_writing_leaves_the_earlier_result_whole(file, local, tmp_path, stop):
    out = tmp_path / "out"
    hs.write_result(local, out, report=False)
    before = {path: path.read_bytes() for path in out.iterdir()}
    line = [sys.executable, "-m", "haloscope", "run", "haystac", file, "--out", out]
    with subprocess.Popen(
        [*line, "--set", "search.confidence=0.9"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not list(out.glob(".haloscope-*/new/result.h5")):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate()[1]
    assert {path: path.read_bytes() for path in out.iterdir() if path.is_file()} == before
    assert json.loads((out / "summary.json").read_text())["confidence"] == 0.95
    assert stop == signal.SIGKILL or set(out.iterdir()) == set(before)
