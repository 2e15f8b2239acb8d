"""Measure the limit's confidence on the simulated HAYSTAC run 1.

Axions are put into the raw data at the limit's own coupling, at random frequencies, and the whole
pipeline is run. The share whose bin is left open must reach the stated confidence.

    python benchmarks/confidence.py [--method optimal] [--runs 5]
"""

import argparse

import astropy.units as u
import numpy as np

import haloscope as hs

# One axion falls at random in the first half of each slot, so that no two share a filter window.
SLOT = 230e3


def random_frequencies(random):
    slots = np.arange(5.7e9, 5.8e9 - SLOT, SLOT)
    return (slots + random.uniform(0, SLOT / 2, len(slots))) * u.Hz


def flagged(spec, seed):
    """Return, for 95% and 90%, whether each axion of one run was flagged, and its SNR ratio."""
    quiet = hs.analyse(spec, hs.simulate(spec, seed=seed))
    random, counts = np.random.default_rng(seed), {}
    for confidence in (0.95, 0.9):
        frequency = random_frequencies(random)
        index = quiet.grand.index(frequency)
        coupling = quiet.limit.at_confidence(confidence).sensitivity[index]
        keep = np.isfinite(coupling)
        frequency, index, coupling = frequency[keep], index[keep], coupling[keep]
        axions = [
            hs.Axion(frequency=f, coupling=g) for f, g in zip(frequency, coupling, strict=True)
        ]
        loud = hs.analyse(spec, hs.simulate(spec, seed=seed, axions=axions))
        ratio = loud.grand.excess[index] / (coupling**2 * quiet.grand.snr[index])
        counts[confidence] = np.array([loud.limit.open[index], ratio])
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default="ml")
    parser.add_argument("--runs", type=int, default=5)
    arguments = parser.parse_args()
    spec = hs.load_spec("haystac", {"search.method": arguments.method})
    runs = [flagged(spec, seed) for seed in range(arguments.runs)]
    for confidence in runs[0]:
        found, ratio = np.concatenate([run[confidence] for run in runs], axis=1)
        error = np.sqrt(found.var() / len(found))
        print(
            f"{arguments.method} at {confidence:.0%}: {found.mean():.1%} ± {error:.1%} of "
            f"{len(found)} flagged; mean excess {ratio.mean():.3f} of that predicted"
        )


if __name__ == "__main__":
    main()
