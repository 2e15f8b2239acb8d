"""A table whose columns are typed arrays, as in a file of named arrays or a long text log."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.formats.arrays.containers import SUFFIXES, open_container
from haloscope.data.formats.signatures import format_name

# A lone array of two axes is a table if one of them is at most this long.
_MOST_COLUMNS = 16


@attrs.frozen(eq=False)
class TypedTable:
    """Labelled columns of floats or of bytes.

    `lines` has each row's number in a text file, and `faults` the bad cells found in each column.
    """

    name: str
    labels: Sequence[str]
    arrays: Sequence[Array]
    lines: Array | None = None
    faults: Mapping[int, list[str]] = attrs.field(factory=dict)

    def __len__(self) -> int:
        return len(self.arrays[0])

    def place(self, row: int) -> str:
        """Return the file and the place of a row, counted from 0, to begin a message."""
        return f"{self.name}, row {row + 1 if self.lines is None else self.lines[row]}"

    def texts(self, column: int, rows: slice = slice(None)) -> list[str]:
        """Return part of a column as text."""
        values = self.arrays[column][rows].tolist()
        return [v.decode(errors="replace") if isinstance(v, bytes) else f"{v:.16g}" for v in values]

    def quantities(self, column: int, unit: u.UnitBase | None) -> tuple[Quantity, list[str]]:
        """Return a column of numbers, and a message for each cell that was not one."""
        if self.arrays[column].dtype.kind == "S":
            raise InputError(f"{self.name}: {self.labels[column]!r} holds text, and not numbers")
        return self.arrays[column] << (unit or u.one), self.faults.get(column, [])

    @classmethod
    def of(cls, name: str, columns: Mapping[str, Array]) -> "TypedTable":
        """Return the table of some arrays. A complex one becomes its real and imaginary parts."""
        typed: dict[str, Array] = {}
        for label, given in columns.items():
            values = np.ravel(np.asarray(given))
            if (unit := getattr(given, "unit", None)) and "[" not in label:
                label = f"{label} [{unit}]"
            if values.dtype.kind == "c":
                typed |= {
                    f"{label} real": values.real.astype(float),
                    f"{label} imag": values.imag.astype(float),
                }
            elif values.dtype.kind in "fiub":
                typed[label] = values.astype(float)
            else:
                texts = values.astype(str) if values.dtype.kind == "M" else values
                typed[label] = np.array(
                    [v if isinstance(v, bytes) else str(v).encode() for v in texts.tolist()], "S"
                )
        if len({len(values) for values in typed.values()}) != 1:
            raise InputError(f"{name}: a table needs columns of one length")
        return cls(name, list(typed), list(typed.values()))


def is_container(path: Path) -> bool:
    """Say whether a file holds named arrays, by its content or else by its name."""
    named = path.suffix.lower() in SUFFIXES and path.is_file()
    return named or format_name(path) in ("HDF5", "MATLAB", "ROOT")


def table_in_container(path: Path) -> TypedTable:
    """Return the vectors of a file that share the commonest length, or else its one matrix."""
    with open_container(path) as entries:
        axes = {
            name: [n for n in e.shape if n > 1] for name, e in entries.items() if not e.dtype.names
        }
        lengths = Counter(shape[0] for shape in axes.values() if len(shape) == 1)
        matrices = [
            n for n, shape in axes.items() if len(shape) == 2 and min(shape) <= _MOST_COLUMNS
        ]
        if len(matrices) == 1 and max(lengths.values(), default=0) < 2:
            matrix = entries[matrices[0]].load().squeeze()
            columns = matrix.T if len(matrix) > _MOST_COLUMNS else matrix
            table = TypedTable.of(str(path), {str(i): column for i, column in enumerate(columns)})
            return attrs.evolve(table, labels=[""] * len(table.labels))
        if not lengths:
            raise InputError("it holds no table: neither vectors of one length, nor one matrix")
        length = max(lengths, key=lambda size: (lengths[size], size))
        names = [name for name, shape in axes.items() if shape == [length]]
        ends = Counter(name.rpartition("/")[2] for name in names)
        found = {}
        for name in names:
            label, unit = (
                end if ends[end := name.rpartition("/")[2]] == 1 else name,
                entries[name].unit,
            )
            found[f"{label} [{unit}]" if unit else label] = entries[name].load()
    return TypedTable.of(str(path), found)
