"""A rescan plan as an ECSV table."""

from pathlib import Path

import astropy.units as u
import numpy as np

from haloscope.basics.errors import InputError
from haloscope.data.formats.atomic import staged_file
from haloscope.data.formats.text.ecsv import Column, parse_ecsv, write_ecsv
from haloscope.data.formats.text.encoding import read_text
from haloscope.data.plan import Plan

VERSION = 1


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
    """Read a plan. Its rows may have been edited or removed.

    Parameters
    ----------
    path
        An ECSV file from `write_plan`.
    """
    text = read_text(Path(path))
    if not text.strip():
        raise InputError(f"{path}: not a rescan plan: the file is empty")
    try:
        table = parse_ecsv(text)
        declared = table.meta.get("format"), table.meta.get("format_version")
        if declared != ("haloscope-plan", VERSION):
            raise ValueError(f"its header does not say haloscope-plan, version {VERSION}")
        if table.has_masked_values:
            raise ValueError("a cell is empty")
        plan = Plan(
            cavity_frequency=table["cavity_frequency"].to(u.Hz),
            spectra=np.array(table["spectra"], int),
            time_per_spectrum=table["time_per_spectrum"].to(u.s),
            lo_step=table["lo_step"].to(u.Hz),
            candidates=tuple(map(str, table["candidates"])),
            target_snr=float(table.meta["target_snr"]),
            search=str(table.meta["search"]),
            experiment=str(table.meta["experiment"]),
            labels=tuple(table.meta["labels"]),
            scans=tuple(map(str, table["scan"])) if "scan" in table.colnames else (),
        )
    except Exception as error:  # astropy and YAML raise many kinds
        raise InputError(f"{path}: not a rescan plan: {error}") from None
    for name in ("cavity_frequency", "spectra", "time_per_spectrum"):
        values = np.asarray(getattr(plan, name))
        if not (valid := (values > 0) & np.isfinite(values)).all():
            row = valid.argmin() + 1
            raise InputError(f"{path}, row {row} of the table: {name} must be positive")
    return plan
