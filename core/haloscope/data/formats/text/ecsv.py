"""ECSV tables, and writing plain columns quickly."""

import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import attrs
import numpy as np
import yaml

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


def write_ecsv(path: Path, columns: Sequence[Column], meta: Mapping[str, Any]) -> None:
    """Write a table. astropy would take 0.4 s to import, and many seconds for a million rows."""
    described = []
    for column in columns:
        dtype = column.values.dtype
        entry = {"name": column.name, "unit": column.unit, "description": column.description}
        entry["datatype"] = "string" if dtype.kind == "U" else dtype.name
        described.append({key: value for key, value in entry.items() if value})
    plain = {"datatype": described, "meta": json.loads(json.dumps(meta)), "schema": "astropy-2.0"}
    header = yaml.safe_dump(plain, default_flow_style=None, sort_keys=False, width=np.inf)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"# {line}\n" for line in ["%ECSV 1.0", "---", *header.splitlines()])
        file.write(" ".join(column.name for column in columns) + "\n")
        write_rows(file, " ".join(c.format for c in columns), [c.values for c in columns])


def to_qtable(columns: Sequence[Column], meta: Mapping[str, Any]) -> Any:
    """Return columns as an astropy QTable."""
    from astropy import table

    return table.QTable(
        [
            table.Column(c.values, c.name, unit=c.unit or None, description=c.description)
            for c in columns
        ],
        meta=dict(meta),
    )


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
