"""The files that an analysis writes to its folder."""

import json
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from haloscope.io.atomic import staged_folder
from haloscope.io.ecsv import Column, write_ecsv
from haloscope.io.limitfile import write_curve
from haloscope.io.resultfile import write_result_file
from haloscope.numerics.runs import widen
from haloscope.result import Result
from haloscope.summary import summarise

# Files of an earlier analysis that would mislead if they stayed beside a new one.
_OUTDATED = ("report.html", "figures/haloscope-*.png", "figures/haloscope-*.pdf")


def write_result(result: Result, folder: str | Path, *, report: bool = True) -> dict[str, Any]:
    """Write a result's files to a folder, all or nothing, and return its summary."""
    summary = summarise(result)
    with staged_folder(Path(folder), _OUTDATED) as staging:
        text = json.dumps(summary, indent=2, allow_nan=False)
        (staging / "summary.json").write_text(text + "\n", encoding="utf-8")
        _write_grand(result, staging / "grand.ecsv")
        _write_candidates(result, staging / "candidates.ecsv")
        _write_limit(result, summary, staging / "limit.txt")
        write_result_file(result, staging / "result.h5")
        if report:
            from haloscope.report.page import write_page

            write_page(result, summary, staging)
    return summary


def _meta(result: Result) -> dict[str, Any]:
    return {
        "run": result.provenance["name"],
        "simulated": result.provenance["simulated"],
        "labels": result.labels,
        "lineshape": result.limit.lineshape,
        "confidence": result.limit.confidence,
        "threshold": result.limit.threshold,
        "density": str(result.limit.density),
    }


def _write_grand(result: Result, path: Path) -> None:
    """Write the bins with data, and an empty bin at each side of every gap."""
    grand = result.grand
    rows = widen(grand.covered, 1)
    first, last = np.flatnonzero(grand.covered)[[0, -1]]
    rows[:first], rows[last + 1 :] = False, False
    frequency, g_agg = grand.frequency.to_value(u.Hz), result.limit.g_agg.to_value(u.GeV**-1)
    columns = [
        Column("frequency", frequency[rows], "%.3f", "axion rest frequency", "Hz"),
        Column("excess", grand.excess[rows], "%.5f", "corrected excess, unit normal on noise"),
        Column("snr", grand.snr[rows], "%.7g", "mean excess of a KSVZ axion; 0 without data"),
        Column("g_agg", g_agg[rows], "%.6e", "limit; inf where nothing is excluded", "1 / GeV"),
    ]
    write_ecsv(path, columns, _meta(result))


def _write_candidates(result: Result, path: Path) -> None:
    found = result.candidates
    reached = result.limit.sensitivity[found.index]
    columns = [
        Column("frequency", found.frequency.to_value(u.Hz), "%.3f", "axion rest frequency", "Hz"),
        Column("excess", found.excess, "%.5f", "corrected excess in the first scan"),
        Column("snr", result.grand.snr[found.index], "%.7g", "mean excess of a KSVZ axion"),
        Column("sensitivity_ksvz", reached, "%.5g", "coupling reached here, over KSVZ"),
        Column("recurrent", found.recurrent, "%s", "the outlier cut struck here repeatedly"),
    ]
    write_ecsv(path, columns, _meta(result))


def _write_limit(result: Result, summary: dict[str, Any], path: Path) -> None:
    limit = result.limit
    header = [
        f"haloscope threshold limit on the axion-photon coupling: {result.provenance['name']}",
        *result.labels,
        f"confidence: {100 * limit.confidence:g}%",
        f"systematic uncertainty: {100 * limit.uncertainty:.1f}%",
        f"density: {limit.density}",
        f"lineshape: {limit.lineshape}",
        *(f"warning: {text}" for text in summary["warnings"]),
        "Nothing is excluded between neighbouring points at 1: a gap, or an open candidate.",
        "m_a [eV]  g_agg [GeV^-1]",
    ]
    write_curve(path, limit.mass.to_value(u.eV), limit.g_agg.to_value(u.GeV**-1), header)
