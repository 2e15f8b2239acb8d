"""Saying what a file holds, and how a spec would read it."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np
import tomli_w

from haloscope.basics.errors import HaloscopeError, InputError
from haloscope.basics.progress import working
from haloscope.basics.units import frequency_unit_in
from haloscope.data import labels
from haloscope.data.formats import hdf5
from haloscope.data.formats.containers import SUFFIXES, Entry, numbered_alike, open_container
from haloscope.data.formats.delimited import read_columns, read_sheet
from haloscope.data.formats.limitfile import read_curve
from haloscope.data.formats.logtable import Style, read_table
from haloscope.data.formats.planfile import read_plan
from haloscope.data.formats.runfile import open_run
from haloscope.data.formats.spectrumfile import read_spectrum
from haloscope.data.formats.sweeps import read_traces
from haloscope.results.resultfile import read_result
from haloscope.results.summary import headline, summarise

_MOST_ENTRIES, _FEWEST_BINS = 60, 8
# Fewer numbered arrays than this may be channels, and not the steps of a scan.
_FEWEST_STEPS = 5
# What the generic experiment needs of each spectrum, with an example of each.
_NEEDED = {
    "cavity_frequency": '"4.2 GHz"',
    "loaded_q": "12000",
    "coupling": "1.5",
    "form_factor": "0.5",
    "system_temperature": '"0.9 K"',
    "integration_time": '"600 s"',
}
# Words in an array's name that suggest a column, where the name is none of the usual symbols.
_HINTS = {
    "loaded_q": r"(^|[/_])q$",
    "system_temperature": r"sys.*temp|noise.*temp",
    "time": r"(^|/)start$",
}


@attrs.define
class _Seen:
    """What the files so far have shown: sentences, the columns that they give, and spec tables."""

    lines: list[str] = attrs.field(factory=list)
    columns: set[str] = attrs.field(factory=set)
    spec: dict[str, Any] = attrs.field(factory=lambda: {"experiment": "generic"})

    def say(self, text: str) -> None:
        self.lines.append(f"  {text}")


@working("Reading")
def inspect_files(paths: Iterable[str | Path]) -> str:
    """Return what some files hold, what is ambiguous in them, and a spec to start from.

    Parameters
    ----------
    paths
        Any files that haloscope reads: arrays, tables, logs, spectra, sweeps, limits, runs,
        results or plans.
    """
    seen = _Seen()
    errors: list[InputError] = []
    for path in map(Path, [paths] if isinstance(paths, str | Path) else paths):
        if not path.is_file():
            raise InputError(
                f"{path}: " + ("name the files in this folder" if path.is_dir() else "no such file")
            )
        seen.lines.append(f"{path}:")
        try:
            _describe(path, seen)
        except InputError as error:
            errors.append(error)
            seen.say(f"Cannot be read: {error}")
    if errors and len(errors) == sum(not line.startswith(" ") for line in seen.lines):
        raise errors[0]
    if "averages" in seen.columns:
        seen.columns.add("integration_time")
    missing = [
        f"# {name} = {example}" for name, example in _NEEDED.items() if name not in seen.columns
    ]
    return "\n".join(
        [
            *seen.lines,
            (
                "\n# A starting spec. Check it, and give your own values on the lines that start "
                "with #."
            ),
            tomli_w.dumps(seen.spec),
            '[detector]\n# magnetic_field = "8 T"\n# volume = "1 L"',
            *(["\n[log.constants]  # not found in these files", *missing] if missing else []),
        ]
    )


def _describe(path: Path, seen: _Seen) -> None:
    if kind := hdf5.format_of(path):
        return (_run if kind == "run" else _result)(path, seen)
    if path.suffix.lower() in SUFFIXES:
        return _arrays(path, seen)
    errors = {}
    for reader in (_plan, _table, _limit, _spectrum, _sweep):
        try:
            return reader(path, seen)
        except HaloscopeError as error:
            errors[reader] = str(error).removeprefix(f"{path}: ")
    if "no header row" not in errors[_table] or path.suffix.lower() == ".npy":
        cause = errors[_spectrum if path.suffix.lower() == ".npy" else _table]
        raise InputError(cause if cause.startswith(str(path)) else f"{path}: {cause}")
    seen.say(
        f"{len(read_columns(path).values)} rows of numbers, the last of them: "
        f"{' | '.join(read_sheet(path).rows[-1])}"
    )
    seen.say(f"Ambiguous as a spectrum: {errors[_spectrum]}")
    seen.say(f"Ambiguous as a sweep: {errors[_sweep]}")
    return seen.say("As a log, it needs a header, or log.header to label its columns")


def _run(path: Path, seen: _Seen) -> None:
    run = open_run(path)
    seen.say(
        f"a {'simulated ' * run.origin.simulated}run of {len(run)} spectra, with {run.bins} bins "
        f"of {run.bin_width:g}"
    )
    seen.say(
        "columns: " + ", ".join(f"{n} [{v.unit}]".removesuffix(" []") for n, v in run.log.items())
    )
    seen.columns |= set(run.log)
    seen.spec["experiment"] = run.origin.experiment or "generic"


def _result(path: Path, seen: _Seen) -> None:
    result = read_result(path)
    seen.say(" | ".join([f"a result. {headline(summarise(result))}", *result.labels]))


def _plan(path: Path, seen: _Seen) -> None:
    plan = read_plan(path)
    seen.say(f"a rescan plan of {len(plan)} measurements, {plan.total_time:.1f} in all")


def _table(path: Path, seen: _Seen) -> None:
    table = read_table(path, ("file", "time"))
    try:
        columns, faults = table.columns()
    except InputError as error:
        if "log.dates" not in str(error):
            raise
        columns, faults = attrs.evolve(table, style=Style(dates="day-first")).columns()
        seen.spec.setdefault("log", {})["dates"] = "?"
        seen.say('Ambiguous: in place of the ? in log.dates, write "day-first" or "month-first"')
    if (
        "file" in table.names
        and (path.parent / table.texts("file")[0]).is_file()
        and "reader" not in seen.spec
    ):
        seen.spec["reader"] = {"name": "table"}
        seen.say(f"a table of {len(table.places)} spectra")
    else:
        seen.spec.setdefault("log", {}).setdefault("files", []).append(str(path))
        seen.say(
            f"a log of {len(table.places)} rows, joined by "
            f"{'file name' if 'file' in table.names else 'time'}"
        )
    for place, name in {place: name for name, place in table.names.items()}.items():
        values = columns.get(name, np.zeros(0) * u.one)
        values = values[np.isfinite(values)]
        extent = f"{values.min().value:.10g} to {values.max():.10g}" if values.size else "text"
        known = name in (*labels.UNITS, *labels.FILE_COLUMNS, "time")
        use = f"is {name}" if known else f"is kept as {name}, which the limit does not use"
        seen.say(f"{table.sheet.rows[0][place]!r} {use}: {extent}")
    for fault in faults:
        seen.say(f"Bad cell: {fault}")
    seen.columns |= set(columns)
    if {"transmission_file", "reflection_file"} & set(table.names):
        seen.columns |= {
            "cavity_frequency",
            "loaded_q",
            *["coupling"] * ("reflection_file" in table.names),
        }


def _limit(path: Path, seen: _Seen) -> None:
    try:
        (mass, coupling), what = read_curve(path), "g_aγγ in 1/GeV"
    except InputError:
        (mass, coupling), what = read_curve(path, dark_photon=True), "a dark photon's χ"
    if read_columns(path).values[:, 0].max() > 1e3:
        raise InputError("not a limit")
    seen.say(
        f"a limit on {what}: {len(mass)} points from {mass.min():.6g} to {mass.max():.6g}, down "
        f"to {coupling.min():.3g}"
    )


def _spectrum(path: Path, seen: _Seen) -> None:
    spectrum = read_spectrum(path)
    seen.say(
        f"a spectrum of {len(spectrum.power)} bins of {spectrum.step:g}, from "
        f"{spectrum.lowest.to(u.GHz):.9g}"
    )
    for name, value in spectrum.settings.items():
        seen.say(f"its header gives {name} = {value:g}")
    seen.say("List it in a table, in a column named file")
    seen.columns |= set(spectrum.settings)


def _sweep(path: Path, seen: _Seen) -> None:
    frequency, traces = read_traces(path)
    low, high = (f.to(u.GHz) for f in (frequency.min(), frequency.max()))
    seen.say(
        f"a sweep of {len(frequency)} points from {low:.9g} to {high:.9g}; traces: "
        f"{', '.join(traces)}"
    )
    if len(traces) > 1:
        seen.say("Ambiguous: reflection takes S11 and the other kinds S21, unless --trace chooses")


def _arrays(path: Path, seen: _Seen) -> None:
    with open_container(path) as entries:
        entries = _one_of_each(entries, seen)
        for name, entry in list(entries.items())[:_MOST_ENTRIES]:
            one = np.prod(entry.shape) == 1 and entry.dtype.kind in "fiuSU"
            value = f" = {entry.load().item()!r}" if one else f", shape {entry.shape}"
            seen.say(f"{name}: {entry.dtype}{value}" + f", in {entry.unit}" * bool(entry.unit))
        if len(entries) > _MOST_ENTRIES:
            seen.say(f"and {len(entries) - _MOST_ENTRIES} more")
        seen.spec["reader"] = {"name": "arrays", **_guess_reader(entries, seen)}


def _one_of_each(entries: dict[str, Entry], seen: _Seen) -> dict[str, Entry]:
    """Return the entries with a star in the place of many numbered steps, and one step's arrays."""
    found, left, most = {}, dict(entries), 1
    while left:
        name = next(iter(left))
        pattern, alike = numbered_alike(name, left)
        steps = alike if len(alike) >= _FEWEST_STEPS else [name]
        found[pattern if steps[1:] else name] = left[name]
        most = max(most, len(steps))
        for step in steps:
            del left[step]
    if most > 1:
        seen.say(f"A star stands for {most} numbered steps, of which one is shown")
    return found


