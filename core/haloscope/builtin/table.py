"""The reader of plain tables: a row for each spectrum, which names its file."""

import contextlib
import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.fields import setting
from haloscope.basics.units import parse_unit
from haloscope.data.columns import COLUMNS
from haloscope.data.formats.delimited import is_comment, read_sheet, uncommented
from haloscope.data.formats.folders import find_files
from haloscope.data.formats.sheets import Sheet, bracketed
from haloscope.data.formats.spectrumfile import read_spectrum
from haloscope.data.joins import join_runs
from haloscope.data.run import Origin, Run
from haloscope.framework.models import Reader

_REQUIRED = ("file", "cavity_frequency")
# A run with more bins than this is read again from its files for each pass.
_BINS_IN_MEMORY = 2**25


@attrs.frozen(kw_only=True)
class TableReader(Reader):
    """A table of spectra, as text or xlsx.

    `frequency_unit` and `power_unit` apply to the spectra whose own headers name none.
    """

    name = "table"

    frequency_unit: str = setting("Hz", choices=("Hz", "kHz", "MHz", "GHz"))
    power_unit: str = setting("linear", choices=("linear", "dBm"))

    def read(self, paths: Sequence[Path]) -> Run:
        seen: dict[object, str] = {}
        tables = [_table_in(path) if path.is_dir() else path for path in paths]
        return join_runs([self._read_table(path, seen) for path in tables])

    def spectrum(self, path: Path) -> tuple[Quantity, Quantity, Array, dict[str, Quantity]]:
        """Return one file's lowest frequency, bin width, power and header's settings."""
        return read_spectrum(path, self.frequency_unit, self.power_unit == "dBm")

    def _read_table(self, path: Path, seen: dict[object, str]) -> Run:
        sheet, names = _with_header(read_sheet(path))
        log = _log(sheet, names)
        places = [sheet.place(row) for row in range(1, len(sheet.rows))]
        listed = sheet.cells(names["file"], slice(1, None))
        files = [_locate(path.parent, *entry) for entry in zip(listed, places, strict=True)]
        lowest, widths, kept, bins, stated = [], [], [], 0, []
        for file, place in zip(files, places, strict=True):
            try:
                start, width, power, settings = self.spectrum(file)
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            for key, fault in (
                (file.resolve(), "is listed twice"),
                (
                    hashlib.sha256(power.tobytes()).digest() if np.ptp(power) > 0 else place,
                    "is a copy",
                ),
            ):
                if seen.setdefault(key, place) != place:
                    raise InputError(f"{place}: {file.name} {fault}; see {seen[key]}")
            stated.append(settings)
            lowest.append(start.value)
            widths.append(width.value)
            bins = bins or len(power)
            if len(power) != bins or abs(width.value / widths[0] - 1) * bins > 0.2:
                raise InputError(
                    f"{place}: {file.name} has {len(power)} bins of {width:.7g}, but "
                    f"{files[0].name} has {bins} of {widths[0]:.7g} Hz"
                )
            if bins * len(files) <= _BINS_IN_MEMORY:
                kept.append(power)
        timed = {"integration_time", "averages"}
        for name in (
            set.intersection(*map(set, stated)) - set(log) - (timed if timed & set(log) else set())
        ):
            log[name] = Quantity([settings[name] for settings in stated])
        if not timed & set(log):
            raise InputError(
                f"{sheet.place(0)}: there is no column 'integration_time' or 'averages', only "
                f"{', '.join(names)}"
            )
        run = Run(
            power=np.array(kept)
            if kept
            else _FilePower(self, tuple(map(Path.absolute, files)), bins),
            step=np.mean(widths) * u.Hz,
            log={"first_frequency": lowest * u.Hz, **log},
            labels=tuple(places),
            origin=Origin(name=path.name, files=(path, *files)),
        )
        run.check(np.arange(len(run)))
        return run


@attrs.frozen(eq=False)
class _FilePower:
    reader: TableReader
    files: tuple[Path, ...]
    bins: int

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.files), self.bins

    def __getitem__(self, key: tuple[Array, slice]) -> Array:
        return np.array([self.reader.spectrum(self.files[row])[2][key[1]] for row in key[0]])


