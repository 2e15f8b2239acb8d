"""Tables in text files, however they were separated and commented, or in workbooks."""

import contextlib
import csv
import re
from pathlib import Path

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.formats.text.ecsv import read_ecsv
from haloscope.data.formats.text.encoding import read_text
from haloscope.data.formats.text.sheets import ERROR_CELL, Sheet, is_blank, read_workbook
from haloscope.data.frequency_axis import MAX_SPECTRUM_BINS

_COMMENT = ("#", "%", "!", "//")
# Most large files hold only numbers after a header that ends well within one of these line counts.
_HEAD_LENGTHS = (32, 200)
# Digits, their signs and brackets, as an East Asian keyboard may type them.
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．＋－：（）［］", "0123456789.+-:()[]")
_ECSV = "# %ECSV"
_NUMBER = re.compile(r"[-+−]?((\d+([.,]\d+|\.)?|[.,]\d+)([eE][-+−]?\d+)?|nan|inf)", re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[\[(][^\[\]()]*[\])])?)')


@attrs.frozen(eq=False)
class Columns:
    """The columns of a file that hold numbers.

    Attributes
    ----------
    values
        Shape (rows, columns); NaN for an empty cell.
    labels
        Each column's label, even from a header that is a comment; empty if there is no header.
    preamble
        All the text above the numbers.
    """

    values: Array
    labels: list[str]
    preamble: str


def read_sheet(path: Path) -> Sheet:
    """Read a text table, or a workbook's first visible sheet, with any comments as rows.

    Parameters
    ----------
    path
        The file.
    """
    return next(iter(read_sheets(path)), Sheet(str(path), [], []))


def read_sheets(path: Path) -> list[Sheet]:
    """Return a text file's one table, or a workbook's sheets that are visible and not empty."""
    if is_workbook(path):
        return [sheet for sheet in read_workbook(path) if sheet.rows and not sheet.hidden]
    text = read_text(path)
    if text.startswith(_ECSV):
        return [read_ecsv(path, text)]
    return [_split_cells(path, text.split("\n"))]


def is_comment(cells: list[str]) -> bool:
    """Say whether a row is a comment."""
    return cells[0].startswith(_COMMENT) and not ERROR_CELL.fullmatch(cells[0])


def uncommented(cells: list[str]) -> list[str]:
    """Return a row without its comment mark, as when a header is written as a comment."""
    first = cells[0].lstrip("#%!/").strip()
    return [first, *cells[1:]] if first or not is_comment(cells) else cells[1:]


def read_columns(path: Path) -> Columns:
    """Read a file of numbers, which may have a title, a header and comments."""
    if is_workbook(path):
        return _numeric_columns(read_sheet(path))
    text = read_text(path)
    if (count := text.count("\n")) > MAX_SPECTRUM_BINS + 1000:
        raise InputError(f"{path}: {count:,} rows; the limit is {MAX_SPECTRUM_BINS:,}")
    lines = text.split("\n")
    if text.startswith(_ECSV):
        return _numeric_columns(read_ecsv(path, text))
    if len(lines) > 2 * _HEAD_LENGTHS[-1]:
        for head in _HEAD_LENGTHS:
            with contextlib.suppress(ValueError, InputError):
                return _read_with_numpy(path, lines, head)
    return _numeric_columns(_split_cells(path, lines))


def _read_with_numpy(path: Path, lines: list[str], count: int) -> Columns:
    """Read a large file quickly: learn its layout from `count` lines, then let numpy parse it."""
    head = _split_cells(path, lines[:count])
    first = head.lines[_find_numbers(head)[0]] - 1
    found, last = _numeric_columns(head), len(lines)
    while not re.search(r"\d", lines[last - 1]):
        last -= 1
    values = np.loadtxt(lines[first:last], delimiter=_guess_separator(lines[:count]), ndmin=2)
    if not np.array_equal(values[: len(found.values)], found.values, equal_nan=True):
        raise ValueError("numpy reads the first rows differently")
    return attrs.evolve(found, values=values)


def is_workbook(path: Path) -> bool:
    """Say whether a file is named as a workbook."""
    return path.suffix.lower() in (".xlsx", ".xlsm")


