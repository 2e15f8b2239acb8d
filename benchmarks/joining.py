"""Time `join_results` on more and more simulated scans, to show how its cost grows.

python benchmarks/joining.py
"""

import astropy.units as u
import numpy as np

import haloscope as hs
from speed import DETECTOR, seconds

SPECTRA, COUNTS = 20, (6, 60, 180)


def night(number, advance):
    """Return the result of one night, which begins `advance` Hz above the night before."""
    random, offsets = np.random.default_rng(number), 100.0 * np.arange(-4096, 4096)
    cavity = 4.2e9 + number * advance + 5e4 * np.arange(SPECTRA)
    power = 1 + random.standard_normal((SPECTRA, len(offsets))) / 300
    log = {"cavity_frequency": cavity * u.Hz, "integration_time": 900 * u.s}
    run = hs.Run.from_arrays((cavity[:, None] + offsets) * u.Hz, power, log)
    return hs.analyse(hs.load_spec("generic", DETECTOR), run)


def main():
    for name, advance in ("one range", 0), ("ranges in a row", 5e4 * SPECTRA):
        nights = [night(number, advance) for number in range(max(COUNTS))]
        times = [min(seconds(hs.join_results, nights[:n]) for _ in range(2)) for n in COUNTS]
        for count, taken in zip(COUNTS, times, strict=True):
            each = taken / count / (times[0] / COUNTS[0])
            print(f"{count:4} scans of {name}: {taken:.2f} s, {each:.2f} × the first's time a scan")


if __name__ == "__main__":
    main()
