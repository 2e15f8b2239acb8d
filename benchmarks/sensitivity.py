"""Measure, by injection, the signal power that `optimal` needs beside `ml`.

Both search the simulated HAYSTAC run 1, whose baselines drift with a knee of 1/2000, at thresholds
that give the same expected number of false candidates. The same axions are put into the raw data
at two strengths, and the power at which each search finds 95% of them is interpolated.

    python benchmarks/sensitivity.py [--runs 5]
"""

import argparse
from statistics import NormalDist

import astropy.units as u
import numpy as np

import haloscope as hs
from confidence import random_frequencies

# The injected power, over that of the paper's limit.
POWERS = np.array([0.85, 1.0])


def both_searches(run):
    """Return the paper's search of a run, and the optimal one with as many false candidates."""
    optimal = hs.analyse(hs.load_spec("haystac", {"search.method": "optimal"}), run)
    paper = hs.search_again(optimal, {"search.method": "ml"})
    wanted = {"search.false_candidates": paper.candidates.expected}
    return paper, hs.search_again(optimal, wanted)


def margins(seed):
    """Return each axion's highest excess less the threshold, by power and then by search."""
    quiet = both_searches(hs.simulate("haystac", seed=seed))
    for name, result in zip(("ml", "optimal"), quiet, strict=True):
        found, grand = result.candidates, result.grand
        print(
            f"seed {seed}, {name}: threshold {found.threshold:.3f}, {len(found)} false candidates "
            f"({found.expected:.1f} expected), spread {grand.spread:.3f}, knee {grand.knee:.2g}"
        )
    frequency = random_frequencies(np.random.default_rng(seed))
    limit = quiet[0].limit.sensitivity[quiet[0].grand.index(frequency)]
    frequency, limit = frequency[np.isfinite(limit)], limit[np.isfinite(limit)]
    rows = []
    for power in POWERS:
        couplings = zip(frequency, limit * np.sqrt(power), strict=True)
        axions = [hs.Axion(frequency=f, coupling=g) for f, g in couplings]
        loud = both_searches(hs.simulate("haystac", seed=seed, axions=axions))
        near = frequency[:, None] + np.linspace(-2, 2, 41) * u.kHz
        rows.append([r.grand.excess[r.grand.index(near)].max(1) - r.limit.threshold for r in loud])
    return np.array(rows)


def power_needed(margin):
    """Return, for each search, the power at which the margin is positive for 95% of the axions."""
    spare = margin.mean(axis=-1) - NormalDist().inv_cdf(0.95) * margin.std(axis=-1)
    return POWERS[0] - spare[0] * np.diff(POWERS) / (spare[1] - spare[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=5)
    margin = np.concatenate([margins(seed) for seed in range(parser.parse_args().runs)], axis=-1)
    count, random = margin.shape[-1], np.random.default_rng(0)
    for power, (paper, optimal) in zip(POWERS, (margin > 0).mean(axis=-1), strict=True):
        print(f"at {power:g} of the limit's power, ml finds {paper:.1%}, optimal {optimal:.1%}")
    paper, optimal = power_needed(margin)
    picks = random.integers(count, size=(200, count))
    error = np.std([np.divide(*power_needed(margin[..., pick])[::-1]) for pick in picks])
    print(
        f"{count} axions: optimal needs {optimal / paper:.3f} ± {error:.3f} of the power, "
        f"a scan {(paper / optimal) ** 2:.2f} times faster"
    )


if __name__ == "__main__":
    main()
