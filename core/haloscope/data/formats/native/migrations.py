"""The steps that bring an older file up to date, one format version at a time.

A step changes the file's contents in memory, as nested dicts of arrays and plain values. It knows
only stored names, so it stays right however the classes change. The file is never rewritten.
"""

from collections.abc import Callable, Mapping
from typing import Any

Tree = dict[str, Any]


def _result_1_to_2(result: Tree) -> None:
    """In version 1, one search method whitened, and only its name said so."""
    for scan in (result, *dict(result["rescans"]).values()):
        scan["grand"]["whitened"] = scan["provenance"]["spec"]["search"]["method"] == "optimal"


def _run_1_to_2(run: Tree) -> None:
    """Rename a user's columns whose names have a meaning to the core from version 2 on."""
    for name in {"bin_count", "bin_step"} & set(run["log"]):
        run["log"][f"logged_{name}"] = run["log"].pop(name)


# For each kind of file, the step from each version to the next.
STEPS: Mapping[str, Mapping[int, Callable[[Tree], None]]] = {
    "run": {1: _run_1_to_2},
    "result": {1: _result_1_to_2},
}


def migrate(tree: Tree, kind: str, version: int, newest: int) -> Tree:
    """Return the contents of a file of `version`, as the `newest` would hold them."""
    for step in range(version, newest):
        STEPS[kind][step](tree)
    return tree
