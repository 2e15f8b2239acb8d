"""Tables with a header and a row for each spectrum or moment, in any format."""

import contextlib
import re
from collections.abc import Callable, Mapping, Sequence, Set
from itertools import zip_longest
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.display import LazyTexts
from haloscope.basics.errors import InputError
from haloscope.basics.units import parse_unit
from haloscope.data.formats.tables import TypedTable, is_container, table_in_container
from haloscope.data.formats.text.delimited import (
    guess_separator,
    is_comment,
    is_workbook,
    read_sheets,
    split_cells,
    uncommented,
)
from haloscope.data.formats.text.encoding import decoded
from haloscope.data.formats.text.long_tables import read_long_table
from haloscope.data.formats.text.sheets import Sheet, bracketed, is_blank
from haloscope.data.log import column_names
from haloscope.data.log.column_names import KNOWN_COLUMNS, plain_name
from haloscope.data.log.times import (
    as_time,
    is_date_text,
    parse_many_times,
    parse_times,
    states_zone,
    zone_is_guessed,
    zone_of_label,
)

_BODY = slice(1, None)
# The header is looked for among this many rows.
_MAX_HEADER_ROW = 200
# The first cell of a spreadsheet's summary row.
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
# A text table of this many bytes, in all of its files, is read by numpy.
_LONG_BYTES = 2**19
# Its layout is then taken from this many lines of each file, within this many bytes.
_HEAD_LINES, _HEAD_BYTES = 250, 2**16
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan", re.IGNORECASE)
# A logger writes all its times alike, so this many show whether it states their zone.
_TIMES_CHECKED = 5
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d")


class NoHeaderError(InputError):
    """A table has rows, but none of them is a header that names a known column."""


@attrs.frozen(kw_only=True)
class Style:
    """How to read a table whose header is missing or unusual: the keys of a spec's ``[log]``."""

    header: Sequence[str] = ()
    columns: Mapping[str, str] = attrs.field(factory=dict)
    sensors: Mapping[str, str] = attrs.field(factory=dict)
    # How the names begin of any columns of numbers that a log would not have.
    numeric: tuple[str, ...] = ()
    # The readers that plugins offer, by the suffix of their files.
    readers: Mapping[str, Callable[[Path], Mapping[str, Array]]] = attrs.field(factory=dict)

    def renamed(self, labels: Sequence[str]) -> list[str]:
        """Return labels under the names that `columns` gives them, with their units.

        A label that is spelled exactly as the spec has it goes before any in another letter case.
        """
        found = list(labels)
        for name, given in self.columns.items():
            alike = [i for i, label in enumerate(labels) if plain_name(label) == plain_name(given)]
            exact = [i for i in alike if bracketed(labels[i])[0] == bracketed(given)[0]]
            for i in (i for i in exact or alike if found[i] == labels[i]):
                unit = bracketed(given)[1] or bracketed(labels[i])[1]
                found[i] = f"{name} [{unit}]" if unit else name
        return found


@attrs.frozen(eq=False)
class _TextTable:
    """A sheet whose first row is its header, with the methods of a `TypedTable`."""

    sheet: Sheet

    @property
    def name(self) -> str:
        return self.sheet.name

    @property
    def labels(self) -> Sequence[str]:
        return self.sheet.rows[0]

    def __len__(self) -> int:
        return len(self.sheet.rows) - 1

    def place(self, row: int) -> str:
        return self.sheet.place(row + 1)

    def texts(self, column: int, rows: slice = slice(None)) -> list[str]:
        return self.sheet.cells(column, _BODY)[rows]

    def quantities(self, column: int, unit: u.UnitBase | None) -> tuple[Quantity, list[str]]:
        return self.sheet.quantities(column, _BODY, unit)


