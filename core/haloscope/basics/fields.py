"""Declaring a model's settings, and converting them from and to a spec's tables."""

import math
import operator
import types
import typing
from collections.abc import Collection, Mapping
from functools import lru_cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar

import astropy.units as u
import attrs

from haloscope.basics import errors
from haloscope.basics.errors import MissingSettingError, SpecError
from haloscope.basics.units import as_quantity, parse_unit, quantity_text

T = TypeVar("T")

_type_hints: Any = lru_cache(maxsize=256)(typing.get_type_hints)


def setting(
    default: Any = attrs.NOTHING,
    *,
    unit: str | None = None,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    choices: Collection[str] | None = None,
) -> Any:
    """Declare a checked setting of a frozen attrs class.

    Parameters
    ----------
    default
        Omit it to make the setting required.
    unit
        The setting is a quantity of this dimension, given as a quantity or as text.
    above, at_least, below, at_most
        Bounds, in `unit` if there is one.
    choices
        The words allowed, matched in any letter case.

    Examples
    --------
    >>> import astropy.units as u
    >>> import attrs
    >>> from haloscope import setting
    >>> @attrs.frozen
    ... class Drift:
    ...     limit: u.Quantity = setting("60 kHz", unit="Hz", above=0)
    >>> Drift().limit
    <Quantity 60. kHz>
    """
    bounds = [
        (above, operator.gt, "above"),
        (at_least, operator.ge, "at least"),
        (below, operator.lt, "below"),
        (at_most, operator.le, "at most"),
    ]

    def check(value: Any, name: str) -> Any:
        if choices is not None:
            return errors.choose(name, value, choices)
        if unit is not None:
            value = as_quantity(value, unit, name)
            if not value.isscalar:
                raise SpecError(f"{name}: must be one value, not an array")
        number = value if unit is None else float(value.to_value(parse_unit(unit)))
        if isinstance(number, Real) and not math.isfinite(number):
            raise SpecError(f"{name}: must be finite, not {value}")
        for bound, holds, word in bounds:
            if bound is not None and not holds(number, bound):
                limit = f"{bound:g} {unit or ''}".strip()
                raise SpecError(f"{name}: must be {word} {limit}, not {value}")
        return value

    def convert(value: Any, field: Any) -> Any:
        return None if value is None else check(value, field.name)

    return attrs.field(
        default=default,
        converter=attrs.Converter(convert, takes_field=True),
        kw_only=True,
        metadata={"unit": unit},
    )


def as_table(value: Any, place: str) -> dict[str, Any]:
    """Return a copy of a spec's table, or raise an error that names `place`."""
    if not isinstance(value, Mapping):
        raise SpecError(f"{place}: must be a table such as [{place}], not {value!r}")
    return dict(value)


def from_table(cls: type[T], table: Any, place: str) -> T:
    """Build `cls` from a spec's table. Errors name the key, starting with `place`."""
    table = as_table(table, place)
    fields = {field.name: field for field in attrs.fields(cls)} if attrs.has(cls) else {}
    hints = _type_hints(cls) if fields else {}
    values = {}
    for key, value in table.items():
        if key not in fields:
            raise SpecError(f"{place}.{key}: unknown key. {errors.choices(key, fields)}")
        united = fields[key].metadata.get("unit")
        values[key] = value if united else typed(value, hints[key], f"{place}.{key}")
    for key, field in fields.items():
        if field.default is attrs.NOTHING and key not in values:
            unit = field.metadata.get("unit")
            example = f', as text such as "1 {unit}"' if unit else ""
            raise MissingSettingError(f"{place}.{key}: this setting is required{example}")
    try:
        return cls(**values)
    except SpecError as error:
        raise type(error)(f"{place}.{error}") from None


def typed(value: Any, hint: Any, place: str) -> Any:
    """Return a TOML value as the type `hint`, or raise an error that names `place`."""
    if hint is Any:
        return value
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return typed(value, arguments[0], place)
    if origin is tuple and isinstance(value, list | tuple):
        return tuple(typed(item, arguments[0], f"{place}[{i}]") for i, item in enumerate(value))
    if origin in (dict, Mapping) and isinstance(value, Mapping):
        return {key: typed(item, arguments[1], f"{place}.{key}") for key, item in value.items()}
    if attrs.has(hint):
        return from_table(hint, value, place)
    number = isinstance(value, Real) and not isinstance(value, bool)
    if hint is float and number:
        return float(value)
    if hint is int and number and (isinstance(value, Integral) or float(value).is_integer()):
        return int(value)
    if hint is Path and isinstance(value, str | Path):
        return Path(value)
    if hint in (str, bool) and isinstance(value, hint):
        return value
    wanted = {
        float: "a number with no unit",
        int: "a whole number",
        bool: "true or false",
        str: "text in quotes",
        Path: "a path in quotes",
        tuple: "a list",
    }.get(origin or hint, "a table")
    raise SpecError(f"{place}: must be {wanted}, not {value!r}")


def to_table(value: Any) -> Any:
    """Return settings as plain TOML values; the inverse of `from_table`."""
    if isinstance(value, u.Quantity):
        return quantity_text(value)
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, tuple):
        return [to_table(item) for item in value]
    if isinstance(value, Mapping):
        return {key: to_table(item) for key, item in value.items() if item is not None}
    if attrs.has(type(value)):
        return to_table(attrs.asdict(value, recurse=False))
    return value
