"""Tables that list a file for each row, and the sweeps that they may list beside it."""

import re
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor, in_threads
from haloscope.data.cavity_fit import fit_cavity
from haloscope.data.formats.folders import find_files
from haloscope.data.formats.instruments.sweeps import read_sweep
from haloscope.data.formats.text.log_table import LogTable, read_table
from haloscope.data.run import Run

# A fit is bad if its residual exceeds both this multiple of the sweep's noise and this fraction
# of the resonance circle.
_MISFIT, _RESIDUAL = 3, 0.05
_TEXT_SUFFIXES, _HEAD = (".csv", ".tsv", ".txt", ".ecsv"), 8192
# A table that has not changed for this many seconds is finished, even if its last line has no end.
_AT_REST = 60
_FITTED = {"cavity_frequency": u.Hz, "loaded_q": u.one, "coupling": u.one}


@attrs.frozen(kw_only=True, eq=False)
class Listing:
    """A table's rows: their `files` (None where the cell is empty) and their `log`.

    `places` name each row in messages. `inputs` are all the files behind the rows, and `notes`
    say which values are missing.
    """

    name: str
    places: list[str]
    files: list[Path | None]
    log: dict[str, Quantity]
    inputs: tuple[Path, ...]
    notes: tuple[str, ...]


def read_listings(paths: Sequence[Path], executor: Executor) -> list[Listing]:
    """Read each table, or the one table in each folder, and refuse a file that is listed twice."""
    listings = [_read(_table_in(path) if path.is_dir() else path, executor) for path in paths]
    seen: dict[Path, str] = {}
    for listing in listings:
        for file, place in zip(listing.files, listing.places, strict=True):
            if file is not None and (first := seen.setdefault(file.resolve(), place)) != place:
                raise InputError(f"{place}: {file.name} is listed twice; see {first}")
    return listings


def listed_files(
    paths: Sequence[Path], executor: Executor, read: Callable[[Listing], Run]
) -> dict[Path, Callable[[], Run]]:
    """Return each file that the tables list, with a function that will `read` its row alone."""
    found: dict[Path, Callable[[], Run]] = {}
    for path in (_table_in(path) if path.is_dir() else path for path in paths):
        with _whole_lines(path) as whole:
            table = read_table(whole, ("file",))
        listing = partial(_listing, path, _Cells(table), executor)
        for row, name in enumerate(table.texts("file")):
            if name:
                one = partial(lambda row, listing: read(listing([row])), row, listing)
                found.setdefault(path.parent / name.replace("\\", "/"), one)
    return found


@contextmanager
def _whole_lines(path: Path) -> Iterator[Path]:
    """Yield a table's path, or that of a copy without a last line that is still being written."""
    content = path.read_bytes()
    text = path.suffix.lower() in _TEXT_SUFFIXES and b"\0" not in content[:_HEAD]
    if not text or content.endswith(b"\n") or time.time() - path.stat().st_mtime > _AT_REST:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.name)).write_bytes(content[: content.rfind(b"\n") + 1])
        yield copy


class _Cells:
    """A table's columns, each parsed once however many rows are read from it in turn."""

    def __init__(self, table: LogTable) -> None:
        self.table, self.texts = table, cache(table.texts)
        self.log, self.notes = table.columns()


def _read(path: Path, executor: Executor) -> Listing:
    table = read_table(path, ("file",))
    return _listing(path, _Cells(table), executor, list(range(len(table.places))))