@attrs.frozen(eq=False)
class LogTable:
    """A header, at the place `top`, and the rows below it. `names` gives each column's index."""

    body: TypedTable | _TextTable
    names: dict[str, int]
    top: str

    @property
    def name(self) -> str:
        """What messages call it."""
        return self.body.name

    @property
    def places(self) -> Sequence[str]:
        """The file and row of each row below the header."""
        return LazyTexts(len(self.body), self.body.place)

    @property
    def column_names_by_position(self) -> dict[int, str]:
        """One name for each column, by index.

        `names` may have two: a column labelled Tsys is both ``tsys`` and ``system_temperature``.
        """
        return {place: name for name, place in self.names.items()}

    def texts(self, name: str, rows: slice = slice(None)) -> list[str]:
        """Return a column's cells, with an empty string where there is no value."""
        return ["" if is_blank(cell) else cell for cell in self.body.texts(self.names[name], rows)]

    def rows_with(self, name: str, text: str) -> Array:
        """Return true in each row whose cell in a column is this text, in any letter case."""
        wanted, body = text.strip().lower(), self.body
        if isinstance(body, _TextTable):
            return np.array([cell.lower() == wanted for cell in self.texts(name)])
        values = body.arrays[self.names[name]]
        if values.dtype.kind == "S":
            return np.asarray(np.strings.lower(values) == wanted.encode())
        return np.asarray(values == (float(wanted) if wanted.isdigit() else np.nan))

    def time_texts(self, rows: slice = slice(None)) -> list[str]:
        """Return the cells of the time, each after its date if that has a column of its own."""
        times = self.texts("time", rows)
        dates = self.texts("date", rows) if "date" in self.names else [""] * len(times)
        return [
            f"{date.removesuffix('00:00:00').rstrip('T ')} {time}".strip()
            if _TIME_OF_DAY.match(time)
            else time
            for date, time in zip(dates, times, strict=True)
        ]

    @property
    def zone_is_guessed(self) -> bool:
        """Whether its times are taken as UTC only because nothing states their zone."""
        with zone_of_label(self.body.labels[self.names["time"]]):
            return any(map(zone_is_guessed, self.time_texts(slice(_TIMES_CHECKED))))

    def columns(self, *, bare_times: bool = False) -> tuple[dict[str, Quantity], list[str]]:
        """Return the known columns and any other numeric ones, and a message for each bad cell.

        With `bare_times`, times that are numbers without a unit stay so, for `as_time` to read.
        """
        found = {}
        faults: list[str] = []
        for name in self.names:
            if name == "time":
                found[name], cell_faults = self._read_times(bare_times)
                if cell_faults and np.isnan(found[name]).all():
                    del found[name]
                    faults.insert(0, f"{cell_faults[0]}. That column is not used.")
                else:
                    faults += cell_faults
            elif name in KNOWN_COLUMNS - set(column_names.FILE_COLUMNS):
                found[name], cell_faults = self._read_column(name)
                faults += cell_faults
            elif name not in KNOWN_COLUMNS and name.isidentifier():
                with contextlib.suppress(InputError):
                    values, cell_faults = self._read_column(name)
                    if 2 * len(cell_faults) < len(values) and np.isfinite(values).any():
                        found[name] = values
        return found, faults

    def times(self) -> Quantity:
        """Return the column ``time``, with NaN for a bad cell, or say why none can be read."""
        values, faults = self._read_times(bare=False)
        if faults and np.isnan(values).all():
            raise InputError(faults[0])
        return values

    def _read_column(self, name: str) -> tuple[Quantity, list[str]]:
        values, faults = self._numbers(name)
        return column_names.checked(name, values, self.top), faults

    def _numbers(self, name: str) -> tuple[Quantity, list[str]]:
        unit = column_names.label_unit(self.body.labels[self.names[name]], self.top)
        return self.body.quantities(self.names[name], unit)

    def _read_times(self, bare: bool) -> tuple[Quantity, list[str]]:
        body, column = self.body, self.names["time"]
        typed = isinstance(body, TypedTable)
        with zone_of_label(label := body.labels[column]):
            if isinstance(body, TypedTable) and (texts := body.arrays[column]).dtype.kind == "S":
                if self.names.get("date", column) != column and _TIME_OF_DAY.match(
                    self.texts("time", slice(1))[0]
                ):
                    texts = body.arrays[self.names["date"]].astype("S") + b" " + texts
                return parse_many_times(texts, self.places)
            if any(map(is_date_text, self.texts("time", slice(1 if typed else None)))):
                return parse_times(self.time_texts(), self.places)
            values, faults = self._numbers("time")
            undecided = bare and values.unit == u.one and not states_zone(label)
            return values if undecided else as_time(values, self.top), faults


