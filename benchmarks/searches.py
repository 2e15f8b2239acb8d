"""Take random simulated laboratories through scan, rescan and veto, and count what goes wrong.

python benchmarks/searches.py [--count 200] [--first 0] [--workers 2] [--seeds 3,17]

It exits with status 1 if any is trusted and wrong, or if too few are trusted to the end.
"""

import argparse
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from whole_searches import Verdicts, draw_for_whole_search, whole_searches

# The chance that a correct analysis fails the whole benchmark, which is shared among the trials.
FALSE_ALARM = 0.05
# The fractions that must be trusted to the end: of all, and of those above this Q.
LEAST_TRUSTED, LEAST_AT_HIGH_Q, HIGH_Q = 0.85, 0.75, 2e5


def one(seed):
    lab, start = draw_for_whole_search(seed), time.perf_counter()
    try:
        found = whole_searches(lab, seed)
    except Exception:  # a crash fails the benchmark, but the other trials go on
        found = Verdicts(faults=[f"crashed: {traceback.format_exc(-2)}"])
    return seed, lab, found, time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", help="particular seeds, with commas between them")
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.count)
    seeds = [int(seed) for seed in given.seeds.split(",")] if given.seeds else seeds
    rows, wrong = [], 0
    with ProcessPoolExecutor(given.workers) as pool:
        for seed, lab, found, seconds in pool.map(one, seeds):
            faults = found.faults + ["too few kept"] * bool(found.chance < FALSE_ALARM / 200)
            state = "WRONG" if faults else "trusted" if found.trusted else "not trusted"
            kept = f"{found.kept} of {found.at_the_limit} kept"
            print(
                f"{seed}: {state}, {kept}, {seconds:.0f} s",
                *faults,
                *found.remarks,
                lab,
                sep="; ",
                flush=True,
            )
            rows.append((lab, found))
            wrong += bool(faults)
    trusted = [found.trusted for _, found in rows]
    high = [found.trusted for lab, found in rows if (lab.loaded_q or 0) > HIGH_Q]
    kept, tried = (sum(getattr(f, name) for _, f in rows) for name in ("kept", "at_the_limit"))
    print(f"\n{wrong} of {len(rows)} are trusted and wrong. {kept} of {tried} axions were kept.")
    print(f"{sum(trusted)} are trusted to the end, and {sum(high)} of the {len(high)} at high Q.")
    enough = sum(trusted) >= LEAST_TRUSTED * len(rows) and sum(high) >= LEAST_AT_HIGH_Q * len(high)
    return int(bool(wrong) or not enough)


if __name__ == "__main__":
    sys.exit(main())
