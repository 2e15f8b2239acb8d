"""Measure the limit's confidence on instruments that the tests simulate from voltages.

python benchmarks/instruments.py [--axions 1000] [--apart 1] [--undeclared] [--method ml] [CASE…]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

import haloscope as hs

# A threshold at which noise gives enough candidates to count.
LOW = 3.0


def main():
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
    import instruments

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help="words in the names of the cases to run")
    parser.add_argument("--axions", type=int, default=1000)
    parser.add_argument("--apart", type=float, default=1, help="spread the axions out")
    parser.add_argument("--undeclared", action="store_true")
    parser.add_argument("--method", default="ml")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in instruments.CASES:
        if not any(words in name for words in arguments.cases or [""]):
            continue
        found, quiet = instruments.try_case(
            name,
            arguments.axions,
            apart=arguments.apart,
            declared=not arguments.undeclared,
            search__method=arguments.method,
        )
        counts = [hs.diagnostics.candidates_against_threshold(r, np.array([LOW])) for r in quiet]
        print(
            f"{name:32} found {found.mean():.1%} ± {found.std() / len(found) ** 0.5:.1%}; "
            f"past {LOW:g}σ {sum(c.observed[0] for c in counts)} "
            f"for {sum(c.expected[0] for c in counts):.0f}; "
            f"widened {np.mean([r.grand.widening for r in quiet]):.3f}; "
            f"trusted {sum(r.trusted for r in quiet)} of {len(quiet)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
