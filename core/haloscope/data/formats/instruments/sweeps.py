"""Reading a network analyser's sweep from text columns or a Touchstone file."""

import re
from collections import defaultdict
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, SpecError, choose
from haloscope.basics.units import frequency_unit_in, from_decibels
from haloscope.data.formats.instruments import headers
from haloscope.data.formats.instruments.touchstone import is_touchstone, read_touchstone
from haloscope.data.formats.tables import is_container
from haloscope.data.formats.text.delimited import Columns, is_workbook, read_columns
from haloscope.data.formats.text.encoding import read_text

# What a column holds, by the first pattern that its label matches.
_ROLES = {
    "frequency": r"freq|hz\b|^f\b|stimulus",
    "real": r"real|\bre\b|^i$",
    "imaginary": r"imag|\bim\b|^q$",
    "radians": r"\brad",
    "degrees": r"deg|°",
    "phase": r"phase|\bph\b|ang|\barg",
    "decibels": r"db\b|log",
    "magnitude": r"mag|\babs|amp|\bmg\b|\blin",
}
FORMS = ("real-imaginary", "db-degrees", "db-radians", "magnitude-degrees", "magnitude-radians")
# A passive network's response is at most 1. This leaves room for a poor calibration.
_MAX_PASSIVE_RESPONSE = 1.5
_MIN_POINTS = 12
# A resonance that changes the magnitude by this factor turns the phase by over 20°. A phase that
# stays within ±2π is then in radians.
_DEEP_RESONANCE = 2


def read_sweep(
    path: str | Path,
    kind: str,
    unit: str | None = None,
    *,
    trace: str | None = None,
    form: str | None = None,
) -> tuple[Quantity, Array]:
    """Return a sweep's frequencies and response, for `fit_cavity`. Without a phase it is real.

    Parameters
    ----------
    path
        Touchstone, or a table of frequency, real and imaginary, unless a header or `form` says
        otherwise. Of a sweep that is repeated, the first pass is taken.
    kind
        Among several named traces, ``"reflection"`` takes S11, and the other kinds S21.
    unit
        The unit of a frequency column whose header names none. Without it, values under 100 are
        GHz and values over 10⁶ are Hz.
    trace
        The trace to take, as in ``"S22"``, or its number.
    form
        What the columns hold: ``"real-imaginary"``, ``"db-degrees"``, ``"db-radians"``,
        ``"magnitude-degrees"`` or ``"magnitude-radians"``.
    """
    return read_trace(Path(path), kind, unit, trace, form)[:2]


def read_trace(
    path: Path, kind: str, unit: str | None, trace: str | None, form: str | None
) -> tuple[Quantity, Array, str]:
    """Return what `read_sweep` does, and the trace's name if it was one of several."""
    frequency, traces = read_traces(path, unit, form)
    usual = "S11" if kind.lower() == "reflection" else "S21"
    name = (trace or (usual if len(traces) > 1 else next(iter(traces)))).strip().upper()
    if name.isdigit() and 0 < int(name) <= len(traces):
        name = list(traces)[int(name) - 1]
    if name not in traces:
        raise InputError(
            f"{path}: it has no trace {name}, but {', '.join(traces)}; choose one with --trace"
        )
    good = np.isfinite(frequency) & np.isfinite(traces[name])
    frequency, first = np.unique(frequency[good], return_index=True)
    if len(frequency) < _MIN_POINTS:
        raise InputError(f"{path}: {len(frequency)} distinct frequencies are too few for a sweep")
    return frequency, traces[name][good][first], name if len(traces) > 1 else ""


