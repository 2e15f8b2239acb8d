"""Time the path from samples to spectra, beside scipy's welch and a bare FFT.

All three use a Hann window with no overlap, and every core. Ours starts from the file, in the page
cache, and welch from the samples in memory. The bare FFT does nothing else, in whichever size of
batch is quickest. It is timed twice: reading and converting the same file, and from float32 that is
in memory already. The least of several times counts.

    python benchmarks/samples.py [--gigabytes 1] [--large 10]
"""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy import fft, signal

import haloscope as hs
from speed import command

CORES = hs.Executor().workers
SPEC = """
experiment = "generic"
detector = {{magnetic_field = "9 T", volume = "1 L"}}
spectrometer = {{name = "fft", window = "hann"}}
reader = {{name = "samples", format = "{}", sample_rate = "2 MHz", segment = {}}}
"""
# welch needs many times its input in memory, so it is given pieces of this many samples.
PIECE = 2**24


def least(function, repeats=3):
    def once():
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def write(folder, form, gigabytes):
    """Write noise, in blocks that repeat, and its table."""
    block = 1000 * np.random.default_rng(0).standard_normal(2**24, np.float32)
    block = block.astype("<i2") if form == "int16" else block
    with (folder / "v.bin").open("wb") as file:
        for _ in range(round(gigabytes * 2**30 / block.nbytes)):
            block.tofile(file)
    (folder / "table.csv").write_text("file,local_oscillator [GHz]\nv.bin,5\n")


def welch(samples, segment):
    options = {"nperseg": segment, "noverlap": 0, "detrend": False}
    with fft.set_workers(CORES):
        for piece in samples.reshape(-1, PIECE):
            signal.welch(piece, return_onesided=piece.dtype.kind != "c", **options)


def bare(source, count, segment):
    """Return the time to transform `count` samples, which `source(first, size)` gives."""

    def transform(first, size):
        rows = source(first, size).reshape(-1, segment)
        (fft.fft if rows.dtype.kind == "c" else fft.rfft)(rows)

    def run(size):
        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(lambda first: transform(first, size), range(0, count, size)))

    sizes = [n * segment for n in (1, 4, 16, 64) if n * segment <= PIECE]
    return min(least(lambda size=size: run(size), 2) for size in sizes)


def compare(folder, form, segment):
    (spec := folder / "spec.toml").write_text(SPEC.format(form, segment))
    ours = least(lambda: hs.read_run(spec, folder / "table.csv"))
    samples = np.fromfile(folder / "v.bin", form)
    theirs = least(lambda: welch(samples, segment), 1)
    kind, count = np.result_type(samples, np.float32), len(samples)
    samples = samples.astype(kind, copy=False)

    def from_file(first, size):
        offset = first * np.dtype(form).itemsize
        return np.fromfile(folder / "v.bin", form, size, offset=offset).astype(kind, copy=False)

    read = bare(from_file, count, segment)
    held = bare(lambda first, size: samples[first : first + size], count, segment)
    print(
        f"{form:10}2^{segment.bit_length() - 1}  {ours:5.2f} s, {count / ours / 1e6:4.0f} MS/s; "
        f"{theirs / ours:4.1f} × welch's speed; {ours / read:4.2f} × the bare FFT's time from the "
        f"file, {ours / held:4.2f} × from memory",
        flush=True,
    )


def memory(folder, form, gigabytes):
    for segment in (2**14, 2**20):
        (spec := folder / "spec.toml").write_text(SPEC.format(form, segment))
        taken, peak = command("import", spec, folder / "table.csv", "--out", folder / "run.h5")
        print(f"import of {gigabytes:g} GB, {form}, {segment}: {taken:.1f} s, {peak:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=1)
    parser.add_argument("--large", type=float, default=10, help="0 skips it")
    arguments = parser.parse_args()
    print(f"{CORES} cores. Targets: 5 × welch, 1.5 × the bare FFT, 400 MB")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for form in ("int16", "complex64"):
            write(folder, form, arguments.gigabytes)
            for segment in (2**14, 2**20):
                compare(folder, form, segment)
            memory(folder, form, arguments.gigabytes)
        if arguments.large:
            write(folder, "int16", arguments.large)
            memory(folder, "int16", arguments.large)


if __name__ == "__main__":
    main()