def _guess_separator(lines: list[str]) -> str | None:
    """Return the separator of the last rows, or None for white space."""
    rows = [line.partition(" #")[0] for line in lines if re.search(r"\w", line)]
    rows = [row for row in rows if not row.lstrip().startswith(_COMMENT)][-20:]

    def most(holds: list[bool]) -> bool:
        return 2 * sum(holds) >= len(holds) > 0

    unquoted = [re.sub(r'"[^"]*"', "", row).strip() for row in rows]
    words = [row.split() for row in unquoted]
    numbers = most([len(row) > 1 and all(map(_NUMBER.fullmatch, row)) for row in words])
    if numbers and any(
        "\t" not in row
        for row, cells in zip(unquoted, words, strict=True)
        if _NUMBER.fullmatch(cells[0] if cells else "")
    ):
        return None
    # Tabs that follow a comma, a semicolon or another tab only align the columns.
    tabs_align = most([bool(re.search("[,;] *\t|\t\t", row)) for row in unquoted])
    for separator in (";", "|") if tabs_align else ("\t", ";", "|"):
        if most([separator in row for row in unquoted]):
            return separator
    return "," if not numbers and most(["," in row for row in unquoted]) else None


def _split_cells(path: Path, lines: list[str]) -> Sheet:
    separator = _guess_separator(lines)
    rows, numbers = [], []
    for number, raw_line in enumerate(lines, 1):
        line = raw_line if raw_line.isascii() else raw_line.translate(_FULL_WIDTH)
        comment = line.lstrip().startswith(_COMMENT) and not ERROR_CELL.match(
            line.lstrip()[:9].replace("##", "")
        )
        text = line
        if not comment and '"' not in line:
            # Drop a trailing comment, but not a spreadsheet's error cell such as #N/A.
            text = re.split(r"\s#(?![A-Z/0]+[!?]|N/A)", line, maxsplit=1)[0]
        if separator is None or (comment and separator not in text):
            text = re.sub(r"^\s*([#%!]+|//)", r"\1 ", text) if comment else text
            cells = [quoted or word for quoted, word in _WORD.findall(text)]
        else:
            try:
                cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
            except csv.Error as error:
                raise InputError(f"{path}, row {number}: {error}") from None
        cells = [cell.strip() for cell in cells]
        if any(cells) and not line.lower().startswith(("sep=", "```")):
            rows.append(cells)
            numbers.append(number)
    return Sheet(str(path), rows, numbers)


def _find_numbers(sheet: Sheet) -> tuple[int, list[int]]:
    """Return the first row of data, and the columns that hold numbers in most of the last rows."""
    rows = [
        [] if is_comment(cells) else [bool(_NUMBER.fullmatch(c)) for c in cells]
        for cells in sheet.rows[:1000]
    ]
    last = [row for row in rows if any(row)][-20:]
    width = max(map(len, last), default=0)
    used = [i for i in range(width) if 2 * sum(row[i] for row in last if i < len(row)) >= len(last)]
    counts = [sum(row[i] for i in used if i < len(row)) for row in rows]
    if len(used) < 2 or len(used) not in counts:
        raise InputError(f"{sheet.name}: there are no rows of two or more numbers")
    first = counts.index(len(used))
    # A damaged row between the header and the first complete row counts as data too.
    while (
        first > 1
        and counts[first - 1]
        and len(rows[first - 2]) == len(rows[first])
        and not _is_label(sheet.rows[first - 1][used[0]])
    ):
        first -= 1
    return first, used


def _is_label(cell: str) -> bool:
    return cell[:1].isalpha() and not is_blank(cell)


def _numeric_columns(sheet: Sheet) -> Columns:
    """Return the columns of a sheet that hold numbers, with their labels and the text above."""
    first, used = _find_numbers(sheet)
    keep = [row for row in range(first, len(sheet.rows)) if not is_comment(sheet.rows[row])]
    # An instrument may close its numbers with a word, such as END.
    while not any(map(_NUMBER.fullmatch, sheet.rows[keep[-1]])):
        keep.pop()
    body = Sheet(sheet.name, [sheet.rows[row] for row in keep], [sheet.lines[row] for row in keep])
    width = int(np.median([len(cells) for cells in body.rows]))
    for row, cells in enumerate(body.rows):
        if any(map(_NUMBER.fullmatch, cells[width:])):
            raise InputError(f"{body.place(row)}: more numbers than most rows have")
    above = [uncommented(cells) for cells in sheet.rows[:first] if not all(map(is_blank, cells))]
    headers = [
        c
        for c in above[-2:]
        if used[-1] < len(c) and not any(c[width:]) and all(c[i] for i in used)
    ]
    return Columns(
        values=np.column_stack([body.numbers(column, slice(None)) for column in used]),
        labels=[headers[-1][column] if headers else "" for column in used],
        preamble="\n".join(" ".join(cells) for cells in above),
    )
