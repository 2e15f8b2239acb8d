"""Count the axions that are found at the stated limit, in simulated laboratories.

python benchmarks/laboratories.py [--count 300] [--first 0] [--axions 100] [--workers 2]
python benchmarks/laboratories.py --named [--undeclared] [--axions 1000]

The first form draws laboratories at random and lists the worst. It exits with status 1 if any is
trusted with significantly low coverage, or if too few are trusted.
"""

import argparse
import functools
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import haloscope as hs
from laboratory_trials import NAMED, draw, trial

# The chance that a correct analysis fails the whole benchmark, which is shared among the trials.
FALSE_ALARM = 0.05
LEAST_TRUSTED = 0.9
# A narrow scan holds few axions, so a random laboratory stops after this many runs.
MOST_RUNS = 4


class Row(NamedTuple):
    """The outcome in one laboratory, as in `laboratory_trials.Outcome`."""

    chance: float
    chance_of_candidates: float
    trusted: bool
    found: int
    tried: int
    text: str


def try_random(axions, seed):
    try:
        outcome = trial(draw(seed), axions, seed, MOST_RUNS)
    except hs.HaloscopeError as error:
        return Row(1, 1, False, 0, 0, f"{seed}: REFUSED: {draw(seed)} {error}")
    except Exception as error:  # a crash fails the benchmark, but the other trials go on
        return Row(0, 0, True, 0, 0, f"{seed}: CRASHED: {draw(seed)} {error!r}")
    chances, found = (outcome.chance, outcome.chance_of_candidates), outcome.found
    text = f"{seed}: {outcome} {' '.join(outcome.quiet.distrust)[:70]}"
    return Row(*chances, outcome.quiet.trusted, found.sum(), len(found), text)


def summarise(rows):
    """Print the totals and the worst laboratories, and return whether they pass."""
    trusted, bar = [row for row in rows if row.trusted], FALSE_ALARM / len(rows)
    found, tried = sum(row.found for row in trusted), sum(row.tried for row in trusted)
    print(f"\n{len(trusted)} of {len(rows)} are trusted, and found {found / tried:.1%} of {tried}.")
    print(f"In {sum(row.tried < 10 for row in trusted)} of those, under ten axions were counted.")
    for title, field in ("lowest coverage", "chance"), ("most candidates", "chance_of_candidates"):
        print(f"\nThe {title}, where p < {bar:.1g} is significant:")
        for row in sorted(trusted, key=lambda row: getattr(row, field))[:5]:
            print(f"  p = {getattr(row, field):.1g}, {row.text}")
    return len(trusted) >= LEAST_TRUSTED * len(rows) and min(row.chance for row in trusted) > bar


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--axions", type=int, default=100)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--named", action="store_true")
    parser.add_argument("--undeclared", action="store_true")
    arguments = parser.parse_args()
    if arguments.named:
        for name, lab in NAMED.items():
            outcome = trial(lab.but(declared=not arguments.undeclared), arguments.axions)
            print(f"{name:24}{str(outcome).partition(':')[0]}", flush=True)
        return 0
    rows, seeds = [], range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(arguments.workers) as pool:
        for row in pool.map(functools.partial(try_random, arguments.axions), seeds):
            print(f"p = {row.chance:.1g}, {row.chance_of_candidates:.1g}; {row.text}", flush=True)
            rows.append(row)
    return 0 if summarise(rows) else 1


if __name__ == "__main__":
    sys.exit(main())
