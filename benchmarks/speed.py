"""Measure speed and memory on the simulated HAYSTAC run 1, against a plain loop.

The baseline calls scipy.signal.savgol_filter(x, 1001, 4) on each spectrum, and sums. It and the
analysis take the same array in memory; the whole process starts from the run file. The three take
turns, and the median time of each counts.

    python benchmarks/speed.py [--repeats 3] [--skip-large]

The large run needs 5 GB in the temporary folder. It runs on Linux and macOS.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import attrs
import numpy as np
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


def command(*arguments):
    """Return the seconds and the peak megabytes of one haloscope command."""
    line = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "haloscope", *map(str, arguments)]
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


def measure(folder, repeats, large):
    """Yield each row of the table: what was measured, its figure and its target."""
    spec, file, out = hs.load_spec("haystac"), folder / "run.h5", folder / "out"
    command("simulate", "haystac", "--out", file)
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
    yield "analysis", f"{analysis:.2f} s, {loop / analysis:.1f} × the baseline's speed", "25 ×"
    yield "whole process", f"{usual:.2f} s, {loop / usual:.1f} × the baseline's speed", "10 ×"
    yield "peak memory", f"{whole[:, 1].max():.0f} MB", "500 MB"
    yield "--help", f"{min(command('--help')[0] for _ in range(5)):.2f} s", "0.3 s"

    result = hs.read_result(out)
    for method in ("ml", "optimal"):
        taken = min(seconds(hs.search_again, out, {"search.method": method}) for _ in range(3))
        yield f"search again, {method}", f"{taken:.2f} s", "about 1 s"
    reported, plain = (
        min(seconds(lambda r=report: hs.write_result(result, out, report=r)) for _ in range(2))
        for report in (True, False)
    )
    yield "report", f"{reported - plain:.1f} s", "10 s"
    if large:
        del run, power
        command("simulate", "haystac", "--spectra", 10 * len(result.scan.used), "--out", file)
        taken, memory = np.min([command("run", "haystac", file, *options) for _ in range(2)], 0)
        yield "ten times the spectra", f"{taken:.1f} s, {taken / usual:.1f} × the time", "12 ×"
        yield "its peak memory", f"{memory:.0f} MB", "1000 MB"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--skip-large", action="store_true")
    arguments = parser.parse_args()
    print(f"{hs.Executor().workers} cores\n{'':24}{'measured':44}target")
    with tempfile.TemporaryDirectory() as folder:
        for row in measure(Path(folder), arguments.repeats, not arguments.skip_large):
            print("{:24}{:44}{}".format(*row), flush=True)


if __name__ == "__main__":
    main()
