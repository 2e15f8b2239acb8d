"""Guessing how a spec would read a file of arrays."""

import re
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from haloscope.basics.units import frequency_unit_in
from haloscope.data.formats.arrays.containers import numbered_alike, open_container
from haloscope.data.formats.arrays.entry import Entry
from haloscope.data.log import column_names

_MAX_ENTRIES, _MIN_BINS = 60, 8
# Fewer numbered arrays than this may be channels, and not the steps of a scan.
_MIN_STEPS = 5
# Words in an array's name that suggest a column, where the name is none of the usual symbols.
_HINTS = {
    "loaded_q": r"(^|[/_])q$",
    "system_temperature": r"sys.*temp|noise.*temp",
    "time": r"(^|/)start$",
}


@attrs.define
class Inventory:
    """What the files so far hold: lines of description, log columns, and a suggested spec."""

    lines: list[str] = attrs.field(factory=list)
    columns: set[str] = attrs.field(factory=set)
    spec: dict[str, Any] = attrs.field(factory=lambda: {"experiment": "generic"})

    def say(self, text: str) -> None:
        self.lines.append(f"  {text}")


def describe_arrays(path: Path, seen: Inventory) -> None:
    """List the arrays in a file, and suggest the spec's ``[reader]`` table for them."""
    with open_container(path) as entries:
        entries = _collapse_numbered(entries, seen)
        for name, entry in list(entries.items())[:_MAX_ENTRIES]:
            is_scalar = np.prod(entry.shape) == 1 and entry.dtype.kind in "fiuSU"
            value = f" = {entry.load().item()!r}" if is_scalar else f", shape {entry.shape}"
            unit = f", in {entry.unit}" if entry.unit else ""
            seen.say(f"{name}: {entry.dtype}{value}{unit}")
        if len(entries) > _MAX_ENTRIES:
            seen.say(f"and {len(entries) - _MAX_ENTRIES} more")
        seen.spec["reader"] = {"name": "arrays", **_guess_reader(entries, seen)}


def _collapse_numbered(entries: dict[str, Entry], seen: Inventory) -> dict[str, Entry]:
    """Return the entries, with each series of numbered arrays as one name that has a ``*``."""
    found, remaining, most = {}, dict(entries), 1
    while remaining:
        name = next(iter(remaining))
        pattern, alike = numbered_alike(name, remaining)
        steps = alike if len(alike) >= _MIN_STEPS else [name]
        found[pattern if steps[1:] else name] = remaining[name]
        most = max(most, len(steps))
        for step in steps:
            del remaining[step]
    if most > 1:
        seen.say(f"A star stands for {most} numbered steps, of which one is shown")
    return found


def _suggested_column(name: str) -> str:
    """Return the column of the log that an array's name suggests, or an empty string."""
    known = column_names.meaning(name.rpartition("/")[2])[0]
    known = next(
        (column for column, hint in _HINTS.items() if re.search(hint, name.lower())), known
    )
    return known if known in (*column_names.UNITS, "time") else ""


def _guess_reader(entries: dict[str, Entry], seen: Inventory) -> dict[str, Any]:
    """Take the largest array that is not an axis for the power, and match the rest by name."""
    shapes = {
        name: entry.shape
        for name, entry in sorted(entries.items(), key=lambda item: -np.prod(item[1].shape))
        if entry.dtype.kind in "fiu"
        and max(entry.shape, default=0) >= _MIN_BINS
        and not _suggested_column(name)
    }
    axes = [name for name in shapes if _is_evenly_spaced(entries[name])]
    power, *others = [name for name in shapes if name not in axes] or ["?"]
    in_decibels = re.search(r"(?<![a-z])dbm?(?![a-z])", power, re.IGNORECASE)
    shape, reader = shapes.get(power, ()), {"power": f"{power} [dBm]" if in_decibels else power}
    if similar := [name for name in others if shapes[name] == shape]:
        seen.say(
            f"Ambiguous: the power may be {power} or {' or '.join(similar)}; reader.power chooses"
        )
    if len(shape) == 2 and shape[0] == shape[1]:
        seen.say("Ambiguous: a spectrum may be a row or a column; reader.spectra_in says which")
    if axes := sorted(
        (n for n in axes if max(shapes[n]) in shape), key=lambda n: "freq" not in n.lower()
    ):
        reader["frequency"] = _with_unit(axes[0], entries[axes[0]], "Hz", seen)
    else:
        seen.say(
            "No array looks like frequencies; a log can give start_frequency and stop_frequency"
        )
    columns = {
        known: _with_unit(name, entry, column_names.UNITS.get(known, ""), seen)
        for name, entry in entries.items()
        if (known := _suggested_column(name))
    }
    seen.columns |= set(columns)
    if axes and "local_oscillator" in columns and _is_baseband(axes[0], entries[axes[0]]):
        reader["sideband"] = "upper"
        seen.say('Ambiguous: the frequencies look like IF; if RF falls as they rise, write "lower"')
    return {**reader, "columns": columns}


def _is_baseband(name: str, entry: Entry) -> bool:
    first = entry.rows()[np.zeros(1, int), slice(0, 1)]
    return bool(re.search(r"(^|[/_])if([/_]|$)|offset", name.lower()) or first.min() <= 0)


def _is_evenly_spaced(entry: Entry) -> bool:
    if sum(size > 1 for size in entry.shape) > 2:
        return False
    rows = entry.rows()
    for source in (rows, rows.transpose()) if rows.shape[0] > 1 else (rows,):
        steps = np.diff(
            source[np.zeros(1, int), slice(0, min(source.shape[1], 256))][0].astype(float)
        )
        if len(steps) > 2 and np.ptp(steps) < 0.2 * abs(steps.mean()):
            return True
    return False


def _with_unit(name: str, entry: Entry, usual: str, seen: Inventory) -> str:
    """Return an array's name for a spec. A unit that nothing states is left for the user."""
    stated = (
        entry.unit
        or column_names.meaning(name.rpartition("/")[2])[1]
        or (usual == "Hz" and frequency_unit_in(name))
    )
    if usual and not stated:
        seen.say(
            f"Ambiguous: {name} has no unit; write one such as {usual} in place of the ? in the "
            "spec"
        )
    return f"{name} [{stated or '?'}]" if usual or stated else name