def _column(name: str) -> str:
    """Return the column of the log that an array's name suggests, or an empty string."""
    known = labels.meaning(name.rpartition("/")[2])[0]
    known = next(
        (column for column, hint in _HINTS.items() if re.search(hint, name.lower())), known
    )
    return known if known in (*labels.UNITS, "time") else ""


def _guess_reader(entries: dict[str, Entry], seen: _Seen) -> dict[str, Any]:
    """Take the largest array that is not an axis for the power, and match the rest by name."""
    shapes = {
        name: entry.shape
        for name, entry in sorted(entries.items(), key=lambda item: -np.prod(item[1].shape))
        if entry.dtype.kind in "fiu"
        and max(entry.shape, default=0) >= _FEWEST_BINS
        and not _column(name)
    }
    axes = [name for name in shapes if _is_even(entries[name])]
    power, *others = [name for name in shapes if name not in axes] or ["?"]
    in_decibels = re.search(r"(?<![a-z])dbm?(?![a-z])", power, re.IGNORECASE)
    shape, reader = shapes.get(power, ()), {"power": f"{power} [dBm]" if in_decibels else power}
    if rivals := [name for name in others if shapes[name] == shape]:
        seen.say(
            f"Ambiguous: the power may be {power} or {' or '.join(rivals)}; reader.power chooses"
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
        known: _with_unit(name, entry, labels.UNITS.get(known, ""), seen)
        for name, entry in entries.items()
        if (known := _column(name))
    }
    seen.columns |= set(columns)
    if axes and "local_oscillator" in columns and _is_baseband(axes[0], entries[axes[0]]):
        reader["sideband"] = "upper"
        seen.say('Ambiguous: the frequencies look like IF; if RF falls as they rise, write "lower"')
    return {**reader, "columns": columns}


