"""Measure how often each veto keeps a simulated axion, and rejects simulated interference.

The veto's data take as long as the first scan.

    python benchmarks/vetoes.py [--trials 100]
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

import haloscope as hs

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from vetoes import KINDS, persistent, veto_data


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=100)
    outcomes = {(kind, source): Counter() for kind in KINDS for source in ("axion", "interference")}
    heights = []
    for trial in range(parser.parse_args().trials):
        result = persistent(100 * trial)
        heights.append(result.candidates.excess.max())
        for seed, ((kind, source), counts) in enumerate(outcomes.items(), 100 * trial + 2):
            verdicts = hs.veto(result, **veto_data(source, kind, seed)).verdicts
            counts[verdicts[result.candidates.excess.argmax()].veto.outcome] += 1
    print(f"The line's mean excess is {sum(heights) / len(heights):.1f}σ.")
    for (kind, source), counts in outcomes.items():
        print(f"{kind:10}{source:14}{dict(counts)}")


if __name__ == "__main__":
    main()
