"""Writing ECSV tables and plain columns quickly."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import attrs
import numpy as np

from haloscope.basics.arrays import Array

_TYPES = {"f": "float64", "i": "int64", "b": "bool", "U": "string"}


@attrs.frozen(eq=False)
class Column:
    """A table's column: its values, their %-format, and what they are."""

    name: str
    values: Array
    format: str
    description: str
    unit: str = ""


def write_ecsv(path: Path, columns: Sequence[Column], meta: Mapping[str, Any]) -> None:
    """Write a table that astropy reads. Its own writer takes many seconds on a million rows."""
    header = ["%ECSV 1.0", "---", "datatype:"]
    for column in columns:
        entry = {"name": column.name, "unit": column.unit, "description": column.description}
        entry["datatype"] = _TYPES[column.values.dtype.kind]
        header.append("- " + json.dumps({key: text for key, text in entry.items() if text}))
    header += ["meta:", *(f"  {key}: {json.dumps(value)}" for key, value in meta.items())]
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"# {line}\n" for line in header)
        file.write(" ".join(column.name for column in columns) + "\n")
        write_rows(file, " ".join(c.format for c in columns), [c.values for c in columns])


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
