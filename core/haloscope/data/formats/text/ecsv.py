"""ECSV tables, and writing plain columns quickly."""

import io
import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.formats.text.sheets import Sheet


@attrs.frozen(eq=False)
class Column:
    """A table's column: its values, their %-format, and what they are."""

    name: str
    values: Array
    format: str
    description: str
    unit: str = ""

    def to_astropy(self, rows: slice = slice(None)) -> Any:
        """Return these rows as an astropy column."""
        from astropy.table import Column

        unit = self.unit or None
        return Column(self.values[rows], self.name, unit=unit, description=self.description)


def write_ecsv(path: Path, columns: Sequence[Column], meta: Mapping[str, Any]) -> None:
    """Write a table. astropy writes the header; on a million rows it would take many seconds."""
    from astropy import table

    empty = [column.to_astropy(slice(0)) for column in columns]
    header = io.StringIO()
    table.Table(empty, meta=json.loads(json.dumps(meta))).write(header, format="ascii.ecsv")
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in header.getvalue().splitlines())
        write_rows(file, " ".join(c.format for c in columns), [c.values for c in columns])


def to_qtable(columns: Sequence[Column], meta: Mapping[str, Any]) -> Any:
    """Return columns as an astropy QTable."""
    from astropy import table

    return table.QTable([column.to_astropy() for column in columns], meta=dict(meta))


def parse_ecsv(text: str) -> Any:
    """Return ECSV text as a QTable. Tabs that an editor put between its cells do no harm."""
    from astropy.table import QTable

    lines = [
        line if line.startswith("#") else line.replace("\t", " ") for line in text.splitlines()
    ]
    with warnings.catch_warnings(action="ignore"):
        return QTable.read(lines, format="ascii.ecsv")


def read_ecsv(path: Path, text: str) -> Sheet:
    """Return an ECSV file's cells, under labels that hold their units."""
    try:
        table = parse_ecsv(text)
    except Exception as error:  # astropy and YAML raise many kinds
        raise InputError(f"{path}: not a readable ECSV table: {error}") from None
    labels, columns = [], []
    for name, column in table.columns.items():
        unit = getattr(column, "unit", None)
        labels.append(f"{name} [{unit}]" if unit else name)
        values = column.utc.isot if hasattr(column, "utc") else getattr(column, "value", column)
        empty = np.broadcast_to(getattr(column, "mask", False), values.shape)
        cells = zip(np.asarray(values).tolist(), empty, strict=True)
        columns.append(["" if np.any(masked) else str(value) for value, masked in cells])
    lines = [n for n, line in enumerate(text.splitlines(), 1) if line.strip() and line[0] != "#"]
    return Sheet(str(path), [labels, *map(list, zip(*columns, strict=True))], lines)


def write_rows(file: TextIO, row_format: str, columns: Sequence[Array]) -> None:
    """Write columns of equal length, a row to a line. Text is quoted."""
    for first in range(0, len(columns[0]), 50_000):
        parts = [column[first : first + 50_000] for column in columns]
        cells: list[Any] = [None] * (len(parts) * len(parts[0]))
        for i, part in enumerate(parts):
            if part.dtype.kind == "U":
                part = np.array(['"' + text.replace('"', '""') + '"' for text in part])
            cells[i :: len(parts)] = part.tolist()
        file.write((row_format + "\n") * len(parts[0]) % tuple(cells))
