"""Finding the files of spectra, and the tables that list them, among the data that a user names."""

import glob
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import attrs
import numpy as np

from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.data.concatenation import some_rows
from haloscope.data.formats.file_changes import check_unchanged, file_state
from haloscope.data.formats.native.hdf5 import format_of
from haloscope.data.formats.native.run_file import open_run
from haloscope.data.formats.tables import is_container
from haloscope.data.formats.text.delimited import is_workbook
from haloscope.data.formats.text.encoding import read_text
from haloscope.data.hashes import file_stamp
from haloscope.data.listings import Listing, read_listing, table_at
from haloscope.data.run import Run
from haloscope.framework.listed_reader import ListedReader
from haloscope.framework.models import Reader
from haloscope.framework.spec import Spec

_RUN_SUFFIXES = (".h5", ".hdf5")
# A table that changes while it is read is read again, this many times at most.
_ATTEMPTS = 3


@attrs.frozen(eq=False)
class Offer:
    """A file of spectra, and the function that reads it. A `native` one is a run file.

    One that is `already_read` is always taken anew, because its reader may have other inputs.
    """

    path: Path
    read: Callable[[Executor], Run]
    native: bool = False
    listed: bool = False
    already_read: bool = False


@attrs.frozen(eq=False)
class Table:
    """A table of spectra, its size and hash, and whether its last line is `unfinished`."""

    listing: Listing
    stamp: tuple[int, str]
    unfinished: bool


@attrs.define(eq=False)
class Sources:
    """The files and tables that are there now, and a note on whatever could not be looked into."""

    offers: list[Offer] = attrs.field(factory=list)
    tables: list[Table] = attrs.field(factory=list)
    notes: list[str] = attrs.field(factory=list)


def expanded(names: Iterable[str]) -> list[Path]:
    """Return the files and folders that exist, with any star in a name expanded."""
    found = [n for s in names for n in ([s] if Path(s).exists() else sorted(glob.glob(s)))]  # noqa: PTH207
    return [Path(name) for name in dict.fromkeys(found)]


def find_sources(spec: Spec, paths: Sequence[Path], executor: Executor) -> Sources:
    """Return the files of spectra in the order in which `run` would take them."""
    found, others, reader = Sources(), [], spec.reader
    for path in paths:
        inside = sorted(path.iterdir()) if path.is_dir() else [path]
        files = [f for f in inside if f.suffix.lower() in _RUN_SUFFIXES and f.name[0] != "."]
        # One run file shows what a folder holds. Another may be unreadable while it is written.
        native = any(map(_is_native, files[:1] + files[-2:] if files else inside[:1]))
        if (
            reader is None
            or native
            or (files == [path] and isinstance(reader, ListedReader) and _is_unreadable(path))
        ):
            files = files if path.is_dir() else [path]
            found.offers += [native_offer(file) for file in files if not _is_result(file)]
        elif inside:
            others.append(path)
    if isinstance(reader, ListedReader):
        _add_tables(found, reader, spec, others)
    elif reader is not None:
        _add_files(found, reader, spec, others, executor)
    logs = {path.absolute() for path in spec.log.files}
    first: dict[Path, Offer] = {}
    for offer in (offer for offer in found.offers if offer.path not in logs):
        first.setdefault(offer.path, offer)
    return attrs.evolve(found, offers=list(first.values()))


def native_offer(path: Path) -> Offer:
    """Return the offer of a run file."""
    return Offer(path, lambda _: open_run(path), native=True)


def listed_offer(path: Path, listing: Listing, row: int, reader: ListedReader, spec: Spec) -> Offer:
    """Return the offer of the file in one row of a table."""

    def read(executor: Executor) -> Run:
        return reader.read_files(listing.take([row]), spec.spectrometer, executor)

    return Offer(path, read, listed=True)


def _add_tables(found: Sources, reader: ListedReader, spec: Spec, paths: list[Path]) -> None:
    tables = []
    for path in paths:
        try:
            tables.append(table_at(path))
        except InputError as error:
            found.notes.append(f"{error}.")
    for table in map(_read_table, dict.fromkeys(tables)):
        found.tables.append(table)
        # Where a name is used again, the file that is there now is that of its last row.
        last = {file: row for row, file in enumerate(table.listing.files) if file}
        found.offers += [
            listed_offer(file, table.listing, row, reader, spec) for file, row in last.items()
        ]


def _read_table(path: Path) -> Table:
    for _ in range(_ATTEMPTS):
        state, stamp, listing = file_state(path), file_stamp(path), read_listing(path)
        text = "\n" if is_container(path) or is_workbook(path) else read_text(path)
        if file_state(path) == state:
            break
    else:
        check_unchanged(path, state)
    last_line = text.rpartition("\n")[2].strip()
    return Table(listing, stamp, unfinished=bool(last_line) and not last_line.startswith("#"))


def _add_files(
    found: Sources, reader: Reader, spec: Spec, paths: list[Path], executor: Executor
) -> None:
    def offers_in(some: list[Path]) -> list[Offer]:
        each = reader.by_file(some, spec.spectrometer, executor)
        whole = each is None
        if each is None:
            each = _by_source(reader.read_with(some, spec.spectrometer, executor))
        return [
            Offer(path.absolute(), partial(lambda read, _: read(), read), already_read=whole)
            for path, read in each.items()
        ]

    try:
        found.offers += offers_in(paths) if paths else []
    except InputError as error:
        # A folder whose files were all archived must not hold up the others.
        offers, notes = [], []
        for path in paths if len(paths) > 1 else ():
            try:
                offers += offers_in([path])
            except InputError as own:
                notes.append(f"{own}.")
        found.offers += offers
        found.notes += notes if offers else [f"{error}."]


def _by_source(run: Run) -> Mapping[Path, Callable[[], Run]]:
    """Divide a run that could only be read whole among the files that its spectra came from."""
    if len(run.origin.files) == 1:
        return {run.origin.files[0]: lambda: run}
    named = {path.name: path for path in run.origin.files}
    sources = np.array([Path(source).name for source in run.sources])
    if run.raw or not sources.size or not set(sources.tolist()) <= set(named):
        raise InputError(
            "The reader cannot take one of these files at a time. Convert each new file with "
            "`haloscope import`, and update from the run files"
        )
    rows = {name: np.flatnonzero(sources == name) for name in dict.fromkeys(sources.tolist())}
    shared = tuple(path for path in run.origin.files if path.name not in rows)

    def part(name: str) -> Run:
        origin = attrs.evolve(run.origin, name=name, files=(named[name], *shared))
        return attrs.evolve(some_rows(run, rows[name]), origin=origin)

    return {named[name]: partial(part, name) for name in rows}


def _format(path: Path) -> str | None:
    try:
        return format_of(path)
    except InputError:
        return None


def _is_native(path: Path) -> bool:
    return _format(path) == "run"


def _is_unreadable(path: Path) -> bool:
    return _format(path) is None or not path.stat().st_size


def _is_result(path: Path) -> bool:
    return path.name == "result.h5" and _format(path) != "run"
