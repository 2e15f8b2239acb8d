"""Compare `update` with `run` on a simulated scan, and time it on a short and on a long one.

python benchmarks/update.py [--spectra 7000]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import attrs
import numpy as np

import haloscope as hs
from haloscope.data.concatenation import some_rows

SPEC = 'experiment = "generic"\n[detector]\nmagnetic_field = "8 T"\nvolume = "1.2 L"\n'
PIECES, HOUR = 100, 6


def deliver(run, first, stop, folder):
    hs.write_run(some_rows(run, np.arange(first, stop)), Path(folder, f"{first:06}.h5"))


def size(folder):
    return sum(path.stat().st_size for path in Path(folder).iterdir())


def agreement():
    run = hs.simulate("spec.toml", spectra=PIECES * HOUR)
    power = run.power[np.arange(len(run)), slice(None)]
    power[300:306] *= np.random.default_rng(0).normal(1, 0.02, (6, run.bins))
    run = attrs.evolve(run, power=power)
    for first in range(0, len(run), HOUR):
        deliver(run, first, first + HOUR, "pieces")
        grown = hs.update("spec.toml", "pieces", "grown", report=False)
    whole = hs.analyse("spec.toml", run)
    hs.write_result(whole, "whole", report=False)
    both = whole.grand.covered & grown.grand.covered
    low, middle, high = np.quantile(
        grown.grand.snr[both] / whole.grand.snr[both], [0.01, 0.5, 0.99]
    )
    correlation = np.corrcoef(grown.grand.excess[both], whole.grand.excess[both])[0, 1]
    print(
        f"{PIECES} pieces: SNR {middle:.4f} of run's ({low:.3f} to {high:.3f}), correlation "
        f"{correlation:.4f}, the same cuts: {grown.scan.reasons == whole.scan.reasons}, folder "
        f"{size('grown') / size('whole'):.2f} times as large"
    )


def seconds_to_add(count):
    """Return the median times of the command and of the function, after `count` spectra."""
    run, data, out = hs.simulate("spec.toml", spectra=count + 6 * HOUR), f"in{count}", f"out{count}"
    deliver(run, 0, count, data)
    hs.update("spec.toml", data, out, report=False)
    times = []
    for hour in range(6):
        deliver(run, count + hour * HOUR, count + (hour + 1) * HOUR, data)
        command = [sys.executable, "-m", "haloscope", "update", "spec.toml", data, "--out", out]
        start = time.perf_counter()
        if hour % 2:
            hs.update("spec.toml", data, out, report=False)
        else:
            subprocess.run([*command, "--no-report"], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    hs.write_result(hs.analyse("spec.toml", run), "whole", report=False)
    return np.median(np.reshape(times, (-1, 2)), axis=0), size(out) / size("whole")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spectra", type=int, default=7000)
    count = parser.parse_args().spectra
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("spec.toml").write_text(SPEC)
        (short, _), (long, larger) = seconds_to_add(30), seconds_to_add(count)
        for name, before, after in zip(("command", "function"), short, long, strict=True):
            print(f"The {name}: {before:.2f} s after 30, {after / before:.2f} × that after {count}")
        print(f"That folder is {larger:.2f} times the size of run's", flush=True)
        agreement()


if __name__ == "__main__":
    main()
