"""Giving each stored file the row that its table now has for it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from haloscope.basics.display import counted
from haloscope.basics.errors import InputError
from haloscope.data.listings import NO_SWEEP, Listing, fit_sweep, with_fits
from haloscope.workflows.running.arrivals import Arrivals
from haloscope.workflows.running.sources import Table
from haloscope.workflows.running.store import Entry, Row, Store

# A file's spectra, or a row of a table that names no file.
Item = Entry | Row


def match_rows(store: Store, tables: Sequence[Table], found: Arrivals) -> list[Item]:
    """Return the tables' rows that can be analysed, and mark the entries that are used."""
    entries = [entry for entry in store.entries if entry.listed]
    rows = [(row, table, i) for table in tables for i, row in enumerate(_rows_of(table.listing))]
    versions, named = defaultdict(list), defaultdict(list)
    for entry in entries:
        versions[entry.path].append(entry)
    # The letter case of a name on Windows can no longer be looked up once its file has gone.
    spelled = {path.lower(): path for path in versions}
    for row, table, i in rows:
        if file := table.listing.files[i]:
            known = str(file) in versions or file.exists()
            named[str(file) if known else spelled.get(str(file).lower(), str(file))].append(row)
    owner: dict[int, Entry] = {}
    for path, own in named.items():
        owner |= _owners(own, sorted(versions[path], key=store.is_present), store, found)
        if not versions[path] and not Path(path).exists():
            found.wait(path, f"{own[-1].place}: there is no such file")
    _settle_unlisted(entries, owner, [row for row, _, _ in rows], store, found)
    listed: list[Item] = []
    for row, table, i in rows:
        if table.listing.files[i] is None:
            listed.append(row)
        elif (own_entry := owner.get(id(row))) and _take(own_entry, row, table, i, store, found):
            listed.append(own_entry)
    return listed


def _rows_of(listing: Listing) -> Iterator[Row]:
    columns = [(name, v.value.tolist(), str(v.unit)) for name, v in listing.log.items()]
    for i, place in enumerate(listing.places):
        values = [[name, cells[i], unit] for name, cells, unit in columns]
        yield Row(listed_in=str(listing.path), place=place, values=values)


def _owners(
    rows: list[Row], versions: list[Entry], store: Store, found: Arrivals
) -> dict[int, Entry]:
    """Return, by a row's id, which of the files that had one name it describes.

    A file keeps the row that it had. The others take the rows that are left, the newest the last.
    A new file for which no row is left takes the place of the earlier one.
    """
    free: defaultdict[str, list[Row]] = defaultdict(list)
    for row in rows:
        free[row.identity].append(row)
    owner, unmatched = {}, []
    for entry in versions:
        entry.superseded &= not store.is_present(entry)
    if len(rows) > sum(not entry.superseded for entry in versions) and _has_borrowed(versions):
        # The newest file came before its row, which is now there.
        _release_row(versions[-1], versions)
        versions[-1].row = None
    current = [entry for entry in versions if not entry.superseded]
    for entry in current:
        if entry.row and free[entry.row.identity]:
            owner[id(free[entry.row.identity].pop(0))] = entry
        elif entry is current[-1] or not (entry.row and entry.row.archived):
            unmatched.append(entry)
    left = [row for row in rows if id(row) not in owner]
    while left and unmatched:
        owner[id(left.pop())] = entry = unmatched.pop()
        _release_row(entry, versions)
    if unmatched and unmatched[-1] is current[-1] and store.is_present(current[-1]):
        _give_way(owner[id(rows[-1])])
        owner[id(rows[-1])] = current[-1]
    found.waiting += [
        f"{row.place}: another row names {Path(versions[0].path).name} too, and no file has been "
        "read for this one."
        for row in left * bool(versions)
    ]
    return owner


def _has_borrowed(versions: list[Entry]) -> bool:
    """Say whether the newest file of a name has taken its row from the one before it."""
    return len(versions) > 1 and versions[-2].superseded


def _release_row(entry: Entry, versions: list[Entry]) -> None:
    """Let a file go on to another row. Any file from which it had taken its last gets that back."""
    entry.earlier_row = entry.row
    for old in versions[::-1]:
        if old.superseded and old.row and entry.row and old.row.identity == entry.row.identity:
            old.superseded, old.used, entry.earlier_row = False, True, None
            old.row.archived = True
            return


