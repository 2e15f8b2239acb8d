"""Count how often clean simulated data stay trusted, and how far their limit is widened.

python benchmarks/trust.py [--seeds 100]
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import haloscope as hs

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import bench


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=100)
    seeds = range(parser.parse_args().seeds)
    for spectra in (12, 1000):
        for axions in ((), [(5.7500123e9, 9)]):
            runs = (bench.make_run(spectra=spectra, axions=axions, seed=seed) for seed in seeds)
            results = (hs.analyse(bench.spec(), run) for run in runs)
            trusted, widening, height = np.array(
                [(r.trusted, max(r.grand.widening, 1), r.grand.excess.max()) for r in results]
            ).T
            print(
                f"{spectra:5} spectra, highest excess {height.mean():4.1f}σ: {trusted.sum():.0f} "
                "of "
                f"{len(seeds)} trusted; limit {np.sqrt(widening).mean() - 1:.2%} weaker on average",
                flush=True,
            )


if __name__ == "__main__":
    main()
