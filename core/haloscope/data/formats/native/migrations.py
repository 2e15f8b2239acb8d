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


def _result_2_to_3(result: Tree) -> None:
    """Give each scan its provenance, and turn the sentences of each kind into checks."""
    whole = result["provenance"]
    first = {"scan": result.pop("scan"), "provenance": whole | (whole.pop("lead", None) or {})}
    first["provenance"].pop("lead", None)
    parts, rescans = [first, *_items(result.pop("others", []))], _items(result["rescans"])
    doubts = [_scan_2_to_3(part) for part in (*parts, *rescans)]
    result["parts"] = [part["scan"] for part in parts]
    for grand in (own["grand"] for own in (result, *rescans)):
        step = grand["window"]["bin_width"].to_value("Hz") * grand["window"]["rebin"]
        for number, response in enumerate(_items(grand.get("responses", []))):
            response |= {"scan": number, "step": float(step)}
        if noise := grand.get("noise"):
            # What a scan said of itself was copied to its grand spectrum.
            own = [t for t in noise.pop("distrust") if not t.endswith(tuple(filter(None, doubts)))]
            notes = _checks("note", noise.pop("parts", []), "noise-scale")
            noise["checks"] = _checks("untrusted", own) + notes


def _scan_2_to_3(part: Tree) -> str:
    """Update a scan that is stored beside its provenance, and return why it is not trusted."""
    scan, survey, combined = part["scan"], part["scan"]["survey"], part["scan"]["combined"]
    doubt = str(combined.get("readout", {}).pop("unmodelled", ""))
    (combined.get("wide") or {}).get("readout", {}).pop("unmodelled", "")
    combined["distrust"] = _checks("untrusted", [doubt] * bool(doubt))
    scan["provenance"], survey["checks"] = (
        part.pop("provenance"),
        _checks("note", survey.pop("notes")),
    )
    scan["checks"] = _checks("warning", scan.pop("warnings")) + _checks("note", scan.pop("notes"))
    scan["checks"] += combined["distrust"]
    return doubt


def _items(stored: Any) -> list[Tree]:
    return (
        [stored[str(i)] for i in range(len(stored))] if isinstance(stored, dict) else list(stored)
    )


def _checks(level: str, texts: list[str], code: str = "earlier-release") -> list[Tree]:
    return [{"code": code, "level": level, "message": text} for text in texts]


def _run_1_to_2(run: Tree) -> None:
    """Rename a user's columns whose names have a meaning to the core from version 2 on."""
    for name in {"bin_count", "bin_step"} & set(run["log"]):
        run["log"][f"logged_{name}"] = run["log"].pop(name)


# For each kind of file, the step from each version to the next.
STEPS: Mapping[str, Mapping[int, Callable[[Tree], None]]] = {
    "run": {1: _run_1_to_2},
    "result": {1: _result_1_to_2, 2: _result_2_to_3},
}


def migrate(tree: Tree, kind: str, version: int, newest: int) -> Tree:
    """Return the contents of a file of `version`, as the `newest` would hold them."""
    for step in range(version, newest):
        STEPS[kind][step](tree)
    return tree
