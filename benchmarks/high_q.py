"""The SNR that `generic` keeps with a high-Q cavity, measured by injection, and the time it takes.

python benchmarks/high_q.py [--spectra 1500] [--delay 50]

Each simulated laboratory has a reflection through a cable, with this round trip in ns, and errors
in its log. The SNR is compared with that of a matched filter that knows the baseline and the true
T(ν). The other column is for the same spectra with the trend switched off, so that each is fitted
alone.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import haloscope as hs
from laboratory_trials import NAMED, kept_snr

ALONE = {"shared_baselines.cavity-trend.enabled": False, "shared_baselines.drift.enabled": False}
GEOMETRIES = {5e4: (1000.0, 1536), 2.5e5: (500.0, 1024), 1e6: (250.0, 1024)}


def seconds(spec, run):
    start = time.perf_counter()
    hs.analyse(spec, run)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spectra", type=int, default=1500)
    parser.add_argument("--delay", type=float, default=50)
    arguments = parser.parse_args()
    for q, (width, bins) in GEOMETRIES.items():
        lab = NAMED["high Q"].but(loaded_q=q, bin_width=width, bins=bins, spectra=arguments.spectra)
        lab = lab.but(cable_period=1e9 / arguments.delay / lab.linewidth)
        run, specs = lab.record(np.random.default_rng(0)), (lab.spec(), lab.spec(**ALONE))
        new, old = np.min([[seconds(spec, run) for spec in specs] for _ in range(2)], axis=0)
        (kept, recovered), (alone, _) = kept_snr(lab), kept_snr(lab, **ALONE)
        print(
            f"Q_L = {q:.2g}: {kept:.3f} of a matched filter's SNR, which is {recovered:.3f} of "
            f"that predicted; {alone:.3f} with each spectrum alone; {new / old:.2f} times the time",
            flush=True,
        )


if __name__ == "__main__":
    main()
