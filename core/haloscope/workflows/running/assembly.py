"""Making one run from a store's spectra, and the tables and side logs as they now stand."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from itertools import groupby
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.display import counted
from haloscope.basics.parallel.executor import Executor
from haloscope.data.concatenation import join_runs, stacked, with_dated_times
from haloscope.data.log.times import time_conventions
from haloscope.data.run import Origin, PowerSource, Run
from haloscope.framework.listed_reader import ListedReader
from haloscope.framework.spec import Spec
from haloscope.results.steps import as_json
from haloscope.workflows.reading import attach_side_logs, with_logged_columns
from haloscope.workflows.running import arrivals
from haloscope.workflows.running.arrivals import Arrivals
from haloscope.workflows.running.relocation import prefer_named
from haloscope.workflows.running.rows import Item, listing_of, match_rows
from haloscope.workflows.running.sources import Sources, Table, expanded, find_sources
from haloscope.workflows.running.store import Entry, Row, Stamps, Store

# A log has begun again if over this fraction of the spectra that it covered lie before its start.
_BEGUN_AGAIN = 0.5


@attrs.frozen(kw_only=True, eq=False)
class Gathered:
    """All the spectra that can be analysed; `run` is None if there are none.

    `items` are their sources in order, and `logs` the tables and side logs that were read.
    """

    run: Run | None
    items: list[Item]
    logs: Stamps
    arrivals: Arrivals

    @property
    def entries(self) -> list[Entry]:
        """The entries behind the run."""
        return [item for item in self.items if isinstance(item, Entry)]


def gather(
    store: Store,
    spec: Spec,
    left_out: Mapping[str, str],
    executor: Executor,
    given: Sequence[str] = (),
) -> Gathered:
    """Bring a store up to date with its sources, and return the run that it then holds.

    The sources that were `given` in this round win over those that the store remembers.
    """

    def sources_in(names: Sequence[str]) -> Sources:
        return find_sources(
            spec, [p for p in expanded(names) if p != store.folder.parent], executor
        )

    with time_conventions(spec.log.dates, spec.log.time_zone):
        if given and set(store.sources) - set(given):
            prefer_named(store, given, sources_in(given))
        sources = sources_in(store.sources)
        found = arrivals.read_new_files(store, sources.offers, spec, left_out, executor)
        found.waiting += sources.notes
        if given and found.read and (others := [n for n in store.sources if n not in given]):
            found.events.append(
                f"The run also holds what was named in earlier updates, such as {others[0]}."
            )
        items = _usable(store, sources, spec, left_out, found)
        parts = list(_parts(items, store, sources.tables, spec))
    logs = {str(table.listing.path): list(table.stamp) for table in sources.tables}
    if not parts:
        return Gathered(run=None, items=[], logs=logs, arrivals=found)
    runs = _with_side_logs(parts, store, spec, found)
    logs |= {
        str(p): list(run.origin.stamps[p])
        for run in runs
        for p in map(Path, store.logs)
        if p in run.origin.stamps
    }
    run = join_runs(runs)
    return Gathered(run=_with_inputs(run, items, logs), items=items, logs=logs, arrivals=found)


def _usable(
    store: Store, sources: Sources, spec: Spec, left_out: Mapping[str, str], found: Arrivals
) -> list[Item]:
    """Return what is to be analysed, in order, and put the store's entries in that order too."""
    new = {entry for entry in found.read if not entry.used}
    short = arrivals.possibly_unfinished(store, found.read)
    listed = match_rows(store, sources.tables, found)
    names: defaultdict[str, list[Entry]] = defaultdict(list)
    for entry in (entry for entry in store.entries if not entry.listed):
        entry.used = True
        names[entry.path].append(entry)
    # A name that was used again says nothing of its file's place in the run.
    there: list[Item] = [
        own[0] for offer in sources.offers if len(own := names[str(offer.path)]) == 1
    ]
    counts_empty = getattr(spec.reader, "counts_empty_rows", False)
    there += [item for item in listed if isinstance(item, Entry) or counts_empty]
    items = _in_order(there, store, new)
    store.entries = [item for item in items if isinstance(item, Entry)]
    for entry in short:
        entry.used = False
        found.wait(entry.path, f"its spectra have only {entry.bins} bins, so it may be unfinished")
    settings, unusable = arrivals.reading_settings(spec), set()
    for entry in (entry for entry in store.entries if entry.used):
        if entry.digest in left_out:
            unusable.add(entry)
        elif changed := arrivals.changed_settings(entry, settings):
            unusable.add(entry)
            found.waiting.append(
                f"{Path(entry.path).name} is left out until it can be read again, because "
                f"{changed[0]} has changed since it was read."
            )
    return [i for i in items if isinstance(i, Row) or (i.used and i not in unusable)]