def _give_way(entry: Entry) -> None:
    """Take a file's row from it. It stays in the run if it had another row before."""
    if entry.earlier_row:
        entry.row, entry.earlier_row = entry.earlier_row, None
        entry.row.archived = True
    else:
        entry.superseded, entry.used = True, False


def _settle_unlisted(
    entries: list[Entry], owner: dict[int, Entry], rows: list[Row], store: Store, found: Arrivals
) -> None:
    """Leave out a file whose row was deleted, and keep the row of one that was archived."""
    matched = set(owner.values())
    continued = {
        row.listed_in
        for row in rows
        if (entry := owner.get(id(row))) and entry.row and row.corrects(entry.row)
    }
    deleted, gone = [], []
    for entry in entries:
        if entry not in matched and entry.row and not (entry.row.archived or entry.superseded):
            if entry.row.listed_in in continued and store.is_present(entry):
                deleted += [Path(entry.path).name] * entry.used
                entry.used = False
            else:
                gone += [Path(entry.path).name] * entry.used
                entry.row.archived = True
    if gone:
        found.events.append(
            f"The rows of {counted(len(gone), 'file')}, the first being {gone[0]}, are taken to be "
            "archived, so their spectra stay. A cut on their times or numbers leaves them out."
        )
    if deleted:
        found.events.append(
            f"No table lists {counted(len(deleted), 'file')} any more, the first being "
            f"{deleted[0]}, so their spectra are left out."
        )


def _take(entry: Entry, row: Row, table: Table, i: int, store: Store, found: Arrivals) -> bool:
    """Give an entry its row, and say whether both are ready to be used."""
    before = entry.row
    try:
        row.sweeps = [
            _sweep(kind, files[i], entry, store) for kind, files in table.listing.sweeps.items()
        ]
    except (InputError, OSError) as error:
        found.wait(entry.path, f"{row.place}: {error}")
        entry.used = False
        return False
    entry.row = row
    if table.unfinished and i == len(table.listing.places) - 1:
        # A row that is still being written can read 1 K for 1.85 K.
        if not entry.used and (before is None or str(before.values) != str(row.values)) and i:
            found.wait(entry.path, f"{row.place} has no line end, so it may be unfinished")
            return False
        found.waiting.append(f"{row.place} has no line end, and is taken as it stands.")
    entry.used = True
    return True


def _sweep(kind: str, path: Path | None, entry: Entry, store: Store) -> dict[str, Any]:
    """Return a sweep's fit. An earlier one holds if its file is unchanged, gone, or used again."""
    if path is None:
        return {"kind": kind, "files": {}, "fit": NO_SWEEP}
    stamp = store.stamp(path)
    for known in entry.row.sweeps if entry.row else ():
        if known["kind"] == kind and str(path) in known["files"]:
            reused = store.stamp(entry.path) is not None and not store.is_present(entry)
            if reused or stamp in (None, known["files"][str(path)]):
                return known
    if stamp is None:
        raise InputError(f"there is no file {path}")
    return {"kind": kind, "files": {str(path): stamp}, "fit": fit_sweep(path, kind)}


def listing_of(items: Sequence[Item], notes: Sequence[str]) -> Listing:
    """Return some rows of one table as a listing. A cell that a row lacks is NaN."""
    listed = [row for item in items if (row := item if isinstance(item, Row) else item.row)]
    units = {name: unit for row in listed for name, _, unit in row.values}
    columns = {name: np.full(len(listed), np.nan) for name in units}
    fits: dict[str, list[Any]] = defaultdict(lambda: [NO_SWEEP] * len(listed))
    for i, row in enumerate(listed):
        for name, value, unit in row.values:
            same = unit == units[name]
            columns[name][i] = value if same else u.Unit(unit).to(units[name], value)
        for sweep in row.sweeps:
            fits[sweep["kind"]][i] = sweep["fit"]
    listing = Listing(
        path=Path(listed[0].listed_in),
        places=[row.place for row in listed],
        files=[Path(item.path) if isinstance(item, Entry) else None for item in items],
        log={name: values << u.Unit(units[name]) for name, values in columns.items()},
        notes=tuple(notes),
    )
    return with_fits(listing, fits)
