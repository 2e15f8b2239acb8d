"""Time an update that adds six spectra to a simulated HAYSTAC run 1, beside `run`.

python benchmarks/update.py [--spectra N]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

ROUNDS, HOUR = 3, 6
# Run in a process of its own, so that this one's memory is not counted in the commands'.
SIMULATE = """
import sys, haloscope as hs
name, seed, spectra = sys.argv[1:]
hs.write_run(hs.simulate("haystac", seed=int(seed), spectra=int(spectra) or None), name)
"""


def timed(*arguments):
    """Return a command's seconds and its peak memory in MB."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL) as job:
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1e3


def megabytes(folder):
    return sum(path.stat().st_size for path in Path(folder).rglob("*")) / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spectra", type=int, default=0, help="default: those of run 1")
    spectra = parser.parse_args().spectra
    run, update = (
        ("-m", "haloscope", name, "haystac", "data", "--out", name, "--no-report")
        for name in ("run", "update")
    )
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("data").mkdir()
        timed("-c", SIMULATE, "data/0.h5", 0, spectra)
        first = timed(*update)
        pairs = []
        for hour in range(1, ROUNDS + 1):
            timed("-c", SIMULATE, f"data/{hour}.h5", hour, HOUR)
            pairs.append((timed(*run), timed(*update)))
        seconds = statistics.median(whole[0] for whole, _ in pairs)
        ratio = statistics.median(grown[0] / whole[0] for whole, grown in pairs)
        print(f"run: {seconds:.1f} s, in {max(whole[1] for whole, _ in pairs):.0f} MB")
        print(f"The first update: {first[0] / seconds:.2f} times as long, in {first[1]:.0f} MB")
        peak = max(grown[1] for _, grown in pairs)
        print(f"An update that adds {HOUR} spectra: {ratio:.2f} times as long, in {peak:.0f} MB")
        print(f"An update with nothing new: {timed(*update)[0] / seconds:.2f} times as long")
        store = megabytes("update/haloscope-store")
        print(f"The store: {store:.0f} MB, {store / megabytes('data'):.2f} times the data")


if __name__ == "__main__":
    main()
