"""The tables that a paper or a data release holds, in no particular format."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.display import duration
from haloscope.basics.numerics.intervals import intervals
from haloscope.data.formats.text.ecsv import Column
from haloscope.data.log.times import period
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import Scan, cut_counts
from haloscope.pipeline.search.errors import largest_errors
from haloscope.pipeline.search.threshold_limit import uncertainties
from haloscope.pipeline.table_columns import coupling_column
from haloscope.pipeline.verdicts import NOT_RESCANNED
from haloscope.results.curves import Curve

# A thinned limit is rounded up to this many digits.
_DIGITS = 4
_LOGGED = {
    "magnetic_field": ("Magnetic field, as logged", "T"),
    "loaded_q": ("Loaded Q", ""),
    "coupling": ("Antenna coupling β", ""),
    "form_factor": ("Form factor", ""),
    "noise_temperature": ("System noise", "K"),
}


class Table(NamedTuple):
    """A table's file name, its caption and its columns, whose descriptions are their headings."""

    name: str
    caption: str
    columns: Sequence[Column]


def _texts(name: str, heading: str, values: Sequence[str]) -> Column:
    return Column(name, np.array(values, str), "%s", heading)


def parameters(result: Result, curve: Curve) -> Table:
    """Return the detector's values in each scan, and the search's assumptions and outcome."""
    rows: list[tuple[str, str]] = []
    for name, part in zip(result.scan_names, result.parts, strict=True):
        rows += [("Scan", name), *_scan_rows(part)]
    found, settings = result.stacked_candidates, result.settings
    rows += [
        ("Dark-matter density", str(curve.density)),
        ("Lineshape", result.stacked_limit.lineshape),
        ("Search method", settings["search"]["method"]),
        ("Threshold", f"{found.threshold:.3f} σ"),
        ("Candidates", f"{len(found)}, where noise alone gives {found.expected:.3g}"),
        ("Rounds of rescans", str(len(result.rescans))),
        ("Candidates left open", str(result.unsettled.sum())),
        ("Limit", curve.caption),
        *((f"{name.capitalize()} limit", text) for name, text in curve.figures().items()),
    ]
    names, values = zip(*rows, strict=True)
    caption = "The run's parameters. Those that vary are given as a median and a range."
    columns = [_texts("parameter", "Parameter", names), _texts("value", "Value", values)]
    return Table("parameters", caption, columns)


def _scan_rows(part: Scan) -> Iterator[tuple[str, str]]:
    scan, spec, grid = part, part.provenance.spec, part.combined.grid
    low, high = grid.frequency[scan.combined.weight > 0][[0, -1]].to_value(u.GHz)
    yield "Frequency range", f"{low:.7g} to {high:.7g} GHz"
    if "time" in scan.log and np.isfinite(scan.log["time"][scan.used]).all():
        yield "Dates", period(scan.log["time"][scan.used])
    yield "Live time", duration(scan.log["integration_time"][scan.used].sum())
    yield "Spectra used", f"{scan.used.sum()} of {len(scan.used)}"
    yield "Bin width", f"{grid.bin_width.to(u.Hz):.6g}"
    for key, value in spec["detector"].items():
        if key not in scan.log:
            text = f"{value:.3g}" if isinstance(value, float) else str(value)
            yield key.replace("_", " ").capitalize(), text
    for key in ("area", "boost"):
        if key in spec["power"]:
            yield key.capitalize(), str(spec["power"][key])
    for key, (label, unit) in _LOGGED.items():
        if key in scan.log and ("loaded_q" in scan.log or key not in ("coupling", "form_factor")):
            values = np.quantile(scan.log[key].to_value(unit)[scan.used], [0.5, 0, 1])
            middle, least, most = (f"{float(f'{value:.3g}'):g}" for value in values)
            yield label, f"{middle} {unit}".strip() + f" ({least} to {most})" * (least != most)
    yield "Baseline filter", spec["baseline"]["name"]


def cut_flow(result: Result) -> Table:
    """Return the spectra that each cut removed, and those that were left."""
    scans = result.parts
    cut = cut_counts(scans)
    removed = np.array([0, *cut.values()])
    left = sum(len(scan.used) for scan in scans) - np.cumsum(removed)
    columns = [
        _texts("cut", "Cut", ["All spectra", *cut]),
        Column("removed", removed, "%d", "Removed"),
        Column("remaining", left, "%d", "Remaining"),
        Column("fraction_remaining", left / left[0], "%.4f", "Fraction remaining"),
    ]
    return Table(
        "cuts", "The cut flow. A spectrum counts under the first cut that it failed.", columns
    )


