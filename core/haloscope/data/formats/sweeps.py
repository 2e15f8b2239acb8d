"""Reading a network analyser's sweep from text columns or a Touchstone file."""

import io
import re
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.units import frequency_unit_in
from haloscope.data.formats.delimited import read_columns
from haloscope.data.formats.text import read_text

# What a column holds, by the first pattern that its label matches.
_ROLES = {
    "frequency": r"freq|hz\b|^f\b",
    "real": r"real|\bre\b",
    "imaginary": r"imag|\bim\b",
    "radians": r"\brad",
    "degrees": r"phase|deg|\bph\b|ang|°",
    "decibels": r"db\b|log",
    "magnitude": r"mag|\babs|amp|\bmg\b",
}


def read_sweep(path: str | Path, kind: str, unit: str | None = None) -> tuple[Quantity, Array]:
    """Return a sweep's frequencies and complex response, for `fit_cavity`.

    Parameters
    ----------
    path
        Touchstone, or text columns: frequency, real and imaginary, unless a header names them
        otherwise (magnitude or dB, and phase).
    kind
        From a two-port Touchstone file, ``"reflection"`` takes S11 and the others S21.
    unit
        The unit of a frequency column whose header names none. Without it, values under 100 are
        GHz and values over 10⁶ are Hz.
    """
    path = Path(path)
    touchstone = re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower())
    frequency, response = _touchstone(path, kind) if touchstone else _text(path, unit)
    good = np.isfinite(frequency) & np.isfinite(response)
    frequency, first = np.unique(frequency[good], return_index=True)
    if len(frequency) < max(12, good.sum() / 2):
        raise InputError(f"{path}: {len(frequency)} distinct frequencies are too few for a sweep")
    return frequency, response[good][first]


def _touchstone(path: Path, kind: str) -> tuple[Quantity, Array]:
    # Not skrf.Network, which first tries to unpickle the file.
    from skrf.io import Touchstone

    text = io.StringIO(re.sub(r"(?<=\d),(?=\d)", ".", read_text(path)))
    text.name = path.name.lower()
    try:
        with warnings.catch_warnings(action="ignore"):
            file = Touchstone(text)
            hertz, matrix = file.get_sparameter_arrays()
        port = 0 if kind == "reflection" or matrix.shape[1] == 1 else 1
        if file.parameter != "s":
            raise ValueError(f"it holds {file.parameter.upper()} parameters, not S")
        return hertz * u.Hz, matrix[:, port, 0]
    except Exception as error:  # the parser has no error type of its own
        raise InputError(f"{path}: not a readable Touchstone file: {error}") from None


def _text(path: Path, unit: str | None) -> tuple[Quantity, Array]:
    table = read_columns(path)
    named: dict[str, int] = {}
    for column, label in enumerate(table.labels):
        words = label.lower().replace("_", " ")
        roles = [role for role, pattern in _ROLES.items() if re.search(pattern, words)]
        named.setdefault(roles[0] if roles else "", column)
    values = {role: table.values[:, column] for role, column in named.items()}
    size = values.get(
        "magnitude", 10 ** (values["decibels"] / 20) if "decibels" in values else None
    )
    phase = values.get("radians", np.radians(values["degrees"]) if "degrees" in values else None)
    if "real" in values and "imaginary" in values:
        response = values["real"] + 1j * values["imaginary"]
    elif size is not None and phase is not None:
        response = size * np.exp(1j * phase)
    elif table.values.shape[1] >= 3 and set(named) <= {"", "frequency"}:
        response = table.values[:, 1] + 1j * table.values[:, 2]
    else:
        raise InputError(
            f"{path}: a sweep needs a frequency column, and either real and imaginary parts or "
            "magnitude and phase"
        )
    column = named.get("frequency", 0)
    frequency = table.values[:, column]
    if unit is not None and frequency_unit_in(unit) is None:
        raise SpecError(f"unit: {unit!r} is not one of Hz, kHz, MHz and GHz")
    stated = frequency_unit_in(unit or table.labels[column])
    if stated is None:
        typical = np.nanmedian(frequency)
        if 100 <= typical < 1e6:
            raise InputError(
                f"{path}: the frequencies, near {typical:g}, have no unit; name it in the header "
                "or with --unit"
            )
        stated = u.GHz if typical < 100 else u.Hz
    return (frequency * stated).to(u.Hz), response