def _name(label: str) -> str:
    return re.sub(r"[\s_-]+", "_", bracketed(label)[0].lower())


def _table_in(folder: Path) -> Path:
    """Return the one file in a folder that has the look of a table of spectra."""

    def has_header(path: Path) -> bool:
        with path.open("rb") as file:
            head = file.read(8192).replace(b"\0", b"").lower()
        return path.suffix.lower() == ".xlsx" or (b"file" in head and b"integration" in head)

    tables = [
        p for p in find_files([folder], (".csv", ".tsv", ".txt", ".xlsx"), "table") if has_header(p)
    ]
    if len(tables) != 1:
        found = ", ".join(path.name for path in tables[:5]) or "none"
        raise InputError(f"{folder}: name the table of spectra; the likely ones here are: {found}")
    return tables[0]


def _with_header(sheet: Sheet) -> tuple[Sheet, dict[str, int]]:
    """Return the header and the rows below it, without comments, and each name's column."""
    known = {*COLUMNS, *_REQUIRED}
    scores = [len(known & set(map(_name, uncommented(cells)))) for cells in sheet.rows[:200]]
    if max(scores, default=0) < 2:
        cause = "has no header row" if sheet.rows else "is empty"
        raise InputError(
            f"{sheet.name}: the table {cause}; it needs the columns {', '.join(_REQUIRED)}"
        )
    top = max(range(len(scores)), key=lambda row: (scores[row], not is_comment(sheet.rows[row])))
    header = uncommented(sheet.rows[top])
    body = [row for row in range(top + 1, len(sheet.rows)) if not is_comment(sheet.rows[row])]
    names: dict[str, int] = {}
    for column, label in enumerate(header):
        if label and names.setdefault(_name(label), column) != column:
            raise InputError(f"{sheet.place(top)}: there are two columns {_name(label)!r}")
    for name in _REQUIRED:
        if name not in names:
            raise InputError(
                f"{sheet.place(top)}: there is no column {name!r}, only {', '.join(names)}"
            )
    if not body:
        raise InputError(f"{sheet.name}: the table is empty below its header")
    for row in body:
        if any(sheet.rows[row][len(header) :]):
            raise InputError(
                f"{sheet.place(row)}: more cells than the header's {len(header)}; between commas, "
                "a decimal comma needs quotes"
            )
    rows = [header, *(sheet.rows[row] for row in body)]
    return Sheet(sheet.name, rows, [sheet.lines[row] for row in (top, *body)]), names


def _log(sheet: Sheet, names: dict[str, int]) -> dict[str, Quantity]:
    """Return the columns that core knows, and any others that are numbers, for plugins to use."""
    log = {}
    for name, column in names.items():
        if name in COLUMNS and name != "first_frequency":
            unit = u.Unit(COLUMNS[name][0])
            if unit != u.one and not bracketed(sheet.rows[0][column])[1]:
                raise InputError(
                    f"{sheet.place(0)}: the column {name!r} needs a unit, as in [{unit}]"
                )
            values = sheet.numbers(column, slice(1, None), name)
            for row in np.flatnonzero(np.isnan(values))[:1]:
                raise InputError(f"{sheet.place(row + 1)}: there is no value for {name}")
            log[name] = (values * sheet.unit(0, column, unit)).to(unit)
        elif name not in COLUMNS and name != "file" and name.isidentifier():
            with contextlib.suppress(InputError, ValueError, TypeError):
                unit = parse_unit(bracketed(sheet.rows[0][column])[1])
                log[name] = Quantity(sheet.numbers(column, slice(1, None)), unit)
    return log


def _locate(folder: Path, name: str, place: str) -> Path:
    """Find a listed file, allowing for a table that was written on Windows."""
    path = folder / name.replace("\\", "/")
    if name and not path.is_file() and path.parent.is_dir():
        alike = [
            other for other in path.parent.iterdir() if other.name.lower() == path.name.lower()
        ]
        path = alike[0] if len(alike) == 1 else path
    if not path.is_file():
        raise InputError(
            f"{place}: " + (f"there is no file {path}" if name else "no file is named")
        )
    return path
