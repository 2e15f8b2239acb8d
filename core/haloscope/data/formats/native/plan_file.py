"""A rescan plan as an ECSV table."""

import csv
import re
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.errors import InputError
from haloscope.data.formats.atomic import staged_file
from haloscope.data.formats.text.ecsv import Column, parse_ecsv, write_ecsv
from haloscope.data.formats.text.encoding import read_text
from haloscope.data.log.columns import COLUMNS
from haloscope.data.plan import Plan

VERSION = 1
# The columns of numbers, with the units that they are written in.
_UNITS = {"cavity_frequency": "Hz", "spectra": "", "time_per_spectrum": "s", "lo_step": "Hz"}
# A tuning this many times under the same detector's highest was typed in kHz, MHz or GHz.
_UNIT_SLIP = 500
# A frequency of over 10 MHz, as a spreadsheet shows it in a narrow column.
_ROUNDED = re.compile(r"\b\d(?:[.,]\d{1,2})?E\+(?:0[7-9]|1\d)\b")


def write_plan(plan: Plan, path: str | Path) -> None:
    """Write a plan, with a row for each measurement.

    Parameters
    ----------
    plan
        From `plan_rescan`.
    path
        The ECSV file to write.
    """
    cavity, seconds = plan.cavity_frequency.to_value(u.Hz), plan.time_per_spectrum.to_value(u.s)
    columns = [
        Column("measurement", np.arange(len(plan)) + 1, "%d", "in order of frequency"),
        Column(
            "cavity_frequency", cavity, "%.1f", "tune here, and set the LO for this value", "Hz"
        ),
        Column("spectra", plan.spectra, "%d", "take this many, without retuning"),
        Column("time_per_spectrum", seconds, "%.6g", "integration time of each", "s"),
        Column("lo_step", plan.lo_step.to_value(u.Hz), "%.9g", "between them, about the LO", "Hz"),
        Column("total_time", plan.spectra * seconds / 3600, "%.5g", "for information", "h"),
        Column("candidates", np.array(plan.candidates, str), "%s", "frequencies tested, in GHz"),
    ]
    if plan.scans:
        columns.append(Column("scan", np.array(plan.scans, str), "%s", "use this scan's detector"))
    meta = {
        "format": "haloscope-plan",
        "format_version": VERSION,
        "experiment": plan.experiment,
        "search": plan.search,
        "labels": plan.labels,
        "target_snr": plan.target_snr,
        "total_time_hours": round(float(plan.total_time.to_value(u.h)), 4),
    }
    with staged_file(Path(path)) as file:
        write_ecsv(file, columns, meta)


def read_plan(path: str | Path) -> Plan:
    """Read a plan. Its rows may have been edited or removed, in a spreadsheet too.

    Parameters
    ----------
    path
        An ECSV file from `write_plan`, or that file saved as CSV with its header.
    """
    text = read_text(Path(path))
    if not text.strip():
        raise InputError(f"{path}: not a rescan plan: the file is empty")
    try:
        try:
            table = parse_ecsv(text)
        except Exception:  # astropy and YAML raise many kinds
            table = _as_saved_by_a_spreadsheet(text)
        declared = table.meta.get("format"), table.meta.get("format_version")
        if declared != ("haloscope-plan", VERSION):
            raise ValueError(f"its header does not say haloscope-plan, version {VERSION}")
        if table.has_masked_values:
            raise ValueError("a cell is empty")
        plan = Plan(
            cavity_frequency=table["cavity_frequency"].to(u.Hz),
            spectra=np.array(table["spectra"], float),
            time_per_spectrum=table["time_per_spectrum"].to(u.s),
            lo_step=table["lo_step"].to(u.Hz),
            candidates=tuple(map(str, table["candidates"])),
            target_snr=float(table.meta["target_snr"]),
            search=str(table.meta["search"]),
            experiment=str(table.meta["experiment"]),
            labels=tuple(table.meta["labels"]),
            scans=tuple(map(str, table["scan"])) if "scan" in table.colnames else (),
        )
    except (ValueError, TypeError, AttributeError, KeyError, csv.Error) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: not a rescan plan: {cause}") from None
    _check_values(plan, path)
    tuning = plan.cavity_frequency.value
    if _ROUNDED.search(text) or ("E+" in text and len(np.unique(tuning)) < len(tuning) / 2):
        raise InputError(
            f"{path}: a spreadsheet has rounded cavity_frequency, as in 4.20E+09. Format that "
            "column as a number, and save the plan again"
        )
    return attrs.evolve(plan, spectra=plan.spectra.astype(int))


def _check_values(plan: Plan, path: str | Path) -> None:
    tuning, seconds, step = plan.cavity_frequency.value, plan.time_per_spectrum, plan.lo_step.value
    _, lowest, highest = COLUMNS["cavity_frequency"]
    usual, scans = np.full(len(plan), np.nan), np.array(plan.scans or [""] * len(plan))
    for scan in set(scans.tolist()):
        usual[scans == scan] = np.nan_to_num(tuning[scans == scan]).max()
    rules = {
        "cavity_frequency must be a positive frequency, in Hz": (
            (tuning >= np.maximum(lowest, usual / _UNIT_SLIP)) & (tuning <= highest)
        ),
        "spectra must be a positive whole number": (
            (plan.spectra >= 1) & np.isfinite(plan.spectra) & (plan.spectra == plan.spectra.round())
        ),
        "time_per_spectrum must be positive": (seconds > 0) & np.isfinite(seconds),
        "lo_step must be a number, and less than the cavity's frequency": np.abs(step) < tuning,
    }
    for rule, valid in rules.items():
        if not valid.all():
            raise InputError(f"{path}, row {valid.argmin() + 1} of the table: {rule}")
    if not plan.target_snr > 0:
        raise InputError(f"{path}: target_snr in its header must be positive")


def _as_saved_by_a_spreadsheet(text: str) -> Any:
    """Return a plan that a spreadsheet has split at its commas or spaces, and saved as CSV.

    Its header is no longer YAML, so each entry is looked for by its name.
    """
    from astropy.table import QTable

    lines = text.splitlines()
    separator = max(",;\t", key=lambda mark: sum(mark in line for line in lines))
    rows = [row for row in csv.reader(lines, delimiter=separator) if "".join(row).strip()]
    header = "\n".join(" ".join(row) for row in rows if row[0].startswith("#"))
    entries = dict(re.findall(r"(\w+): +'?([\w.+-]+)", header))
    if entries.get("format") != "haloscope-plan":
        raise ValueError("its header does not say haloscope-plan; keep the lines that begin with #")
    listed = re.search(r"labels: +\[(.*)\]", header)
    labels = re.findall(r"[A-Z]+ [A-Z]+", listed[1] if listed else "")
    meta = entries | {"format_version": int(entries["format_version"]), "labels": labels}
    table = [row for row in rows if not row[0].startswith("#")] or [[]]
    if not any(table[0][1:]):
        # The rows were not split at their spaces, but only at any separator inside a text.
        whole = (separator.join(row).rstrip(separator) for row in table)
        table = list(csv.reader(whole, delimiter=" ", skipinitialspace=True))
    names, *body = ([cell.strip() for cell in row] for row in table)
    columns: dict[str, Any] = {}
    for place, name in enumerate(name.lower() for name in names):
        cells = [row[place] if place < len(row) else "" for row in body]
        if name in _UNITS:
            columns[name] = [_number(cell) for cell in cells] * u.Unit(_UNITS[name])
        elif name:
            columns[name] = np.array(cells, str)
    return QTable(columns, meta=meta)


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan
