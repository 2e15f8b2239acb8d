"""Whole searches whose numbers are stored, so that no change to them goes unnoticed.

Running this file stores them anew. Do that only for a change that is meant to move them, and say in
its commit why.
"""

import json
import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import haloscope as hs
import vetoes
from laboratory import Laboratory
from laboratory_trials import NAMED

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "fixtures" / "reference-results.json"
MEASURED = Path(os.environ.get("HALOSCOPE_TEST_DATA", ROOT.parent / "shared" / "data"))


def laboratory(lab, **settings):
    return hs.analyse(lab.spec(**settings), lab.record(np.random.default_rng(0)))


def rescanned():
    axion = hs.Axion.parse("5.75 GHz:4", hs.load_spec("haystac"))
    result = hs.analyse("haystac", hs.simulate("haystac", spectra=60, axions=[axion]))
    rescan = hs.simulate("haystac", seed=1, axions=[axion], plan=hs.plan_rescan(result))
    return hs.analyse_rescan(result, rescan)


SEARCHES = {
    "quax": lambda: hs.analyse("quax", MEASURED / "quax"),
    "admx": lambda: hs.analyse("admx", MEASURED / "admx"),
    "haystac": lambda: hs.analyse("haystac", hs.simulate("haystac", spectra=200)),
    "rescan": rescanned,
    "veto": lambda: hs.veto(vetoes.persistent(), **vetoes.veto_data("axion", "lowered", 5)),
    "dark photon": partial(
        laboratory, Laboratory(particle="dark-photon"), **{"theory.polarisation": "fixed"}
    ),
    **{name: partial(laboratory, lab) for name, lab in NAMED.items()},
}


def numbers(result):
    """Return a result's headline numbers, and its arrays at 12 frequencies."""
    grand, summary = result.grand, hs.summarise(result)
    covered = np.flatnonzero(grand.covered)
    some = covered[np.linspace(0, len(covered) - 1, 12).astype(int)]
    found = {
        "counts": [
            summary["spectra_used"],
            len(covered),
            result.limit.open.sum(),
            *(len(summary[name]) for name in ("notes", "warnings", "distrust")),
        ],
        "excess": grand.excess[some],
        "log_limit": np.log([*result.limit.sensitivity[some], result.limit.mean]),
        "candidates": result.candidates.index,
        "expected": [result.candidates.expected],
        "rescan_excess": np.nan_to_num([verdict.excess for verdict in result.verdicts]),
        "couplings": [verdict.signal.coupling for verdict in result.verdicts if verdict.signal],
        "veto_powers": [x for v in result.verdicts if v.veto for x in v.veto.measured],
    }
    return {name: np.round(values, 5).tolist() for name, values in found.items() if len(values)}


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=hs.UntrustedWarning):
        rows = [f'"{name}": {json.dumps(numbers(make()))}' for name, make in SEARCHES.items()]
    STORED.write_text("{\n" + ",\n".join(rows) + "\n}\n", encoding="utf-8")