def read_table(
    path: Path, needed: Sequence[str], style: Style | None = None, parts: int = 1
) -> LogTable:
    """Read the table in a file that has one of the `needed` columns.

    A log that is kept in many `parts`, such as a file a day, is read as quickly as if it were one.
    """
    style, reader = style or Style(), (style or Style()).readers.get(path.suffix.lower())
    if reader or is_container(path):
        typed = TypedTable.of(str(path), reader(path)) if reader else table_in_container(path)
        labels = style.renamed(typed.labels if any(typed.labels) else style.header)
        if len(labels) != len(typed.labels):
            raise NoHeaderError(f"{path}: label its {len(typed.labels)} columns with log.header")
        table = LogTable(
            attrs.evolve(typed, labels=labels), column_names.meanings(labels, str(path)), str(path)
        )
        return _usable([table], needed)
    long = path.is_file() and path.stat().st_size * parts >= _LONG_BYTES and not is_workbook(path)
    quick = _read_long(path, needed, style) if long else None
    return quick or _table_in(read_sheets(path), path, needed, style)


def _read_long(path: Path, needed: Sequence[str], style: Style) -> LogTable | None:
    """Return a long table of plain rows, whose layout its first rows show; otherwise None."""
    with path.open("rb") as file:
        start = file.read(_HEAD_BYTES)
    if b"\0" in start or start.startswith(b"# %ECSV") or b"\n" not in start:
        return None
    lines = decoded(start.rpartition(b"\n")[0], path).split("\n")
    if len(lines) <= _HEAD_LINES and len(start) < _HEAD_BYTES:
        return None
    lines = lines[:_HEAD_LINES]
    head = _table_in([split_cells(path, lines)], path, needed, style)
    assert isinstance(head.body, _TextTable)
    units, numeric = [], []
    for column, label in enumerate(head.body.labels):
        cells = [cell for cell in head.body.texts(column) if not is_blank(cell)]
        plain = 2 * sum(map(_is_plain_number, cells)) >= len(cells)
        name = head.column_names_by_position.get(column)
        has_unit = name in column_names.UNITS
        if not plain and (has_unit or (name == "time" and not is_date_text(cells[0]))):
            return None
        numeric.append(plain and name not in column_names.FILE_COLUMNS)
        units.append(column_names.label_unit(label, head.top) if has_unit else None)
    body = read_long_table(path, head.body.sheet, units, numeric, guess_separator(lines))
    return attrs.evolve(head, body=body)


def _is_plain_number(cell: str) -> bool:
    return bool(_PLAIN_NUMBER.fullmatch(cell)) and not is_date_text(cell)


def _table_in(sheets: list[Sheet], path: Path, needed: Sequence[str], style: Style) -> LogTable:
    tables = []
    for sheet in sheets:
        top = _header_row(sheet, style, KNOWN_COLUMNS | set(needed))
        if top is not None or style.header:
            header = list(style.header) if top is None else uncommented(sheet.rows[top])
            tables.append(_table_below(sheet, -1 if top is None else top, header, style))
    if not tables:
        advice = f"it needs a column {' or '.join(needed)}"
        if any(sheet.rows for sheet in sheets):
            raise NoHeaderError(f"{path}: the table has no header row; {advice}")
        raise InputError(f"{path}: the table is empty; {advice}")
    return _usable(tables, needed)


def _usable(tables: list[LogTable], needed: Sequence[str]) -> LogTable:
    usable = [table for table in tables if set(needed) & set(table.names)]
    if not usable:
        raise InputError(
            f"{tables[0].top}: there is no column {' or '.join(map(repr, needed))}, "
            f"only {', '.join(tables[0].names)}"
        )
    if len(usable) > 1:
        raise InputError(
            f"{usable[0].name} and {usable[1].name} could each be the table; hide the one that is "
            "not, or save it apart"
        )
    if not usable[0].places:
        raise InputError(f"{usable[0].name}: the table is empty below its header")
    return usable[0]


def _header_row(sheet: Sheet, style: Style, known: Set[str]) -> int | None:
    """Return the row that names the most known columns. In a tie, a comment loses."""
    rows = [style.renamed(uncommented(cells)) for cells in sheet.rows[:_MAX_HEADER_ROW]]
    scores = [len(known & {column_names.meaning(cell)[0] for cell in cells}) for cells in rows]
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
    header = style.renamed(header)
    if body and (with_units := _with_units(header, sheet.rows[body[0]], style)):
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
    return LogTable(
        _TextTable(table), column_names.meanings(header, table.place(0)), table.place(0)
    )


def _with_units(header: list[str], cells: list[str], style: Style) -> list[str]:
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
    own = {unit for label, unit in pairs if unit and plain_name(label).startswith(style.numeric)}
    if not (stated := parsed.keys() | own) or any(unit.strip("+-.")[:1].isdigit() for unit in own):
        return []
    return [
        f"{label} [{unit}]" if unit in stated and not bracketed(label)[1] else label
        for label, unit in pairs
    ]
