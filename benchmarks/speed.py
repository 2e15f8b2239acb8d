"""Measure speed and memory on the simulated HAYSTAC run 1, against a plain loop.

The baseline calls scipy.signal.savgol_filter(x, 1001, 4) on each spectrum, and sums. It and the
analysis take the same array in memory; the whole process starts from the run file. The three take
turns, and the median time of each counts.

    python benchmarks/speed.py [--repeats 3] [--skip-large] [--earlier PYTHON]

The large run needs 5 GB in the temporary folder. It runs on Linux and macOS.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import attrs
import h5py
import numpy as np
import tomli_w
from scipy.signal import savgol_filter

import haloscope as hs

# A small process starts each command, because a child's peak memory includes its parent's.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024))
"""

DETECTOR = {
    "detector": {"magnetic_field": "8 T", "volume": "1 L"},
    "power": {"name": "cavity", "loaded_q": 12000, "coupling": 2, "form_factor": 0.5},
    "noise": {"name": "logged", "system_temperature": "1 K"},
}


def command(*arguments, python=sys.executable):
    """Return the seconds and the peak megabytes of one haloscope command."""
    line = [sys.executable, "-c", LAUNCHER, python, "-m", "haloscope", *map(str, arguments)]
    return np.array(subprocess.check_output(line).split(), float)


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def baseline(power):
    total = np.zeros(power.shape[1])
    for spectrum in power:
        total += savgol_filter(spectrum, 1001, 4)
    return total


def text_spectra(folder, repeats):
    """Return the time to read and analyse 400 text spectra, over that of one loadtxt pass."""
    spec = hs.load_spec("generic", DETECTOR)
    random, rows = np.random.default_rng(0), ["file,cavity_frequency [Hz],integration_time [s]"]
    for i in range(400):
        cavity = 4.2e9 + 5e4 * i
        columns = [cavity + 100 * np.arange(-8192, 8192), 1 + random.standard_normal(16384) / 300]
        np.savetxt(folder / f"{i}.txt", np.column_stack(columns), ("%.1f", "%.8e"))
        rows.append(f"{i}.txt,{cavity},900")
    (folder / "table.csv").write_text("\n".join(rows))
    times = [
        (
            seconds(hs.analyse, spec, folder / "table.csv"),
            seconds(lambda: [np.loadtxt(path) for path in folder.glob("*.txt")]),
        )
        for _ in range(repeats)
    ]
    return np.median(times, axis=0)


def large_arrays(folder):
    """Yield the time and memory of a lab's own HDF5 file, at two sizes."""
    reader = {"name": "arrays", "power": "psd", "frequency": "if [Hz]", "sideband": "upper"}
    reader["columns"] = {"local_oscillator": "lo [Hz]", "cavity_frequency": "cavity [Hz]"}
    table = {
        "experiment": "generic",
        "reader": reader,
        "log": {"constants": {"integration_time": "900 s"}},
    }
    (folder / "spec.toml").write_text(tomli_w.dumps(table | DETECTOR))
    random = np.random.default_rng(0)
    for count in (5000, 20000):
        with h5py.File(folder / "lab.h5", "w") as file:
            file["if"], file["lo"] = 100.0 * np.arange(16384), 4.2e9 + 5e3 * np.arange(count)
            file["cavity"] = file["lo"][:] + 8.192e5
            power = file.create_dataset("psd", (count, 16384), "f4")
            for first in range(0, count, 1000):
                power[first : first + 1000] = 1 + random.standard_normal((1000, 16384), "f4") / 300
        line = (
            "run",
            folder / "spec.toml",
            folder / "lab.h5",
            "--out",
            folder / "lab",
            "--no-report",
        )
        yield f"{count} arrays of 16384", "{:.1f} s, {:.0f} MB".format(*command(*line)), "700 MB"


def measure(folder, repeats, large, earlier):
    """Yield each row of the table: what was measured, its figure and its target."""
    spec, file, out = hs.load_spec("haystac"), folder / "run.h5", folder / "out"
    # An earlier release cannot read a later one's files, so it writes this one.
    command("simulate", "haystac", "--out", file, python=earlier or sys.executable)
    run = hs.read_run(spec, file)
    power = run.power[np.arange(len(run)), slice(0, run.bins)]
    run = attrs.evolve(run, power=power, origin=attrs.evolve(run.origin, files=()))
    options = ("--out", out, "--no-report")
    loop, analysis, whole = [], [], []
    for _ in range(repeats):
        loop.append(seconds(baseline, power))
        for _ in range(3):
            analysis.append(seconds(hs.analyse, spec, run))
            whole.append(command("run", "haystac", file, *options))
    loop, analysis, whole = np.median(loop), np.median(analysis), np.array(whole)
    usual = np.median(whole[:, 0])
    yield "baseline", f"{loop:.1f} s", ""
    yield "analysis", f"{analysis:.2f} s, {loop / analysis:.1f} × the baseline's speed", "30 ×"
    yield "whole process", f"{usual:.2f} s, {loop / usual:.1f} × the baseline's speed", "10 ×"
    yield "peak memory", f"{whole[:, 1].max():.0f} MB", "500 MB"
    yield "--help", f"{min(command('--help')[0] for _ in range(5)):.2f} s", "0.3 s"

    result = hs.read_result(out)
    for method in ("ml", "optimal"):
        taken = min(seconds(hs.search_again, out, {"search.method": method}) for _ in range(3))
        yield f"search again, {method}", f"{taken:.2f} s", "about 1 s"
    pythons, line = (
        [sys.executable, *filter(None, [earlier])],
        ("run", "haystac", file, "--out", out),
    )
    times = np.median([[command(*line, python=p)[0] for p in pythons] for _ in range(5)], axis=0)
    yield "with its report", f"{times[0]:.2f} s", ""
    if earlier:
        pairs = [[command(*line, "--no-report", python=p)[0] for p in pythons] for _ in range(9)]
        ratio = np.median(np.divide(*np.transpose(pairs)))
        yield (
            "over the earlier release",
            f"{ratio:.2f}; with the report {times[0] / times[1]:.2f}",
            "",
        )
    ours, parsing = text_spectra(folder, repeats)
    yield "400 text spectra", f"{ours:.2f} s, {ours / parsing:.2f} × one loadtxt pass", "1.2 ×"
    if large:
        del run, power
        command("simulate", "haystac", "--spectra", 10 * len(result.scan.used), "--out", file)
        taken, memory = np.min([command("run", "haystac", file, *options) for _ in range(2)], 0)
        yield "ten times the spectra", f"{taken:.1f} s, {taken / usual:.1f} × the time", "12 ×"
        yield "its peak memory", f"{memory:.0f} MB", "1000 MB"
        yield from large_arrays(folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--skip-large", action="store_true")
    parser.add_argument("--earlier", metavar="PYTHON", help="one that has another release")
    arguments = parser.parse_args()
    print(f"{hs.Executor().workers} cores\n{'':24}{'measured':44}target")
    with tempfile.TemporaryDirectory() as folder:
        for row in measure(
            Path(folder), arguments.repeats, not arguments.skip_large, arguments.earlier
        ):
            print("{:24}{:44}{}".format(*row), flush=True)


if __name__ == "__main__":
    main()
