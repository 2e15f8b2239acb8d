"""Rows of cells from a text file or a workbook, with their row numbers for error messages."""

import contextlib
import re
import warnings
from functools import cached_property
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.units import number_and_unit, parse_unit

MAX_WORKBOOK_BYTES = 2**31
# The rows that are looked at to learn how a file writes its numbers.
_SAMPLE_ROWS = 1000

# What a spreadsheet puts in a cell whose formula failed, and what people write for no value.
ERROR_CELL = re.compile(r"#(n/a|[a-z/0]+[!?]|#+)", re.IGNORECASE)
_NO_VALUE = {"", "na", "n/a", "null", "none", "-", "--", "---", "—", "–", "?"}
# Numbers that show which decimal mark their file uses, because the mark cannot be separating
# thousands.
_UNAMBIGUOUS = r"[-+]?(0?{0}\d+|\d{{4,}}{0}\d+|\d+{0}(\d{{1,2}}|\d{{4,}})|\d+{0}\d+[eE][-+]?\d+)"
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"([-+]?\d{1,3}([., \u00a0\u202f'’])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_BRACKETED = re.compile(r"[\[({]\s*([^\[\](){}]*?)\s*[\])}]\s*$")


def is_blank(cell: str) -> bool:
    """Say whether a cell stands for no value."""
    return cell.lower() in _NO_VALUE or bool(ERROR_CELL.fullmatch(cell))


def bracketed(label: str) -> tuple[str, str]:
    """Split a label such as ``frequency [GHz]`` into its name and the text in brackets."""
    match = _BRACKETED.search(label)
    return (label[: match.start()].strip(), match[1]) if match else (label.strip(), "")


class NotANumberError(InputError):
    """A cell holds text that cannot be read as a number."""


