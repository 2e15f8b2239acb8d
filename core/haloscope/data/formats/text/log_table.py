"""Tables with a header and a row for each spectrum or moment, as text, ECSV or a workbook."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path

import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.errors import InputError
from haloscope.basics.units import parse_unit
from haloscope.data.formats.text.delimited import is_comment, read_sheets, uncommented
from haloscope.data.formats.text.sheets import Sheet, bracketed, is_blank
from haloscope.data.log import column_names
from haloscope.data.log.column_names import KNOWN_COLUMNS
from haloscope.data.log.times import parse_times

_BODY = slice(1, None)
# The header is looked for among this many rows.
_MAX_HEADER_ROW = 200
# The first cell of a spreadsheet's summary row.
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d")


class NoHeaderError(InputError):
    """A table has rows, but none of them is a header that names a known column."""


@attrs.frozen(kw_only=True)
class Style:
    """How to read a table whose header is missing or unusual: the keys of a spec's ``[log]``."""

    header: Sequence[str] = ()
    columns: Mapping[str, str] = attrs.field(factory=dict)

    def renamed(self, label: str) -> str:
        """Return a label under the name that `columns` gives it, with its unit."""
        for name, users_label in self.columns.items():
            if column_names.plain_name(users_label) == column_names.plain_name(label):
                unit = bracketed(users_label)[1] or bracketed(label)[1]
                return f"{name} [{unit}]" if unit else name
        return label


@attrs.frozen(eq=False)
class LogTable:
    """A header and the rows below it, without comments. `names` gives each column's index."""

    sheet: Sheet
    names: dict[str, int]
    style: Style = Style()

    @property
    def places(self) -> list[str]:
        """The file and row of each row below the header."""
        return [self.sheet.place(row) for row in range(1, len(self.sheet.rows))]

    @property
    def column_names_by_position(self) -> dict[int, str]:
        """One name for each column, by index.

        `names` may have two: a column labelled Tsys is both ``tsys`` and ``system_temperature``.
        """
        return {place: name for name, place in self.names.items()}

    def texts(self, name: str) -> list[str]:
        """Return a column's cells, with an empty string where there is no value."""
        return [
            "" if is_blank(cell) else cell for cell in self.sheet.cells(self.names[name], _BODY)
        ]

    def time_texts(self) -> list[str]:
        """Return the cells of the time, each after its date if that has a column of its own."""
        times = self.texts("time")
        dates = self.texts("date") if "date" in self.names else [""] * len(times)
        return [
            f"{date.removesuffix('00:00:00').rstrip('T ')} {time}".strip()
            if _TIME_OF_DAY.match(time)
            else time
            for date, time in zip(dates, times, strict=True)
        ]

    def columns(self) -> tuple[dict[str, Quantity], list[str]]:
        """Return the known columns and any other numeric ones, and a message for each bad cell."""
        found = {}
        faults: list[str] = []
        for name in self.names:
            if name in KNOWN_COLUMNS - set(column_names.FILE_COLUMNS):
                found[name], cell_faults = self._read_column(name)
                if name == "time" and cell_faults and np.isnan(found[name]).all():
                    del found[name]
                    faults.insert(0, f"{cell_faults[0]}. That column is not used.")
                else:
                    faults += cell_faults
            elif name not in KNOWN_COLUMNS and name.isidentifier():
                with contextlib.suppress(InputError):
                    values, cell_faults = self._read_column(name)
                    if 2 * len(cell_faults) < len(values) and np.isfinite(values).any():
                        found[name] = values
        return found, faults

    def _read_column(self, name: str) -> tuple[Quantity, list[str]]:
        column, place = self.names[name], self.sheet.place(0)
        if name == "time" and any(
            cell.count(":") or cell[1:].count("-") > 1 or cell.count("/") or cell.count(".") > 1
            for cell in self.texts(name)
        ):
            return parse_times(self.time_texts(), self.places)
        unit = column_names.label_unit(self.sheet.rows[0][column], place)
        values, faults = self.sheet.quantities(column, _BODY, unit)
        return column_names.checked(name, values, place), faults


