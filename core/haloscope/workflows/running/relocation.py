"""Following data that have moved, or whose table is replaced by one of another name."""

from collections.abc import Sequence
from pathlib import Path

import attrs

from haloscope.workflows.running.sources import Sources
from haloscope.workflows.running.store import Entry, Store


def prefer_named(store: Store, given: Sequence[str], named: Sources) -> None:
    """Forget each earlier source that offers the same files as those `given`, which hold `named`.

    If the files are now in another folder, the entries of that source are moved there.
    """
    earlier = [name for name in store.sources if name not in given]
    by_digest = {entry.digest: entry for entry in store.entries}
    tables = {str(table.listing.path) for table in named.tables}
    offered = {str(offer.path) for offer in named.offers}
    digests = {(store.stamp(path) or ["", ""])[1] for path in offered}
    # A source that has a file of its own is still needed.
    needed = [e for e in store.entries if (now := store.stamp(e.path)) and now[1] not in digests]
    for source in {_source_of(entry, earlier) for entry in needed} - {None}:
        earlier.remove(str(source))
    for offer in named.offers if earlier else ():
        entry = by_digest.get((store.stamp(offer.path) or ["", ""])[1])
        if entry is None or (source := _source_of(entry, earlier)) is None:
            continue
        if entry.row.listed_in in tables if entry.row else entry.path in offered:
            continue
        old, new = _roots(Path(entry.path), offer.path)
        store.entries = [
            _moved(own, old, new, store) if _source_of(own, [source]) else own
            for own in store.entries
        ]
        store.sources.remove(source)
        earlier.remove(source)


def _source_of(entry: Entry, sources: Sequence[str]) -> str | None:
    path = Path(entry.row.listed_in if entry.row else entry.path)
    return next((name for name in sources if path.match(name) or path.parent.match(name)), None)


def _roots(old: Path, new: Path) -> tuple[Path, Path]:
    """Return two paths without the names that both end in."""
    while old.name and old.name == new.name:
        old, new = old.parent, new.parent
    return old, new


def _moved(entry: Entry, old: Path, new: Path, store: Store) -> Entry:
    """Return an entry under a new root, unless its file was left behind."""

    def moved(name: str) -> str:
        path = Path(name)
        return str(new / path.relative_to(old)) if path.is_relative_to(old) else name

    if store.is_present(entry) and store.stamp(moved(entry.path)) is None:
        return entry
    return Entry.from_record(attrs.asdict(entry), moved)