def _listing(path: Path, cells: _Cells, executor: Executor, rows: list[int]) -> Listing:
    """Return some rows of a table."""
    table, places = cells.table, [cells.table.places[row] for row in rows]

    def located(column: str) -> list[Path | None]:
        named = zip((cells.texts(column)[row] for row in rows), places, strict=True)
        return [_locate(path.parent, text, place) if text else None for text, place in named]

    # These two come from the spectra themselves.
    log = {n: v[rows] for n, v in cells.log.items() if n not in ("first_frequency", "bin_count")}
    files = located("file")
    if not any(files):
        raise InputError(f"{places[0]}: no file is named")
    notes = [
        note
        for note in cells.notes
        if len(rows) == len(table.places) or note.startswith(f"{places[0]}:")
    ]
    notes += [f"{p}: no file is named" for file, p in zip(files, places, strict=True) if not file]
    inputs = [path, *files]
    # Transmission comes last, because it gives the frequency and Q with the least background.
    for kind in ("reflection", "transmission"):
        if f"{kind}_file" in table.names:
            sweeps = located(f"{kind}_file")
            fitted, faults = _fit_sweeps(sweeps, kind, places, executor)
            faults += [
                f"{path.name}: its column {name!r} gives way to the fits to the {kind} sweeps."
                for name in fitted
                if name in table.names
            ]
            log, notes, inputs = log | fitted, notes + faults, inputs + sweeps
    return Listing(
        name=path.name,
        places=places,
        files=files,
        log=log,
        inputs=tuple(dict.fromkeys(filter(None, inputs))),
        notes=tuple(notes),
    )


def _fit_sweeps(
    files: list[Path | None], kind: str, places: list[str], executor: Executor
) -> tuple[dict[str, Quantity], list[str]]:
    """Return the fitted columns, with NaN where a fit is bad, and why each of those is."""

    def fit(file: Path | None) -> tuple[list[float], str]:
        if file is None:
            return [np.nan] * 3, "no file is named"
        found = fit_cavity(*read_sweep(file, kind), kind)
        poor = found.misfit[0] > _MISFIT and found.residual[0] > _RESIDUAL
        failure = found.failure[0] or ("one resonance does not describe it" if poor else "")
        values = [found.frequency[0].to_value(u.Hz), found.loaded_q[0], found.coupling[0]]
        return ([np.nan] * 3, f"{file.name}: {failure}") if failure else (values, "")

    distinct = list(dict.fromkeys(files))
    fits = dict(zip(distinct, in_threads(executor, fit, distinct), strict=True))
    values = np.array([fits[file][0] for file in files]).T
    columns = {name: v * unit for (name, unit), v in zip(_FITTED.items(), values, strict=True)}
    if kind == "transmission" or (np.isnan(values[2]).all() and np.isfinite(values[0]).any()):
        # Neither transmission nor a reflection without its phase gives β.
        del columns["coupling"]
    faults = [
        f"{place}: the {kind} sweep cannot be used: {fits[f][1]}"
        for f, place in zip(files, places, strict=True)
        if fits[f][1]
    ]
    return columns, faults


def _table_in(folder: Path) -> Path:
    """Return the one file in a folder that has the look of a table of spectra."""

    def has_header(path: Path) -> bool:
        with path.open("rb") as file:
            head = file.read(_HEAD).replace(b"\0", b"").lower()
        return path.suffix.lower() == ".xlsx" or bool(
            re.search(rb"(?m)(^\W*|[,;\t|] *)\"?file(_?name)?\"?(\s*[,;\t|]|\s*$| +\w+_)", head)
        )

    files = find_files([folder], (*_TEXT_SUFFIXES, ".xlsx"), "table")
    tables = [path for path in files if has_header(path)]
    if len(tables) != 1:
        found = ", ".join(path.name for path in tables[:5]) or "none"
        raise InputError(f"{folder}: name the table of spectra; the likely ones here are: {found}")
    return tables[0]


def _locate(folder: Path, name: str, place: str) -> Path:
    """Find a listed file, allowing for a table that was written on Windows."""
    path = folder / name.replace("\\", "/")
    if not path.is_file() and path.parent.is_dir():
        alike = [p for p in path.parent.iterdir() if p.name.lower() == path.name.lower()]
        path = alike[0] if len(alike) == 1 else path
    if not path.is_file():
        raise InputError(f"{place}: there is no file {path}")
    return path
