"""Rows of cells from a text file or a workbook, with their places for error messages."""

import re
import warnings
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.units import decimal_point, parse_unit

MAX_WORKBOOK_BYTES = 2**31

_NO_VALUE = {"", "na", "n/a", "#n/a", "#num!", "#div/0!", "null", "none", "-"}
_BRACKETED = re.compile(r"[\[({]\s*([^\[\](){}]*?)\s*[\])}]\s*$")


def bracketed(label: str) -> tuple[str, str]:
    """Split a label such as ``frequency [GHz]`` into its name and the text in brackets."""
    match = _BRACKETED.search(label)
    return (label[: match.start()].strip(), match[1]) if match else (label.strip(), "")


@attrs.frozen(eq=False)
class Sheet:
    """The rows of a table that are not empty, as trimmed text, and their numbers in the file."""

    name: str
    rows: list[list[str]]
    lines: list[int]

    def place(self, row: int) -> str:
        """Return the file and row, to begin a message."""
        return f"{self.name}, row {self.lines[row]}"

    def cells(self, column: int, rows: slice) -> list[str]:
        """Return part of a column."""
        return [cells[column] if column < len(cells) else "" for cells in self.rows[rows]]

    def numbers(self, column: int, rows: slice, label: str = "") -> Array:
        """Return part of a column as numbers, with NaN for an empty cell."""
        cells = self.cells(column, rows)
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
        values = np.full(len(cells), np.nan)
        commas = self._has_decimal_commas()
        for i, (row, cell) in enumerate(zip(range(len(self.rows))[rows], cells, strict=True)):
            if cell.lower() not in _NO_VALUE:
                place = f"{self.place(row)}, {label or f'column {column + 1}'}"
                values[i] = _number(cell, commas, place)
        return values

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

    def _has_decimal_commas(self) -> bool:
        """Say whether some number has a comma that cannot be a thousands separator."""
        sure = re.compile(r"[-+]?(0?,\d+|\d{4,},\d+|\d+,(\d{1,2}|\d{4,})|\d+,\d+[eE][-+]?\d+)")
        return any(sure.fullmatch(cell) for cells in self.rows for cell in cells)


def _number(cell: str, commas: bool, place: str) -> float:
    text = cell.replace("−", "-")
    # Digits in groups of three can be read where the decimal mark differs from their separator.
    if grouped := re.fullmatch(
        r"([-+]?\d{1,3}([., \u00a0\u202f'])\d{3}(?:\2\d{3})*)(?!\2)[.,](\d+)", text
    ):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3]}")
    if commas and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text):
        raise InputError(f"{place}: {cell!r} is ambiguous among decimal commas; remove the point")
    try:
        text = text.replace(",", ".") if commas else decimal_point(text)
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{place}: {cell!r} is not a number") from None


def read_workbook(path: Path) -> list[Sheet]:
    """Read every sheet of an xlsx workbook. Formulas give their stored values."""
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
                sheets.append(Sheet(f"{path}, sheet {number}", [rows[i - 1] for i in lines], lines))
            return sheets
    except Exception as error:  # openpyxl raises a dozen kinds of error on a damaged file
        raise InputError(
            f"{path}: not an xlsx workbook, or truncated or damaged: {error}"
        ) from None