def _is_baseband(name: str, entry: Entry) -> bool:
    first = entry.rows()[np.zeros(1, int), slice(0, 1)]
    return bool(re.search(r"(^|[/_])if([/_]|$)|offset", name.lower()) or first.min() <= 0)


def _is_even(entry: Entry) -> bool:
    if sum(size > 1 for size in entry.shape) > 2:
        return False
    rows = entry.rows()
    for source in (rows, rows.turned()) if rows.shape[0] > 1 else (rows,):
        steps = np.diff(
            source[np.zeros(1, int), slice(0, min(source.shape[1], 256))][0].astype(float)
        )
        if len(steps) > 2 and np.ptp(steps) < 0.2 * abs(steps.mean()):
            return True
    return False


def _with_unit(name: str, entry: Entry, usual: str, seen: _Seen) -> str:
    """Return an array's name for a spec. A unit that nothing states is left for the user."""
    stated = (
        entry.unit
        or labels.meaning(name.rpartition("/")[2])[1]
        or (usual == "Hz" and frequency_unit_in(name))
    )
    if usual and not stated:
        seen.say(
            f"Ambiguous: {name} has no unit; write one such as {usual} in place of the ? in the "
            "spec"
        )
    return f"{name} [{stated or '?'}]" if usual or stated else name
