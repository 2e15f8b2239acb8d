"""Short summaries of objects, as text and for notebooks."""

import html
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity

# These limits keep a summary under 1500 characters.
_MAX_WIDTH, _MAX_ROWS = 160, 12
_MAX_TEXT_LENGTH = 1400


class Summarised:
    """Gives a class a short `repr`, and a table in notebooks, from the rows of its `_summary`."""

    __slots__ = ()

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        """Return a heading, and a value for each label. Empty values are left out."""
        raise NotImplementedError

    def _rows(self) -> tuple[str, list[tuple[str, str]]]:
        heading, rows = self._summary()
        shown = [(label, _shorten(value)) for label, value in rows.items() if value]
        return _shorten(heading), shown[:_MAX_ROWS]

    def __repr__(self) -> str:
        heading, rows = self._rows()
        width = max((len(label) for label, _ in rows), default=0)
        lines = [heading, *(f"  {label:{width}}  {value}" for label, value in rows)]
        return "\n".join(lines)[:_MAX_TEXT_LENGTH]

    def _repr_html_(self) -> str:
        heading, rows = self._rows()
        left = 'style="text-align:left"'
        body = "".join(
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(value)}</td></tr>"
            for label, value in rows
        )
        # These classes keep a notebook from reading a user's dollar signs as mathematics.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f'<tr><th colspan="2" {left}>{html.escape(heading)}</th></tr>{body}</table>'
        )


def _shorten(text: str) -> str:
    return text if len(text) <= _MAX_WIDTH else textwrap.wrap(text, _MAX_WIDTH - 2)[0] + " …"


def titled(name: str, labels: tuple[str, ...] | list[str]) -> str:
    """Return a heading with the data's caveats first, where shortening cannot remove them."""
    return " | ".join([*labels, name])


def counted(count: int, one: str, many: str = "") -> str:
    """Return a count with its noun."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def duration(time: Quantity) -> str:
    """Return a time in the unit that suits it."""
    unit = next((unit for unit in (u.yr, u.day, u.h) if time > 2 * unit), u.s)
    return f"{float(f'{time.to_value(unit):.3g}'):g} {'days' if unit == u.day else unit}"


def span(values: Quantity, unit: u.UnitBase | str) -> str:
    """Return the range of some values, with enough digits to tell its ends apart."""
    low, high = float(values.min().to_value(unit)), float(values.max().to_value(unit))
    name = "L" if unit == u.L else u.Unit(unit).to_string("unicode")
    if low == high:
        return f"{low:.9g} {name}".strip()
    digits = next((n for n in range(3, 12) if high - low > abs(high) * 10 ** (2 - n)), 12)
    return f"{low:.{digits}g} to {high:.{digits}g} {name}".strip()


def ranges_text(ranges: Quantity, unit: u.UnitBase | str, most: int = 4) -> str:
    """Return some ranges, each a row of two ends. If there are over `most`, they are counted."""
    if len(ranges) > most:
        part = float(np.diff(ranges).sum() / np.ptp(ranges))
        return f"{len(ranges)} ranges that fill {part:.2%} of {span(ranges, unit)}"
    *others, last = (span(ends, unit) for ends in ranges)
    return f"{', '.join(others)} and {last}" if others else last


class LazyTexts(Sequence[str]):
    """So many texts, such as the places of a table's rows, each made only when it is wanted."""

    def __init__(self, count: int, text: Callable[[int], str]) -> None:
        self._indices, self._text = range(count), text

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        found = self._indices[index]
        return list(map(self._text, found)) if isinstance(found, range) else self._text(found)