def budget(result: Result, curve: Curve) -> Table:
    """Return each source's error as it was stated, in the SNR, and in the coupling."""
    in_snr, own = largest_errors(result.parts, dark_photon=curve.name == "chi"), dict[str, float]()
    errors = uncertainties(result.stacked_grand, in_snr)
    errors["total"] = math.hypot(*errors.values())
    for part in result.parts:
        for source, error in part.provenance.spec.get("systematics", {}).items():
            own[source] = max(error, own.get(source, 0))
    percent = 100 * np.array(list(errors.values()))
    stated = 100 * np.array([own.get(source, np.nan) for source in errors])
    columns = [
        _texts("source", "Source", [source.replace("_", " ") for source in errors]),
        Column("own_error", stated, "%.2f", "Its own error", "%"),
        Column("snr_error", 2 * percent, "%.2f", "Error in the SNR", "%"),
        Column("coupling_error", percent, "%.2f", "Error in the coupling", "%"),
    ]
    caption = "The uncertainty budget. " + (
        "The errors other than the misalignment are folded into the limit."
        if curve.systematics
        else "It is not folded into the limit."
    )
    joint = " Each error is the largest in any scan." * bool(result.is_joint)
    return Table("budget", caption + joint, columns)


def candidates(result: Result) -> Table:
    """Return every candidate, with its state after the rescans."""
    found, verdicts = result.stacked_candidates, result.verdicts
    statuses = [verdict.status for verdict in verdicts] or [NOT_RESCANNED] * len(found)
    again = [verdict.excess for verdict in verdicts] or [np.nan] * len(found)
    columns = [
        Column("frequency", found.frequency.to_value(u.Hz), "%.1f", "Frequency", "Hz"),
        Column("excess", found.excess, "%.2f", "Excess (σ)"),
        Column("global_significance", found.global_significance, "%.2f", "Global (σ)"),
        Column("rescan_excess", np.array(again, float), "%.2f", "Rescan (σ)"),
        _texts("status", "Status", statuses),
    ]
    caption = (
        f"The candidates above {found.threshold:.3f} σ, with their local and global significance, "
        "and their excess in the last rescan."
    )
    return Table("candidates", caption, columns)


def thinned_limit(curve: Curve, bin_edges: Array, points: int) -> Table:
    """Return a limit in about `points` intervals, each with the weakest limit of its bins.

    No interval reaches across a bin that is not excluded, so nothing is excluded that the full
    curve leaves open. Each gap is a row whose limit is infinite. `bin_edges` are in Hz.
    """
    excluded = np.isfinite(curve.stacked_coupling)
    stretches = intervals(excluded)
    size = -(-excluded.sum() // max(points - 2 * len(stretches), points // 2, 1)) if points else 1
    edges = np.unique([e for a, b in stretches for e in (*range(a, b, size), b)]).astype(int)
    frequency = bin_edges[edges]
    mass = (frequency * u.Hz).to_value(u.eV, u.spectral())

    def weakest(values: u.Quantity) -> u.Quantity:
        largest = np.maximum.reduceat(np.append(values.value, 0), edges)[:-1]
        return _rounded_up(largest) << values.unit

    columns = [
        Column("frequency_low", frequency[:-1], "%.15g", "the interval's start", "Hz"),
        Column("frequency_high", frequency[1:], "%.15g", "its end", "Hz"),
        Column("mass_low", mass[:-1], "%.14e", "its start, as a mass", "eV"),
        Column("mass_high", mass[1:], "%.14e", "its end, as a mass", "eV"),
        coupling_column(
            curve.name, weakest(curve.stacked_coupling), "limit; inf where nothing is excluded"
        ),
        *(
            coupling_column(f"{curve.name}_{band}", weakest(values), "what noise alone would give")
            for band, values in curve.stacked_expected.items()
        ),
    ]
    caption = f"The limit ({curve.caption}). Each interval has the weakest limit of its bins."
    return Table("limit", caption, columns)


def _rounded_up(values: Array) -> Array:
    finite = np.isfinite(values)
    last_digit = 10 ** (np.floor(np.log10(np.where(finite, values, 1))) + 1 - _DIGITS)
    rounded = np.ceil(values / last_digit * (1 + 1e-12)) * last_digit
    return np.array([float(f"{value:.{_DIGITS}g}") for value in rounded.tolist()])
