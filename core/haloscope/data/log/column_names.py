"""What a column's label means: its name, among the usual symbols, and its unit."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.errors import InputError
from haloscope.basics.units import parse_unit
from haloscope.data.formats.text.sheets import bracketed
from haloscope.data.log.columns import AXIS_COLUMNS, COLUMNS
from haloscope.data.log.times import as_time

FILE_COLUMNS = ("file", "transmission_file", "reflection_file")
UNITS = {name: unit for name, (unit, _, _) in COLUMNS.items()} | dict.fromkeys(
    (*AXIS_COLUMNS, "rbw"), "Hz"
)
KNOWN_COLUMNS = {*UNITS, *FILE_COLUMNS, "time"}
# The usual symbols, without their case or underscores. A bare Q could be loaded or not.
_SYMBOLS = {
    "file": "filename path spectrumfile",
    "time": "timestamp datetime date unixtime starttime utc",
    "cavity_frequency": "fc f0 fcav fres nuc νc cavityfreq resonancefrequency resonantfrequency",
    "loaded_q": "ql qloaded",
    "coupling": "beta β",
    "form_factor": "c010 cnml",
    "system_temperature": "tsys",
    "integration_time": "tint tau τ exposure livetime",
    "averages": "navg naverages",
    "magnetic_field": "b0 bfield",
    "local_oscillator": "lo flo lofreq lofrequency",
}
_MEANINGS = {symbol: name for name, symbols in _SYMBOLS.items() for symbol in symbols.split()}
_MEANINGS |= {name.replace("_", ""): name for name in KNOWN_COLUMNS}
_UNIT_AT_END = re.compile(r"(.+?)[_ /]+([kMG]?Hz|m?K|m?T|m?s)", re.IGNORECASE)
# A cavity mode in brackets, as in C (TM010), is not a unit.
_MODE = re.compile(r"(t[em])? ?_?0\d\d|t[em] ?_?\d{3}", re.IGNORECASE)
_NO_UNIT = ("", "-", "1", "dimensionless", "unitless", "utc", "unix", "iso")


def plain_name(label: str) -> str:
    """Return a label as a name in lower case, without its unit."""
    return re.sub(r"[\s_-]+", "_", bracketed(label)[0].lower())


def meaning(label: str) -> tuple[str, str]:
    """Return the column that a label stands for, and the text of its unit."""
    name, unit = bracketed(label)
    unit = "" if unit.lower() in _NO_UNIT or _MODE.fullmatch(unit) else unit
    readings = [(name, unit)]
    if not unit and (match := _UNIT_AT_END.fullmatch(name)):
        readings.append((match[1], match[2]))
    for text, given_unit in readings:
        if known := _MEANINGS.get(re.sub(r"[\s_.{}$\\-]", "", text.lower())):
            return known, given_unit
    return plain_name(label), unit


def meanings(labels: Iterable[str], place: str) -> dict[str, int]:
    """Return each column's index by name.

    A column labelled with a symbol, such as Tsys, is listed under that symbol. It is also listed
    under the full name, unless another column has that name as its label.
    """
    found: dict[str, int] = {}
    numbered = [(i, label) for i, label in enumerate(labels) if label]
    spellings = Counter(plain_name(label) for label in {label for _, label in numbered})
    # Labels such as t(s) and T(K) are different columns. They are used only if the spec names one.
    numbered = [
        (i, label)
        for i, label in numbered
        if spellings[plain_name(label)] == 1 or meaning(label)[0] in KNOWN_COLUMNS
    ]
    for i, label in numbered:
        if found.setdefault(plain_name(label), i) != i:
            raise InputError(f"{place}: there are two columns {plain_name(label)!r}")
    literal_names = set(found)
    for i, label in numbered:
        name = meaning(label)[0]
        if name not in literal_names and found.setdefault(name, i) != i:
            raise InputError(f"{place}: two columns stand for {name!r}; give one that name")
    return found


def label_unit(label: str, place: str) -> u.UnitBase | None:
    """Return the unit that a label states, if it does."""
    text = meaning(label)[1]
    try:
        # A scale must be written as one, such as x1000 or 10^3. A bare number is refused.
        if re.fullmatch(r"[\d.]+", text):
            raise ValueError
        return parse_unit(text.lstrip("x× ").replace("10^", "1e")) if text else None
    except (ValueError, TypeError):
        raise InputError(f"{place}: unknown unit in {label!r}") from None


def checked(name: str, values: Quantity, place: str) -> Quantity:
    """Return a column in the core's own unit, if it is one that the core knows."""
    if name == "time":
        return as_time(values, place)
    if name not in UNITS:
        return values
    unit = u.Unit(UNITS[name])
    if values.unit.is_equivalent(unit):
        # The sign of a magnet's field is only its polarity.
        return abs(values.to(unit)) if name == "magnetic_field" else values.to(unit)
    if not np.isfinite(values).any():
        return values.value * unit
    if values.unit == u.one:
        raise InputError(f"{place}: the column {name!r} needs a unit, as in [{unit}]")
    wanted = f"a unit such as {unit}" if str(unit) else "no unit"
    raise InputError(f"{place}: the column {name!r} has the wrong dimension; it needs {wanted}")


def from_mapping(table: Mapping[str, Any], place: str) -> dict[str, Quantity]:
    """Return the numbers and times among some labelled columns, such as a frame's or a table's."""
    labels, found = [str(label) for label in table], {}
    for name, i in meanings(labels, place).items():
        values = list(table.values())[i]
        given_unit = getattr(values, "unit", None) or None
        if name == "time" and given_unit is None and not meaning(labels[i])[1]:
            found[name] = as_time(values, place)
            continue
        array = np.asarray(values)
        if array.dtype.kind == "M" or hasattr(values, "unix"):
            found[name] = as_time(values, place)
        elif array.dtype.kind in "fiub" or name in UNITS:
            masked = getattr(values, "mask", False) if isinstance(values, np.ndarray) else False
            try:
                array = np.where(masked, np.nan, array.astype(float))
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"{place}: the column {name!r} must hold numbers: {error}"
                ) from None
            found[name] = checked(
                name, array * (given_unit or label_unit(labels[i], place) or u.one), place
            )
    return found