@attrs.frozen(eq=False)
class Sheet:
    """The rows of a table that are not empty, as trimmed text, and their numbers in the file.

    Attributes
    ----------
    name
        What messages call it.
    rows
        Each row's cells.
    lines
        Each row's number in the file.
    hidden
        Whether a workbook hides it.
    """

    name: str
    rows: list[list[str]]
    lines: list[int]
    hidden: bool = False

    def place(self, row: int) -> str:
        """Return the file and row, to begin a message."""
        return f"{self.name}, row {self.lines[row]}"

    def cells(self, column: int, rows: slice) -> list[str]:
        """Return part of a column."""
        return [cells[column] if column < len(cells) else "" for cells in self.rows[rows]]

    def numbers(self, column: int, rows: slice, label: str = "") -> Array:
        """Return part of a column as numbers, with NaN for an empty cell."""
        cells = self.cells(column, rows)
        if not any(map(_THOUSANDS.fullmatch, cells[:_SAMPLE_ROWS])) or self._decimal_marks != {","}:
            with contextlib.suppress(ValueError):
                return np.array(cells, dtype=float)
        values = np.full(len(cells), np.nan)
        for i, (row, cell) in enumerate(zip(range(len(self.rows))[rows], cells, strict=True)):
            if not is_blank(cell):
                place = f"{self.place(row)}, {label or f'column {column + 1}'}"
                values[i] = _parse_number(cell, self._decimal_marks, place)
        return values

    def quantities(
        self, column: int, rows: slice, unit: u.UnitBase | None
    ) -> tuple[Quantity, list[str]]:
        """Return part of a column as a quantity, and a message for each cell that is not a number.

        The result is in `unit`, or else in the first unit that a cell states, or else
        dimensionless. A cell that is not a number becomes NaN.
        """
        values, faults = [], []
        for row, cell in zip(range(len(self.rows))[rows], self.cells(column, rows), strict=True):
            place = f"{self.place(row)}, {self.rows[0][column]}"
            try:
                values.append((np.nan, None) if is_blank(cell) else self._parse_cell(cell, place))
            except NotANumberError as error:
                values.append((np.nan, None))
                faults.append(str(error))
        cell_units = (own for _, own in values if own is not None)
        common = unit if unit is not None else next(cell_units, u.one)
        for row, (value, own) in zip(range(len(self.rows))[rows], values, strict=True):
            lacks_unit = own is None and unit is None and common != u.one and np.isfinite(value)
            if lacks_unit or not (own is None or own.is_equivalent(common)):
                raise InputError(
                    f"{self.place(row)}, {self.rows[0][column]}: this cell needs a unit such as "
                    f"{common or 'none'}"
                )
        return [v if own is None else own.to(common, v) for v, own in values] * common, faults

    def _parse_cell(self, cell: str, place: str) -> tuple[float, u.UnitBase | None]:
        try:
            return _parse_number(cell, self._decimal_marks, place), None
        except NotANumberError as error:
            number, unit = number_and_unit(cell)
            try:
                if not re.match(r"[^\W\d]|%", unit):
                    raise error
                return _parse_number(number, self._decimal_marks, place), parse_unit(unit)
            except (ValueError, TypeError):
                raise error from None

    def unit(self, row: int, column: int, default: u.UnitBase) -> u.UnitBase:
        """Return the unit in brackets at the end of a cell; it must be of the default's kind."""
        label = self.rows[row][column]
        try:
            unit = parse_unit(text) if (text := bracketed(label)[1]) not in ("", "-") else default
        except (ValueError, TypeError):
            raise InputError(f"{self.place(row)}: unknown unit in {label!r}") from None
        if not unit.is_equivalent(default):
            wanted = f"a unit such as {default}" if str(default) else "no unit"
            raise InputError(
                f"{self.place(row)}: {label!r} has the wrong dimension; it needs {wanted}"
            )
        return unit

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks, point or comma, that some number in the sheet certainly uses."""
        cells = {cell.partition(" ")[0] for row in self.rows[:_SAMPLE_ROWS] for cell in row}
        return {
            mark
            for mark in ".,"
            if any(map(re.compile(_UNAMBIGUOUS.format(f"[{mark}]")).fullmatch, cells))
        }


def _parse_number(cell: str, decimal_marks: set[str], place: str) -> float:
    """Read a number. The file's `decimal_marks` decide an ambiguous one, such as 12,000."""
    text = cell.replace("−", "-")
    if match := _THOUSANDS.fullmatch(text):
        if decimal_marks == {match[1]} or (match[1] == "." and "," not in decimal_marks):
            return float(text.replace(",", "."))
        if len(decimal_marks) == 1:
            return float(text.replace(match[1], ""))
        plain, decimal = text.replace(match[1], ""), text.replace(",", ".").rstrip("0").rstrip(".")
        raise InputError(f"{place}: {cell!r} is ambiguous: write {plain} or {decimal}")
    if (grouped := _GROUPED.fullmatch(text)) and not text.lstrip("+-").startswith("0"):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise NotANumberError(f"{place}: {cell!r} is not a number") from None


def read_workbook(path: Path) -> list[Sheet]:
    """Read every sheet of an xlsx workbook. Formulas give their stored values.

    Parameters
    ----------
    path
        The file.
    """
    import zipfile

    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_WORKBOOK_BYTES:
            raise ValueError(f"it unpacks to {size:,} bytes; the limit is {MAX_WORKBOOK_BYTES:,}")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = []
            for number, sheet in enumerate(book.worksheets, 1):
                sheet.reset_dimensions()
                rows = [
                    ["" if value is None else str(value).strip() for value in row]
                    for row in sheet.iter_rows(values_only=True)
                ]
                lines = [line for line, cells in enumerate(rows, 1) if any(cells)]
                filled, hidden = [rows[i - 1] for i in lines], sheet.sheet_state != "visible"
                sheets.append(Sheet(f"{path}, sheet {number}", filled, lines, hidden))
            return sheets
    except Exception as error:  # openpyxl raises a dozen kinds of error on a damaged file
        raise InputError(
            f"{path}: not an xlsx workbook, or truncated or damaged: {error}"
        ) from None
