"""Rebuilding an update's store from the files that it recorded."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.data.log.times import time_conventions
from haloscope.framework.listed_reader import ListedReader
from haloscope.framework.spec import Spec, Table
from haloscope.results.steps import as_json
from haloscope.workflows.publishing.inputs import Layout, recorded_files
from haloscope.workflows.running import sources
from haloscope.workflows.running.arrivals import read_entry, reading_settings
from haloscope.workflows.running.rows import listing_of
from haloscope.workflows.running.store import Entry, Store


def stored_files(
    steps: Sequence[Table], stores: Sequence[Path]
) -> Iterator[tuple[tuple[str, str], bool]]:
    """Yield the path and hash of each file whose spectra one of the `stores` has.

    With each comes whether the file had been archived already, so that its name may be in use.
    """
    for step in steps:
        for own in step.get("results", ()):
            yield from stored_files(own, stores)
        for record in step.get("entries", ()):
            if any((folder / record["copy"]).is_file() for folder in stores):
                for name, _, digest in recorded_files(record):
                    yield (name, digest), record["archived"]


def rebuilt_store(
    folder: Path,
    step: Table,
    spec: Spec,
    layout: Layout,
    stores: Sequence[Path],
    executor: Executor,
) -> Store:
    """Return a store whose files were read again, or copied from `stores` if they are gone."""
    store = Store(
        folder=folder,
        sources=[str(layout.path(name)) for name in step["sources"]],
        log_settings=as_json(spec.to_dict()["log"]),
    )
    # The files that had one name in turn are put in their place in turn.
    turns: defaultdict[int, list[tuple[Table, Entry]]] = defaultdict(list)
    versions, entries = Counter[str](), []
    for record in step.get("entries", ()):
        fields = {key: value for key, value in record.items() if key != "archived"}
        entries.append(Entry.from_record(fields, lambda path: str(layout.path(path))))
        versions[record["path"]] += 1
        turns[versions[record["path"]]].append((record, entries[-1]))
    for turn in turns.values():
        found = []
        for record, entry in turn:
            if all((name, stamp[1]) in layout.found for name, stamp in record["files"].items()):
                layout.provide(record["files"])
                found.append(entry)
            else:
                store.borrow([entry], next(own for own in stores if (own / entry.copy).is_file()))
        with time_conventions(spec.log.dates, spec.log.time_zone):
            _read_again(store, found, spec, executor)
        for record, entry in turn:
            if record["archived"]:
                Path(entry.path).unlink(missing_ok=True)
    store.entries = entries
    return store


def _read_again(store: Store, entries: Sequence[Entry], spec: Spec, executor: Executor) -> None:
    offers, settings = {}, reading_settings(spec)
    if not all(entry.listed or not entry.settings for entry in entries):
        there = sources.find_sources(spec, sources.expanded(store.sources), executor)
        offers = {str(offer.path): offer for offer in there.offers}
    for entry in entries:
        offer = offers.get(entry.path) or sources.native_offer(Path(entry.path))
        if entry.row and isinstance(spec.reader, ListedReader):
            listing = listing_of([entry], ())
            offer = sources.listed_offer(offer.path, listing, 0, spec.reader, spec)
        if isinstance(read := read_entry(store, offer, settings, executor), str):
            raise InputError(read)
        entry.copy, entry.header = read.copy, read.header