def _in_order(there: list[Item], store: Store, new: Set[Entry]) -> list[Item]:
    """Return the items that are `there`, with each archived entry after the one that it followed.

    A `new` file that has come late to a folder still goes before the archived ones by its name.
    """
    places = {id(item): place for place, item in enumerate(there)}
    named, names = set(store.sources), Counter(entry.path for entry in store.entries)

    def came_late(item: Item, archived: Entry) -> bool:
        if not isinstance(item, Entry) or item not in new or item.listed:
            return False
        by_name = archived.path not in named and names[archived.path] == 1
        one, other = Path(item.path), Path(archived.path)
        return by_name and one.parent == other.parent and one < other

    following: defaultdict[int, list[Item]] = defaultdict(list)
    last = -1
    for entry in store.entries:
        if id(entry) in places:
            last = places[id(entry)]
            continue
        while last + 1 < len(there) and came_late(there[last + 1], entry):
            last += 1
        following[last].append(entry)
    return [*following[-1], *(own for i, item in enumerate(there) for own in (item, *following[i]))]


def _parts(
    items: list[Item], store: Store, tables: Sequence[Table], spec: Spec
) -> Iterator[tuple[list[Item], Run]]:
    """Yield each stretch of the run that one table lists, or whose files have the same columns."""
    runs = {i: store.run_of(i) for i in items if isinstance(i, Entry) and not i.listed}
    notes = {str(table.listing.path): table.listing.notes for table in tables}

    def kind(item: Item) -> object:
        """Return the item's table, or True if a reader read it, or a run file's columns."""
        if isinstance(item, Row):
            return item.listed_in
        return item.row.listed_in if item.row else bool(item.settings) or set(runs[item].log)

    for key, group in groupby(items, kind):
        own = list(group)
        entries = [item for item in own if isinstance(item, Entry)]
        if not entries:
            continue
        if isinstance(key, str) and isinstance(spec.reader, ListedReader):
            listing = listing_of(own, notes.pop(key, ()))
            run = spec.reader.with_rows(_stacked(own, store), listing)
        else:
            run = with_dated_times(join_runs([runs[entry] for entry in entries]))
        if not isinstance(key, set):
            run = attrs.evolve(run, origin=attrs.evolve(run.origin, experiment=spec.experiment))
        yield own, run


def _stacked(items: Sequence[Item], store: Store) -> Run:
    """Return the spectra of a table's rows as one run, with NaN for whatever one of them lacks."""
    empty: tuple[PowerSource, dict[str, Any]] = np.full((1, 1), np.nan), {}
    powers, logs = zip(
        *(store.spectrum_of(i) if isinstance(i, Entry) else empty for i in items), strict=True
    )
    units = {name: unit for log in logs for name, (_, unit) in log.items()}
    columns = {}
    for name, unit in units.items():
        cells = {row: log[name] for row, log in enumerate(logs) if name in log}
        table = np.full((len(items), max(len(values) for values, _ in cells.values())), np.nan)
        for row, (values, own) in cells.items():
            table[row, : len(values)] = values if own == unit else u.Unit(own).to(unit, values)
        columns[name] = (table if table.shape[1] > 1 else table[:, 0]) << u.Unit(unit)
    first = store.run_of(next(item for item in items if isinstance(item, Entry)))
    origin = Origin(transform=first.origin.transform)
    return Run(power=stacked(powers), step=first.step, log=columns, origin=origin)


