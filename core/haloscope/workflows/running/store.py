"""The folder in which `update` keeps the spectra of each file that it has read.

Each file's spectra are a run file, named by their content. An index says where they came from.
"""

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.data.formats.arrays.on_disk import StoredArray
from haloscope.data.formats.atomic import link_or_copy, staged_file
from haloscope.data.formats.file_changes import file_state
from haloscope.data.formats.native.run_file import open_run, write_run
from haloscope.data.hashes import file_stamp
from haloscope.data.run import PowerSource, Run

_INDEX, _VERSION = "index.json", 1
_COPY_NAME = re.compile(r"[0-9a-f]{32}\.h5")
# By path, a file's size and SHA-256.
Stamps = dict[str, list[Any]]


@attrs.define(kw_only=True)
class Row:
    """The row that a table last gave a file.

    Attributes
    ----------
    listed_in, place
        The table's path, and what messages call the row.
    values
        The name, value and unit of each cell.
    sweeps
        The ``kind`` of each of its sweeps, with its ``files`` and its ``fit``.
    archived
        Whether the table has gone or begun again, so that the row is known only from here.
    """

    listed_in: str
    place: str
    values: list[list[Any]]
    sweeps: list[dict[str, Any]] = attrs.field(factory=list)
    archived: bool = False

    def corrects(self, earlier: "Row") -> bool:
        """Say whether it is an earlier row again, with the same time or at most one other cell."""
        changed = {str(cell) for cell in self.values} - {str(cell) for cell in earlier.values}
        return self.identity == earlier.identity or len(changed) <= 1

    @property
    def identity(self) -> str:
        """What tells it from another row that names the same file: its time, or all its cells."""
        timed = [cell for cell in self.values if cell[0] == "time" and np.isfinite(cell[1])]
        return json.dumps(timed or self.values)


@attrs.define(kw_only=True, eq=False)
class Entry:
    """The spectra of one version of one file.

    Attributes
    ----------
    path, digest
        Where the file was read, and its SHA-256.
    files
        That file and any that were read with it, such as its metadata.
    settings
        The spec's settings that it was read with; empty for a run file.
    copy
        The name of its run file in the store.
    name, labels, sources
        As in its `Run`.
    count, bins, step
        The number of its spectra, and their length and bin step in Hz.
    fingerprint, mark, signature
        Hashes of its whole run, of the start of its first spectrum, and of that spectrum's noise.
    listed, row
        Whether a table lists it, and its row there.
    earlier_row
        The row that it had before one of another time. If a new file then comes under its name,
        that later row was written for the new file.
    superseded
        Whether a newer file of its name has taken its row.
    was_present
        Whether its file was there, unchanged, in the last round.
    header
        For a listed file, its copy's small entries and where its power begins. A table may list
        many thousands, and opening each as HDF5 would take longer than their analysis.
    logged, outlived_logs
        The name, values and unit of each column that the side logs last gave it, and whether those
        logs have since been archived.
    used
        Whether it is analysed.
    """

    path: str
    digest: str
    files: Stamps
    settings: dict[str, Any]
    copy: str
    name: str
    labels: list[str]
    sources: list[str]
    count: int
    bins: int
    step: float
    fingerprint: str
    mark: str
    listed: bool
    row: Row | None = None
    signature: str = ""
    earlier_row: Row | None = None
    superseded: bool = False
    was_present: bool = True
    header: dict[str, Any] = attrs.field(factory=dict)
    logged: list[list[Any]] = attrs.field(factory=list)
    outlived_logs: bool = False
    used: bool = False

    @classmethod
    def from_record(cls, record: Mapping[str, Any], moved: Callable[[str], str] = str) -> "Entry":
        """Return the entry that `attrs.asdict` recorded, with a function applied to its paths."""

        def placed(files: Stamps) -> Stamps:
            return {moved(path): stamp for path, stamp in files.items()}

        changed: dict[str, Any] = {"path": moved(record["path"]), "files": placed(record["files"])}
        for name in ("row", "earlier_row"):
            changed[name] = row = Row(**record[name]) if record.get(name) else None
            if row:
                row.listed_in = moved(row.listed_in)
                row.sweeps = [sweep | {"files": placed(sweep["files"])} for sweep in row.sweeps]
        return cls(**{**record, **changed})