def read_traces(
    path: Path, unit: str | None = None, form: str | None = None
) -> tuple[Quantity, dict[str, Array]]:
    """Return a file's frequencies, and each of its traces by name or number."""
    if not (is_workbook(path) or is_container(path)) and is_touchstone(
        path, text := read_text(path)
    ):
        return read_touchstone(path, text)
    table = read_columns(path)
    roles = [_column_role(label) for label in table.labels]
    column = roles.index("frequency") if "frequency" in roles else 0
    others = [i for i, role in enumerate(roles) if i != column and role != "frequency"]
    if len(others) == 1 and not roles[others[0]]:
        roles[others[0]] = "magnitude"
    if form is not None or not any(roles[i] for i in others):
        pair = _roles_without_header(table.values[:, others], form, path)
        roles = [pair[others.index(i) % 2] if i in others else "" for i in range(len(roles))]
    found: dict[str, dict[str, Array]] = defaultdict(dict)
    for i in (i for i in others if roles[i]):
        named = re.search(r"s_?(\d)[_,]?(\d)", table.labels[i], re.IGNORECASE)
        names = [f"S{named[1]}{named[2]}"] if named else []
        # A trace without a name of its own, or with one that is taken, gets a number.
        name = next(
            n for n in (*names, *map(str, range(1, len(roles) + 1))) if roles[i] not in found[n]
        )
        found[name][roles[i]] = table.values[:, i]
    if [len(parts) for parts in found.values()] == [1, 1] and len(
        {*map(tuple, found.values())}
    ) == 2:
        found = {
            next(iter(found)): {role: v for parts in found.values() for role, v in parts.items()}
        }
    traces = {
        name: z for name, parts in found.items() if (z := _as_complex(parts, path)) is not None
    }
    if not traces:
        raise InputError(
            f"{path}: a sweep needs a frequency column, and either real and imaginary parts or a "
            "magnitude and any phase"
        )
    return _frequency_column(table, column, unit, path), traces


def _column_role(label: str) -> str:
    words = re.sub(r"[_:]", " ", label.lower())
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, words)), "")


def _roles_without_header(values: Array, form: str | None, path: Path) -> tuple[str, str]:
    """Return the roles of a pair of columns that no header names."""
    if form is None and values.shape[1] >= 2:
        first, second = values[np.isfinite(values[:, :2]).all(axis=1), :2].T
        one_sign = (first <= 0).all() or (first >= 0).all()
        if one_sign and np.hypot(first, second).max(initial=0) > _MAX_PASSIVE_RESPONSE:
            raise InputError(
                f"{path}: no header names its columns, and they may be real and imaginary parts, "
                f"or magnitude and phase. Say which with --form: {', '.join(FORMS)}"
            )
    first, second = choose("form", form or FORMS[0], FORMS).replace("db", "decibels").split("-")
    return first, second


def _as_complex(parts: dict[str, Array], path: Path) -> Array | None:
    """Return a trace from its columns, which are keyed by role, or None if one is missing."""
    if "real" in parts and "imaginary" in parts:
        return np.asarray(parts["real"] + 1j * parts["imaginary"])
    magnitude = parts.get("decibels", parts.get("magnitude"))
    angle = next((parts[role] for role in ("radians", "degrees", "phase") if role in parts), None)
    if magnitude is None:
        return None
    if "decibels" in parts or np.nanmin(magnitude) < 0:
        # An amplitude ratio is the square root of the power ratio.
        magnitude = from_decibels(magnitude / 2)
    if angle is None:
        return np.asarray(magnitude)
    if not {"radians", "degrees"} & set(parts) and np.nanmax(np.abs(angle)) <= 2 * np.pi:
        if np.nanmax(magnitude) > _DEEP_RESONANCE * np.nanmin(magnitude):
            return np.asarray(magnitude * np.exp(1j * angle))
        raise InputError(
            f"{path}: its phase has no unit, and is so small that it may be in radians or in "
            f"degrees; name the unit in the header, or use --form: {', '.join(FORMS[1:])}"
        )
    return np.asarray(magnitude * np.exp(1j * (angle if "radians" in parts else np.radians(angle))))


def _frequency_column(table: Columns, column: int, unit: str | None, path: Path) -> Quantity:
    frequency = table.values[:, column]
    if unit is not None and frequency_unit_in(unit) is None:
        raise SpecError(f"unit: {unit!r} is not one of Hz, kHz, MHz and GHz")
    known_unit = frequency_unit_in(unit or table.labels[column]) or headers.frequency_unit(
        table.preamble
    )
    if known_unit is None:
        typical = np.nanmedian(frequency)
        if 100 <= typical < 1e6:
            raise InputError(
                f"{path}: the frequencies, near {typical:g}, have no unit; name it in the header "
                "or with --unit"
            )
        known_unit = u.GHz if typical < 100 else u.Hz
    return (frequency * known_unit).to(u.Hz)
