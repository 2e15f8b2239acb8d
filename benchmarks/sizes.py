"""Measure the reading of long side logs, long lists of files and very long spectra.

    python benchmarks/sizes.py

All data are simulated. It needs 1 GB in the temporary folder, and runs on Linux and macOS.
"""

import tempfile
from pathlib import Path

import numpy as np
import tomli_w

import haloscope as hs
from speed import DETECTOR, command, seconds

START = 1.7e9
RANDOM = np.random.default_rng(0)


def write_spec(folder, **tables):
    (folder / "spec.toml").write_text(tomli_w.dumps({"experiment": "generic"} | DETECTOR | tables))
    return folder / "spec.toml"


def write_spectra(folder, count, bins=64):
    rows = ["file,time,cavity_frequency [Hz],integration_time [s]"]
    for i in range(count):
        cavity = 4.2e9 + 1e3 * i
        power = 1 + RANDOM.standard_normal(bins) / 300
        np.save(folder / f"{i}.npy", np.c_[cavity + 100 * (np.arange(bins) - bins // 2), power])
        rows.append(f"{i}.npy,{START + 900 * i},{cavity},900")
    (folder / "table.csv").write_text("\n".join(rows))
    return folder / "table.csv"


def write_log(path, days, dated):
    """Write a log with a row each second."""
    with path.open("w") as file:
        print("time,magnetic_field [T],still [K]", file=file)
        ends = [
            f",{a:.5f},{b:.5f}\n" for a, b in RANDOM.normal([8, 0.7], 1e-3, (86400, 2)).tolist()
        ]
        for day in range(days):
            times = int(START) + 86400 * day + np.arange(86400)
            texts = times.astype("M8[s]").astype(str) + "Z" if dated else times.astype(str)
            file.writelines(map(str.__add__, texts.tolist(), ends))


def long_logs(folder):
    log, table = folder / "log.csv", write_spectra(folder, 3)
    spec = write_spec(folder, log={"files": ["log.csv"]})
    for dated in False, True:
        write_log(log, 18, dated)
        kinds = ["S20" if dated else float, float, float]
        dtype = list(zip("abc", kinds, strict=True))
        pairs = [
            (seconds(hs.read_run, spec, table), seconds(np.loadtxt, log, dtype, None, ",", None, 1))
            for _ in range(3)
        ]
        ours, plain = np.median(pairs, axis=0)
        clock = "ISO 8601" if dated else "Unix time"
        yield f"18 days at 1 Hz, {clock}", f"{ours:.1f} s, {ours / plain:.1f} × one loadtxt pass"
    write_log(log, 180, dated=True)
    taken = command("import", spec, table, "--out", folder / "run.h5")
    yield "180 days at 1 Hz, ISO 8601", "{:.0f} s, {:.0f} MB".format(*taken)
    log.unlink()


def many_files(folder):
    spec = write_spec(folder)
    few, many = (
        min(seconds(hs.read_run, spec, table) for table in [write_spectra(folder, count)] * 2)
        for count in (2000, 20000)
    )
    yield "20000 listed files", f"{many:.1f} s, {many / few:.1f} × the time of 2000"


def long_spectrum(folder):
    power = 1 + RANDOM.standard_normal(2**25, "f4") / 300
    np.savez(folder / "dish.npz", power=power, start=1e10, stop=1e10 + 100 * 2**25)
    edges = {"start_frequency": "start [Hz]", "stop_frequency": "stop [Hz]"}
    spec = write_spec(
        folder,
        reader={"name": "arrays", "power": "power", "columns": edges},
        power={"name": "boost", "area": "1 m2"},
        log={"constants": {"integration_time": "900 s"}},
    )
    taken = command("run", spec, folder / "dish.npz", "--out", folder / "out", "--no-report")
    yield "one spectrum of 2^25 bins", "{:.0f} s, {:.0f} MB".format(*taken)


def main():
    for measure in long_logs, many_files, long_spectrum:
        with tempfile.TemporaryDirectory() as folder:
            for row in measure(Path(folder)):
                print("{:30}{}".format(*row), flush=True)


if __name__ == "__main__":
    main()
