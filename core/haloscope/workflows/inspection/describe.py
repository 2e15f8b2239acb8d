"""Saying what a file holds, and how a spec would read it."""

from collections.abc import Iterable
from pathlib import Path

import astropy.units as u
import numpy as np
import tomli_w

from haloscope.basics.errors import HaloscopeError, InputError
from haloscope.basics.progress import working
from haloscope.data.formats.arrays.containers import SUFFIXES
from haloscope.data.formats.axionlimits import read_curve
from haloscope.data.formats.instruments.spectrum_file import read_spectrum
from haloscope.data.formats.instruments.sweeps import read_traces
from haloscope.data.formats.native import hdf5
from haloscope.data.formats.native.plan_file import read_plan
from haloscope.data.formats.native.run_file import open_run
from haloscope.data.formats.text.delimited import read_columns, read_sheet
from haloscope.data.formats.text.log_table import NoHeaderError, read_table
from haloscope.data.log import column_names
from haloscope.data.log.series import KEYS
from haloscope.data.log.times import date_order_is_ambiguous, time_conventions
from haloscope.data.timeseries.described import describe_samples
from haloscope.results.result_file import read_result
from haloscope.results.summary import headline
from haloscope.workflows.inspection.suggest_spec import Inventory, describe_arrays

# What the generic experiment needs of each spectrum, with an example of each.
_REQUIRED_COLUMNS = {
    "cavity_frequency": '"4.2 GHz"',
    "loaded_q": "12000",
    "coupling": "1.5",
    "form_factor": "0.5",
    "system_temperature": '"0.9 K"',
    "integration_time": '"600 s"',
}

# The halo as a laboratory on Earth sees it. The default of `generic` is a laboratory at rest.
_LAB_FRAME = {"lineshape": {"name": "maxwell-lab"}}


@working("Reading")
def inspect_files(paths: Iterable[str | Path]) -> str:
    """Return what some files hold, what is ambiguous in them, and a spec to start from.

    Parameters
    ----------
    paths
        Any files that haloscope reads: arrays, tables, logs, spectra, sweeps, limits, runs,
        results or plans.
    """
    seen = Inventory()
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
        f"# {name} = {example}"
        for name, example in _REQUIRED_COLUMNS.items()
        if name not in seen.columns
    ]
    return "\n".join(
        [
            *seen.lines,
            "\n# A starting spec. Check it, and give your own values on the lines that start "
            "with #.",
            tomli_w.dumps(seen.spec | (_LAB_FRAME if seen.spec["experiment"] == "generic" else {})),
            '[detector]\n# magnetic_field = "8 T"\n# volume = "1 L"',
            *(["\n[log.constants]  # not found in these files", *missing] if missing else []),
        ]
    )


def _describe(path: Path, seen: Inventory) -> None:
    """Describe a file as the first kind that it can be read as, or say why it is ambiguous."""
    if kind := hdf5.format_of(path):
        return (_describe_run if kind == "run" else _describe_result)(path, seen)
    if described := describe_samples(path):
        seen.spec.setdefault("reader", {"name": "samples", "segment": 4096})
        seen.say(described)
        return seen.say("List it in a table, in a column named file")
    if path.suffix.lower() in SUFFIXES:
        return describe_arrays(path, seen)
    errors = {}
    readers = _describe_plan, _describe_table, _describe_limit, _describe_spectrum, _describe_sweep
    for reader in readers:
        try:
            return reader(path, seen)
        except HaloscopeError as error:
            errors[reader] = error
    if path.suffix.lower() == ".npy":
        raise errors[_describe_spectrum]
    if not isinstance(errors[_describe_table], NoHeaderError):
        raise errors[_describe_table]
    seen.say(
        f"{len(read_columns(path).values)} rows of numbers, the last of them: "
        f"{' | '.join(read_sheet(path).rows[-1])}"
    )
    for kind, reader in (("spectrum", _describe_spectrum), ("sweep", _describe_sweep)):
        seen.say(f"Ambiguous as a {kind}: {str(errors[reader]).removeprefix(f'{path}: ')}")
    return seen.say("As a log, it needs a header, or log.header to label its columns")