def _with_side_logs(
    parts: list[tuple[list[Item], Run]], store: Store, spec: Spec, found: Arrivals
) -> list[Run]:
    """Return each part with its side logs and constants, as `read_run` would."""
    settings = {k: v for k, v in as_json(spec.to_dict()["log"]).items() if k != "constants"}
    same_logs = settings == store.log_settings
    missing = not all(Path(path).exists() for path in store.logs)
    runs, logs, recalled = [], list[Path](), 0
    for items, plain in parts:
        run = with_logged_columns(plain, spec)
        logs += run.origin.files[len(plain.origin.files) :]
        ends = np.cumsum([item.count if isinstance(item, Entry) else 1 for item in items])
        rows = {
            item: np.arange(end - item.count, end)
            for item, end in zip(items, ends.tolist(), strict=True)
            if isinstance(item, Entry)
        }
        if same_logs:
            # A log that goes as another comes may have been corrected under a new name.
            archived = missing and set(map(str, logs)) <= set(store.logs)
            run, count = _with_recalled_values(run, rows, missing=missing, archived=archived)
            recalled += count
        _remember_values(plain, run, rows)
        runs.append(attach_side_logs(run, spec))
        if spec.reader and any(entry.settings for entry in rows):
            spec.reader.check(runs[-1])
    store.logs, store.log_settings = list(map(str, dict.fromkeys(logs))), settings
    if recalled:
        found.waiting.append(
            f"For {counted(recalled, 'spectrum', 'spectra')}, side logs that have been archived "
            "give the values that they last had."
        )
    return runs


def _with_recalled_values(
    run: Run, rows: Mapping[Entry, Array], *, missing: bool, archived: bool
) -> tuple[Run, int]:
    """Give the spectra that the side logs no longer cover the values of logs that have gone.

    Any spectrum gets them if a log was `archived`. Those from before the logs' start also do if a
    log is `missing`, has begun again, or has lost its first rows as it gained new ones.
    """
    before: dict[str, u.Quantity] = {}
    outlived = np.zeros(len(run), bool)
    for entry, own in rows.items():
        outlived[own] = entry.outlived_logs
        for name, values, unit in entry.logged:
            if name not in before:
                before[name] = np.full(len(run), np.nan) << u.Unit(unit)
            before[name].value[own] = values
    columns, filled = {}, np.zeros(len(run), bool)
    order = (
        np.argsort(np.nan_to_num(run.log["time"].value), kind="stable")
        if "time" in run.log
        else np.arange(len(run))
    )
    for name, old in before.items():
        now = run.log.get(name, old * np.nan)
        older = np.zeros(len(run), bool)
        older[order] = np.logical_and.accumulate(np.isnan(now[order]))
        lost = np.isfinite(old) & np.isnan(now)
        # The spectra at a log's ends are covered in part, so their means change as it rolls.
        inner = np.flatnonzero(np.isfinite(now + old))[1:-1]
        revised = not u.allclose(now[inner], old[inner])
        rolled = (np.isnan(old) & np.isfinite(now)).any()
        begun_again = name in run.log and older[np.isfinite(old)].mean() > _BEGUN_AGAIN
        gone = (missing or rolled or begun_again) and not revised
        if (recalled := lost & (outlived | archived | (older & gone))).any():
            columns[name], filled = np.where(recalled, old, now), filled | recalled
    for entry, own in rows.items():
        entry.outlived_logs |= bool(filled[own].any())
    return run.with_columns(columns), int(filled.sum())


def _remember_values(plain: Run, run: Run, rows: Mapping[Entry, Array]) -> None:
    """Note in each entry what the side logs have added to its spectra's own columns."""
    added = [
        (name, column.value, str(column.unit))
        for name, column in run.log.items()
        if column.ndim == 1
        and (name not in plain.log or np.isnan(plain.log[name]).sum() > np.isnan(column).sum())
    ]
    for entry, own in rows.items():
        entry.logged = [
            [name, values[own].tolist(), unit]
            for name, values, unit in added
            if np.isfinite(values[own]).any()
        ]


def _with_inputs(run: Run, items: Sequence[Item], logs: Stamps) -> Run:
    """Return a run with the hash of every file behind it, as it was read, and numbered spectra."""
    entries = [item for item in items if isinstance(item, Entry)]
    sweeps = [sweep["files"] for entry in entries if entry.row for sweep in entry.row.sweeps]
    inputs = dict(run.origin.inputs)
    for files in (logs, *(entry.files for entry in entries), *sweeps):
        for path, (_, digest) in files.items():
            names = (Path(path).name, path, f"{path} ({digest[:8]})")
            inputs[next(name for name in names if inputs.get(name, digest) == digest)] = digest
    origin = attrs.evolve(run.origin, files=(), stamps={}, inputs=inputs)
    # With this column, the spec may cut spectra by numbers that have not been reached yet.
    return attrs.evolve(run, origin=origin).with_columns({"number_in_run": np.arange(len(run))})