def read_table(path: Path, needed: Sequence[str], style: Style | None = None) -> LogTable:
    """Read the table in a file that has one of the `needed` columns."""
    sheets, tables, style = read_sheets(path), [], style or Style()
    for sheet in sheets:
        top = _header_row(sheet, style)
        if top is not None or style.header:
            header = list(style.header) if top is None else uncommented(sheet.rows[top])
            tables.append(_table_below(sheet, -1 if top is None else top, header, style))
    if not tables:
        advice = f"it needs a column {' or '.join(needed)}"
        if any(sheet.rows for sheet in sheets):
            raise NoHeaderError(f"{path}: the table has no header row; {advice}")
        raise InputError(f"{path}: the table is empty; {advice}")
    usable = [table for table in tables if set(needed) & set(table.names)]
    if not usable:
        raise InputError(
            f"{tables[0].sheet.place(0)}: there is no column {' or '.join(map(repr, needed))}, "
            f"only {', '.join(tables[0].names)}"
        )
    if len(usable) > 1:
        raise InputError(
            f"{usable[0].sheet.name} and {usable[1].sheet.name} could each be the table; hide the "
            "one that is not, or save it apart"
        )
    if not usable[0].places:
        raise InputError(f"{usable[0].sheet.name}: the table is empty below its header")
    return usable[0]


def _header_row(sheet: Sheet, style: Style) -> int | None:
    """Return the row that names the most known columns. In a tie, a comment loses."""
    rows = [list(map(style.renamed, uncommented(cells))) for cells in sheet.rows[:_MAX_HEADER_ROW]]
    scores = [
        len(KNOWN_COLUMNS & {column_names.meaning(cell)[0] for cell in cells}) for cells in rows
    ]
    width = len(sheet.rows[-1]) if rows else 0
    likely = [
        row
        for row, score in enumerate(scores)
        if score > 1 or (score and len(rows[row]) == width > 1)
    ]
    return max(likely, key=lambda row: (scores[row], not is_comment(sheet.rows[row])), default=None)


def _table_below(sheet: Sheet, top: int, header: list[str], style: Style) -> LogTable:
    body = [row for row in range(top + 1, len(sheet.rows)) if not is_comment(sheet.rows[row])]
    body = [row for row in body if sheet.rows[row] != header]
    header = list(map(style.renamed, header))
    if body and (with_units := _with_units(header, sheet.rows[body[0]])):
        header, body = with_units, body[1:]
    while body and _TOTAL.fullmatch(next(filter(None, sheet.rows[body[-1]]))):
        body.pop()
    for row in body:
        if any(sheet.rows[row][len(header) :]):
            raise InputError(
                f"{sheet.place(row)}: more cells than the header's {len(header)}; between commas, "
                "a decimal comma needs quotes"
            )
    lines = [sheet.lines[row] for row in (max(top, 0), *body)]
    table = Sheet(sheet.name, [header, *(sheet.rows[row] for row in body)], lines)
    return LogTable(table, column_names.meanings(header, table.place(0)), style)


def _with_units(header: list[str], cells: list[str]) -> list[str]:
    """Return the header with the units of the row below it, or nothing if that row holds data."""
    units = ["" if is_blank(cell) else cell.strip("[]() ") for cell in cells]
    if not any(units) or any(unit[:1].isdigit() for unit in units if not unit.startswith("1/")):
        return []
    pairs = list(zip_longest(header, units[: len(header)], fillvalue=""))
    # Only a column of numbers has a unit, whatever is written under the others.
    wanted = [
        unit
        for label, unit in pairs
        if unit and column_names.meaning(label)[0] in column_names.UNITS
    ]
    try:
        parsed = {unit: parse_unit(unit) for unit in wanted}
    except (ValueError, TypeError):
        return []
    if not parsed:
        return []
    return [
        f"{label} [{unit}]" if unit in parsed and not bracketed(label)[1] else label
        for label, unit in pairs
    ]
