"""Reading a text table of millions of rows, a block at a time, with numpy's parser."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.formats.tables import TypedTable
from haloscope.data.formats.text.delimited import is_comment, split_cells
from haloscope.data.formats.text.sheets import Sheet

# The rows in a block. One that numpy cannot parse is read cell by cell, in about half a second.
_BLOCK = 20_000
# A text cell may be this many bytes longer than the longest of the first rows.
_SPARE_BYTES = 8


def read_long_table(
    path: Path,
    head: Sheet,
    units: Sequence[u.UnitBase | None],
    numeric: Sequence[bool],
    separator: str | None,
) -> TypedTable:
    """Return a whole table, given its `head`: the header and the first rows, already split.

    `numeric` says which columns hold numbers, and `units` gives their labels' units.
    """
    header, first = head.rows[0], head.lines[1]
    sizes = [
        max(map(len, head.cells(i, slice(1, None)))) + _SPARE_BYTES for i in range(len(header))
    ]
    dtype = np.dtype(
        [(str(i), float if numeric[i] else f"S{size}") for i, size in enumerate(sizes)]
    )
    columns: list[list[Array]] = [[] for _ in header]
    faults: dict[int, list[str]] = defaultdict(list)
    lines = []
    # Latin-1 keeps each byte as it is, whatever the encoding of a text cell.
    with path.open(encoding="latin-1") as file:
        for _ in islice(file, first - 1):
            pass
        while block := list(islice(file, _BLOCK)):
            arrays, rows = _with_numpy(block, dtype, separator), first + np.arange(len(block))
            if arrays is None:
                sheet = _cell_by_cell(path, head, block, first)
                arrays, rows = [], np.array(sheet.lines[1:], int)
                for i, unit in enumerate(units):
                    if numeric[i]:
                        values, bad = sheet.quantities(i, slice(1, None), unit or u.one)
                        arrays.append(values.value)
                        faults[i] += bad
                    else:
                        cells = sheet.cells(i, slice(1, None))
                        arrays.append(np.strings.encode(np.array(cells, str), "latin-1", "replace"))
            for column, values in zip(columns, arrays, strict=True):
                column.append(values)
            lines.append(rows.astype(np.int32))
            first += len(block)
    whole = [np.concatenate(columns.pop(0)) for _ in header]
    return TypedTable(head.name, header, whole, np.concatenate(lines), faults)


def _with_numpy(block: list[str], dtype: np.dtype, separator: str | None) -> list[Array] | None:
    """Return a block's columns, or None unless every line is a plain row."""
    try:
        with warnings.catch_warnings(action="ignore"):
            rows = np.loadtxt(
                block, dtype, None, separator, ndmin=1, encoding="latin-1", quotechar='"'
            )
    except ValueError:
        return None
    arrays = []
    for name in dtype.names or ():
        values = rows[name]
        if values.dtype.kind == "S":
            if (size := np.strings.str_len(values).max(initial=1)) == values.itemsize:
                return None
            values = np.strings.strip(values.astype(f"S{size}"))
        arrays.append(values.copy())
    commented = (
        arrays[0].dtype.kind == "S" and np.isin(arrays[0].astype("S1"), [b"#", b"%", b"!"]).any()
    )
    return arrays if len(rows) == len(block) and not commented else None


def _cell_by_cell(path: Path, head: Sheet, block: list[str], first: int) -> Sheet:
    """Return a block under the table's header, without comments and repeats of that header."""
    sheet, header = split_cells(path, [line.rstrip("\n") for line in block]), head.rows[0]
    kept = [i for i, cells in enumerate(sheet.rows) if not is_comment(cells) and cells != header]
    lines = [head.lines[0], *(sheet.lines[i] + first - 1 for i in kept)]
    sheet = Sheet(head.name, [header, *(sheet.rows[i] for i in kept)], lines)
    for row, cells in enumerate(sheet.rows):
        if any(cells[len(header) :]):
            raise InputError(f"{sheet.place(row)}: more cells than the header's {len(header)}")
    return sheet
