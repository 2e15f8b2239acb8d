"""Tables in text files, however they were separated and commented, or in workbooks."""

import contextlib
import csv
import re
from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.formats.tables import is_container, table_in_container
from haloscope.data.formats.text.ecsv import read_ecsv
from haloscope.data.formats.text.encoding import read_text
from haloscope.data.formats.text.sheets import ERROR_CELL, Sheet, is_blank, read_workbook

_COMMENT = ("#", "%", "!", "//")
# Most large files hold only numbers after a header that ends well within one of these line counts.
_HEAD_LENGTHS = (32, 200)
# Digits, their signs and brackets, as an East Asian keyboard may type them.
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．＋－：（）［］", "0123456789.+-:()[]")
# Text takes about 200 bytes of memory for each row while it is parsed.
_MOST_ROWS = 2**23
_ECSV = "# %ECSV"
_NUMBER = re.compile(
    r"[-+−]?((\d+([.,]\d+|\.)?|[.,]\d+)([eE][-+−]?\d+)?|nan|inf"
    r"|[1-9]\d{0,2}((,\d{3})+\.\d+|(\.\d{3})+,\d+))",
    re.IGNORECASE,
)
# What pandas, R and spreadsheets call a column of row numbers.
_INDEX_LABEL = re.compile(r"|unnamed: ?0|index|row|no\.?|#", re.IGNORECASE)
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
    first
        The number by which a user names the first column: 2 if a column of row numbers is left out.
    """

    values: Array
    labels: list[str]
    preamble: str
    first: int = 1

    def pick(self, among: Sequence[int], wanted: str | None, path: Path, remedy: str) -> int:
        """Return the one column `among` some, or the one that is `wanted` by its name or number."""
        if wanted is not None and len(among) > 1:
            word, labels = wanted.strip().lower(), [label.lower() for label in self.labels]
            named = [i for i in among if word in (str(i + self.first), labels[i])]
            among = named or [i for i in among if word in labels[i] and not word.isdigit()]
        if len(among) != 1:
            numbered = enumerate(self.labels, self.first)
            listed = ", ".join(f"{i} {label!r}".removesuffix(" ''") for i, label in numbered)
            raise InputError(f"{path}: it has {len(self.labels)} columns ({listed}); {remedy}")
        return among[0]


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
    return [split_cells(path, text.split("\n"))]


def is_comment(cells: list[str]) -> bool:
    """Say whether a row is a comment."""
    return cells[0].startswith(_COMMENT) and not ERROR_CELL.fullmatch(cells[0])


def uncommented(cells: list[str]) -> list[str]:
    """Return a row without its comment mark, as when a header is written as a comment."""
    first = cells[0].lstrip("#%!/").strip()
    return [first, *cells[1:]] if first or not is_comment(cells) else cells[1:]


def read_columns(path: Path, least: int = 2) -> Columns:
    """Read at `least` so many columns of numbers, from text, a workbook or a file of named arrays.

    Text may have a title, a header and comments. A column of row numbers is left out.
    """
    if is_container(path):
        table = table_in_container(path)
        used = [i for i, values in enumerate(table.arrays) if values.dtype.kind == "f"]
        if not used:
            raise InputError(f"{path}: its table has no numbers")
        values = np.column_stack([table.arrays[i] for i in used])
        found = Columns(values, [table.labels[i] for i in used], "")
    else:
        found = _columns_of_text(path, least)
    if len(found.labels) < least:
        raise InputError(f"{path}: there are no rows of two or more numbers")
    if not _begins_with_index(found):
        return found
    return Columns(found.values[:, 1:], found.labels[1:], found.preamble, first=2)


def _begins_with_index(table: Columns) -> bool:
    numbers, (rows, columns) = table.values[:, 0], table.values.shape
    if numbers[0] not in (0, 1) or (np.diff(numbers) != 1).any() or rows < 3:
        return False
    # Without a header, two columns may as well be bins of 1 Hz and their power.
    return bool(_INDEX_LABEL.fullmatch(table.labels[0])) and columns > (
        1 if any(table.labels) else 2
    )


def _columns_of_text(path: Path, least: int) -> Columns:
    if is_workbook(path):
        return _numeric_columns(read_sheet(path), least)
    text = read_text(path)
    if (count := text.count("\n")) > _MOST_ROWS + 1000:
        raise InputError(
            f"{path}: {count:,} rows; the limit is {_MOST_ROWS:,}. Save it as .npy or HDF5"
        )
    lines = text.split("\n")
    if text.startswith(_ECSV):
        return _numeric_columns(read_ecsv(path, text), least)
    if len(lines) > 2 * _HEAD_LENGTHS[-1]:
        for head in _HEAD_LENGTHS:
            with contextlib.suppress(ValueError, InputError):
                return _read_with_numpy(path, lines, head, least)
    return _numeric_columns(split_cells(path, lines), least)


def _read_with_numpy(path: Path, lines: list[str], count: int, least: int) -> Columns:
    """Read a large file quickly: learn its layout from `count` lines, then let numpy parse it."""
    head = split_cells(path, lines[:count])
    first = head.lines[_find_numbers(head, least)[0]] - 1
    found, last = _numeric_columns(head, least), len(lines)
    while not re.search(r"\d", lines[last - 1]):
        last -= 1
    values = np.loadtxt(lines[first:last], delimiter=guess_separator(lines[:count]), ndmin=2)
    if not np.array_equal(values[: len(found.values)], found.values, equal_nan=True):
        raise ValueError("numpy reads the first rows differently")
    return attrs.evolve(found, values=values)


def is_workbook(path: Path) -> bool:
    """Say whether a file is named as a workbook."""
    return path.suffix.lower() in (".xlsx", ".xlsm")


def guess_separator(lines: list[str]) -> str | None:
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


def split_cells(path: Path, lines: list[str]) -> Sheet:
    separator = guess_separator(lines)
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


def _find_numbers(sheet: Sheet, least: int) -> tuple[int, list[int]]:
    """Return the first row of data, and the columns that hold numbers in most of the last rows."""
    rows = [
        [] if is_comment(cells) else [bool(_NUMBER.fullmatch(c)) for c in cells]
        for cells in sheet.rows[:1000]
    ]
    last = [row for row in rows if any(row)][-20:]
    width = max(map(len, last), default=0)
    used = [i for i in range(width) if 2 * sum(row[i] for row in last if i < len(row)) >= len(last)]
    counts = [sum(row[i] for i in used if i < len(row)) for row in rows]
    if len(used) < least or len(used) not in counts:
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
    holds_number = re.search(r"\s\d+(\.\d+|[eE][-+]?\d)", cell)
    return cell[:1].isalpha() and not (is_blank(cell) or holds_number)


def _numeric_columns(sheet: Sheet, least: int) -> Columns:
    """Return the columns of a sheet that hold numbers, with their labels and the text above."""
    first, used = _find_numbers(sheet, least)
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
    return Columns(
        values=np.column_stack([body.numbers(column, slice(None)) for column in used]),
        labels=_labels(above[-2:], used, width, counted=body.rows[0][0] in ("0", "1")),
        preamble="\n".join(" ".join(cells) for cells in above),
    )


def _labels(above: list[list[str]], used: list[int], width: int, *, counted: bool) -> list[str]:
    """Return the labels of the `used` columns, from the rows just `above` the numbers.

    If the rows are `counted` in their first column, that column needs no label.
    """
    if counted:
        above = [["", *cells] if len(cells) == width - 1 > 1 else cells for cells in above]
    fitting = [cells for cells in above if used[-1] < len(cells) and not any(cells[width:])]
    headers = [
        [cells[i] for i in used] for cells in fitting if all(cells[i] for i in used[counted:])
    ]
    # A row that holds a number is the header only if no row of words could be.
    headers = [own for own in headers if not any(map(_NUMBER.fullmatch, own))] or headers
    if len(headers) == 2 and all(cell.startswith(("(", "[")) for cell in headers[1]):
        return [f"{name} {unit}" for name, unit in zip(*headers, strict=True)]
    return headers[-1] if headers else [""] * len(used)
