"""Reading quantities from text, and converting decibels."""

import re
from functools import lru_cache
from typing import Any

import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import SpecError

_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(.*)")
_THOUSANDS_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

# The units that are common in a haloscope's log. Their letter case is ignored.
_COMMON_UNITS = {
    name.casefold(): name
    for name in (
        *("Hz", "kHz", "MHz", "GHz", "THz", "K", "mK", "uK", "s", "ms", "min", "h", "T", "mT"),
        *("L", "mL", "cm3", "m3", "eV", "MeV", "GeV", "GeV/cm3", "km/s", "m/s", "W", "mW"),
    )
} | {
    "sec": "s",
    "secs": "s",
    "seconds": "s",
    "minutes": "min",
    "hr": "h",
    "hours": "h",
    "kelvin": "K",
    "db": "dB",
}
_COMMON_UNITS |= {"tesla": "T", "litre": "L", "liter": "L", "days": "d", "degrees": "deg"}
_CASE_SENSITIVE = ("mHz", "meV")


@lru_cache(maxsize=1024)
def parse_unit(text: str) -> u.UnitBase:
    """Read a unit. Common ones may be in any letter case: ``MHZ`` and ``mhz`` mean MHz.

    The exact spellings ``mHz`` and ``meV`` keep their meanings, millihertz and millielectronvolts.
    """
    text = text.strip().replace("µ", "u").replace("μ", "u").replace("³", "3")
    text = re.sub(r"\bcc\b", "cm3", text, flags=re.IGNORECASE)
    return u.Unit(text if text in _CASE_SENSITIVE else _COMMON_UNITS.get(text.casefold(), text))


def frequency_unit_in(label: str) -> u.UnitBase | None:
    """Return the frequency unit that a label such as ``freq_GHz`` or ``f (mhz)`` names."""
    match = re.search(r"(?:(?<![a-z])|(?<=freq)|(?<=frequency))[kmgt]?hz", label, re.IGNORECASE)
    return parse_unit(match[0]) if match else None


def decimal_point(number: str) -> str:
    """Turn a decimal comma into a point, and refuse one that may separate thousands."""
    if _THOUSANDS_OR_DECIMAL.fullmatch(number):
        raise ValueError(
            f"{number!r} is ambiguous: write {number.replace(',', '')} or "
            f"{number.replace(',', '.')}"
        )
    return number.replace(",", ".")


def as_quantity(value: Any, unit: str, name: str) -> u.Quantity:
    """Return `value`, a quantity or text like ``"8 T"``, checked to have `unit`'s dimension."""
    wanted = f"give it in {unit} or another unit of {_dimension(parse_unit(unit))}"
    if isinstance(value, str):
        match = _NUMBER_AND_UNIT.fullmatch(value.strip().replace("−", "-"))
        if match is None:
            raise SpecError(f'{name}: {value!r} is not a number and a unit, such as "1 {unit}"')
        try:
            number = float(decimal_point(match[1]))
        except ValueError as error:
            raise SpecError(f"{name}: {error}") from None
        try:
            value = number * parse_unit(match[2]) if match[2] else number
        except (ValueError, TypeError):
            raise SpecError(f"{name}: unknown unit {match[2]!r}; {wanted}") from None
    if not isinstance(value, u.Quantity):
        raise SpecError(f'{name}: {value!r} has no unit; {wanted}, as text such as "1 {unit}"')
    if not value.unit.is_equivalent(parse_unit(unit)):
        raise SpecError(f"{name}: {value} has the wrong dimension; {wanted}")
    return value


def number_and_unit(text: str) -> tuple[str, str]:
    """Split text such as ``"10 s"``. What does not begin with a number is returned whole."""
    match = _NUMBER_AND_UNIT.fullmatch(text.strip().replace("−", "-"))
    return (match[1], match[2]) if match else (text, "")


def quantity_text(value: u.Quantity) -> str:
    """Return text that `as_quantity` reads back exactly."""
    return f"{float(value.value)!r} {value.unit}"


def from_decibels(level: Array) -> Array:
    """Return the power ratio of each level in dB. A level that overflows becomes infinity."""
    with np.errstate(over="ignore"):
        return np.asarray(10 ** (level / 10))


@lru_cache(maxsize=1024)
def _dimension(unit: u.UnitBase) -> str:
    return str(unit.physical_type).replace("/", " or ")