def _describe_run(path: Path, seen: Inventory) -> None:
    run = open_run(path)
    kind = "simulated run" if run.origin.simulated else "run"
    seen.say(f"a {kind} of {len(run)} spectra, with {run.bins} bins of {run.bin_width:g}")
    seen.say(
        "columns: " + ", ".join(f"{n} [{v.unit}]".removesuffix(" []") for n, v in run.log.items())
    )
    seen.columns |= set(run.log)
    seen.spec["experiment"] = run.origin.experiment or "generic"


def _describe_result(path: Path, seen: Inventory) -> None:
    result = read_result(path)
    seen.say(" | ".join([f"a result. {headline(result)}", *result.labels]))


def _describe_plan(path: Path, seen: Inventory) -> None:
    plan = read_plan(path)
    seen.say(f"a rescan plan of {len(plan)} measurements, {plan.total_time:.1f} in all")


def _describe_table(path: Path, seen: Inventory) -> None:
    table = read_table(path, KEYS)
    columns, faults = table.columns()
    if "time" in table.names and date_order_is_ambiguous(
        table.time_texts(slice(None, None, len(table.places) // 1000 + 1))
    ):
        with time_conventions("day-first", None):
            columns, faults = table.columns()
        seen.spec.setdefault("log", {})["dates"] = "?"
        seen.say('Ambiguous: in place of the ? in log.dates, write "day-first" or "month-first"')
    if "time" in columns and table.zone_is_guessed:
        seen.say("Ambiguous: its times state no zone; unless they are UTC, set log.time_zone")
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
            f"{next(key for key in KEYS if key in table.names).replace('file', 'file name')}"
        )
    for place, name in table.column_names_by_position.items():
        values = columns.get(name, np.zeros(0) * u.one)
        values = values[np.isfinite(values)]
        extent = f"{values.min().value:.10g} to {values.max():.10g}" if values.size else "text"
        known = name in column_names.KNOWN_COLUMNS
        use = f"is {name}" if known else f"is kept as {name}, which the limit does not use"
        seen.say(f"{table.body.labels[place]!r} {use}: {extent}")
    for fault in faults:
        seen.say(f"Bad cell: {fault}")
    seen.columns |= set(columns)
    if {"transmission_file", "reflection_file"} & set(table.names):
        seen.columns |= {"cavity_frequency", "loaded_q"}
    if "reflection_file" in table.names:
        seen.columns.add("coupling")


def _describe_limit(path: Path, seen: Inventory) -> None:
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


def _describe_spectrum(path: Path, seen: Inventory) -> None:
    spectrum = read_spectrum(path)
    if np.isnan(spectrum.step):
        return seen.say(
            f"one column of {len(spectrum.power)} numbers: samples, or a spectrum whose table "
            "gives its start_frequency and stop_frequency"
        )
    seen.say(
        f"a spectrum of {len(spectrum.power)} bins of {spectrum.step:g}, from "
        f"{spectrum.lowest.to(u.GHz):.9g}"
    )
    for name, value in spectrum.settings.items():
        seen.say(
            f"its header gives {name} = {value:g}" if value.isscalar else f"a column gives {name}"
        )
    seen.say("List it in a table, in a column named file")
    seen.columns |= set(spectrum.settings)
    return None


def _describe_sweep(path: Path, seen: Inventory) -> None:
    frequency, traces = read_traces(path)
    low, high = (f.to(u.GHz) for f in (frequency.min(), frequency.max()))
    seen.say(
        f"a sweep of {len(frequency)} points from {low:.9g} to {high:.9g}; traces: "
        f"{', '.join(traces)}"
    )
    if len(traces) > 1:
        seen.say("Ambiguous: reflection takes S11 and the other kinds S21, unless --trace chooses")