@attrs.define(kw_only=True, eq=False)
class Store:
    """A store's index. It changes in memory during a round, and is saved if the round succeeds.

    Attributes
    ----------
    folder
        Where it is.
    search
        The fingerprint of the search that it belongs to.
    sources
        Every file or folder that was named as data.
    entries
        In the order of the run.
    replaced
        The hashes of the files whose spectra came again in a later version.
    logs, log_settings
        The side logs that were last read, and the spec's table ``[log]`` at the time.
    copies
        The size and SHA-256 of each copy, by which damage to it is noticed.
    software
        A hash of the code that last read the files.
    seen
        By path, a file's state and its stamp, so that it is hashed again only if it changes.
    """

    folder: Path
    search: str = ""
    sources: list[str] = attrs.field(factory=list)
    entries: list[Entry] = attrs.field(factory=list)
    replaced: list[str] = attrs.field(factory=list)
    logs: list[str] = attrs.field(factory=list)
    log_settings: dict[str, Any] = attrs.field(factory=dict)
    copies: Stamps = attrs.field(factory=dict)
    software: str = ""
    seen: dict[str, list[Any]] = attrs.field(factory=dict)

    @classmethod
    def open(cls, folder: Path) -> "Store":
        """Return the store in a folder, or an empty one. An entry with no sound copy is dropped."""
        if not (index := folder / _INDEX).is_file():
            return cls(folder=folder)
        try:
            record = json.loads(index.read_text(encoding="utf-8"))
            if record.pop("version") > _VERSION:
                raise InputError(f"{index}: a later release wrote this store; upgrade haloscope")
            entries = list(map(Entry.from_record, record.pop("entries")))
            store = cls(folder=folder, **record)
            store.copies = {n: s for n, s in store.copies.items() if store.stamp(folder / n) == s}
            store.entries = [entry for entry in entries if entry.copy in store.copies]
            return store
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"{index}: this index is damaged: {error}. Remove it; the files that are still "
                "there are then read again"
            ) from None

    def save(self) -> None:
        """Write the index if it has changed, and remove the copies that it no longer names."""
        self.copies = {e.copy: self.stamp(self.folder / e.copy) or [] for e in self.entries}
        self.seen = {path: state for path, state in self.seen.items() if Path(path).exists()}
        record = attrs.asdict(self, filter=attrs.filters.exclude("folder"))
        text, index = json.dumps({"version": _VERSION, **record}), self.folder / _INDEX
        if not index.is_file() or index.read_text(encoding="utf-8") != text:
            with staged_file(index) as file:
                file.write_text(text, encoding="utf-8")
        for path in self.folder.iterdir():
            if _COPY_NAME.fullmatch(path.name) and path.name not in self.copies:
                path.unlink()

    def stamp(self, path: str | Path) -> list[Any] | None:
        """Return a file's size and SHA-256; None if there is no such file."""
        if not (path := Path(path)).is_file():
            return None
        state = list(file_state(path))
        if self.seen.get(str(path), [None])[0] != state:
            self.seen[str(path)] = [state, list(file_stamp(path))]
        return list(self.seen[str(path)][1])

    def is_present(self, entry: Entry) -> bool:
        """Say whether an entry's file is still where it was read, and unchanged."""
        return self.stamp(entry.path) == entry.files[entry.path]

    def keep(self, run: Run) -> str:
        """Write a run's copy, unless the store has it, and return its name."""
        name = f"{_content_hash(run)}.h5"
        if name not in self.copies:
            alone = attrs.evolve(run, origin=attrs.evolve(run.origin, files=()))
            write_run(alone, self.folder / name, executor=Executor(workers=1))
        return name

    def run_of(self, entry: Entry) -> Run:
        """Return an entry's spectra, as its file gave them."""
        run = open_run(self.folder / entry.copy)
        stamps = {Path(path): (size, digest) for path, (size, digest) in entry.files.items()}
        origin = attrs.evolve(run.origin, name=entry.name, files=tuple(stamps), stamps=stamps)
        return attrs.evolve(
            run, labels=tuple(entry.labels), sources=tuple(entry.sources), origin=origin
        )

    def header_of(self, copy: str) -> dict[str, Any]:
        """Return `Entry.header`; it is empty if the log has a value for every bin."""
        run = open_run(self.folder / copy)
        assert isinstance(run.power, StoredArray)
        if any(column.size > 1 for column in run.log.values()):
            return {}
        log = {name: [column.value.tolist(), str(column.unit)] for name, column in run.log.items()}
        return {"log": log, "dtype": run.power.dtype.str, "offset": run.power.offset}

    def spectrum_of(self, entry: Entry) -> tuple[PowerSource, dict[str, Any]]:
        """Return a listed file's power, and the values and the unit of each column of its log."""
        if not (header := entry.header):
            run = self.run_of(entry)
            return run.power, {n: [v.value.ravel(), str(v.unit)] for n, v in run.log.items()}
        layout = ((1, entry.bins), np.dtype(header["dtype"]), header["offset"])
        return StoredArray.at_offset(self.folder / entry.copy, *layout), header["log"]

    def borrow(self, entries: Iterable[Entry], folder: Path) -> None:
        """Add entries whose copies are in another store's folder."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for entry in entries:
            if entry.copy not in self.copies:
                with staged_file(self.folder / entry.copy) as file:
                    link_or_copy(folder / entry.copy, file)
            self.entries.append(entry)


def _content_hash(run: Run) -> str:
    origin = attrs.evolve(run.origin, name="", files=())
    digest = hashlib.sha256(repr((origin, run.step, run.power.shape)).encode())
    for name, column in (*run.log.items(), *run.raw.items()):
        digest.update(f"{name} {column.unit} {column.shape}".encode() + column.value.tobytes())
    size = max(1, 2**20 // run.bins)
    for rows in np.split(np.arange(len(run)), range(size, len(run), size)):
        digest.update(np.ascontiguousarray(run.power[rows, slice(0, run.bins)]).data)
    return digest.hexdigest()[:32]
