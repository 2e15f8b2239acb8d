"""Reading the files that are new into the store, and recognising those that came before."""

import hashlib
import inspect
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.display import counted
from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.basics.parallel.processes import in_processes
from haloscope.data.concatenation import some_rows
from haloscope.data.formats.errors import FileError
from haloscope.data.formats.file_changes import check_unchanged, file_state
from haloscope.data.hashes import file_hash
from haloscope.data.run import Run
from haloscope.framework.spec import Spec
from haloscope.pipeline.provenance import software_and_settings
from haloscope.results.steps import as_json
from haloscope.workflows.running import recognition
from haloscope.workflows.running.sources import Offer
from haloscope.workflows.running.store import Entry, Store

# Two measured spectra never agree in this many bins.
_MARKED_BINS = 64
# Bin steps that agree to this fraction are the same setting of the instrument.
_SAME_STEP = 1e-3


@attrs.define(eq=False)
class Arrivals:
    """The entries that a round has `read`, the files that are `waiting`, and its other `events`.

    The last two are sentences for the user. Only those on waiting files recur in later rounds.
    """

    read: list[Entry] = attrs.field(factory=list)
    waiting: list[str] = attrs.field(factory=list)
    events: list[str] = attrs.field(factory=list)

    def wait(self, path: str | Path, why: object) -> None:
        """Note that a file waits."""
        self.waiting.append(f"{Path(path).name} waits for the next update: {why}.")


def reading_settings(spec: Spec) -> dict[str, Any]:
    """Return the settings on which a file's spectra may depend."""
    table = as_json(spec.to_dict())
    return {
        "reader": table.get("reader"),
        "spectrometer": table["spectrometer"],
        "log.dates, log.time_zone": [spec.log.dates, spec.log.time_zone],
    }


def software_hash(spec: Spec) -> str:
    """Return a hash of the packages' versions, and of the files that define the spec's models."""
    record = software_and_settings(spec, spec)
    digest = hashlib.sha256(repr([record["versions"]["haloscope"], record["plugins"]]).encode())
    for model in (spec.reader, spec.power, spec.noise, spec.lineshape, *spec.cuts.values()):
        source = Path(getattr(inspect.getmodule(type(model)), "__file__", None) or "")
        digest.update(file_hash(source).encode() if source.is_file() else b"")
    return digest.hexdigest()[:16]


def changed_settings(entry: Entry, settings: Mapping[str, Any]) -> list[str]:
    """Return the names of the settings that differ from those that an entry was read with."""
    return [name for name, value in entry.settings.items() if settings[name] != value]


def read_new_files(
    store: Store,
    offers: Sequence[Offer],
    spec: Spec,
    left_out: Mapping[str, str],
    executor: Executor,
) -> Arrivals:
    """Add an entry for each file that the store lacks, or that must be read again.

    `left_out` has the hashes of files that must not be analysed, each with any reason to print.
    """
    found, settings, new = Arrivals(), reading_settings(spec), list[Offer]()
    by_digest = {entry.digest: entry for entry in store.entries}
    offered, software = {str(offer.path) for offer in offers}, software_hash(spec)
    first = {e.digest: e.path for e in store.entries if e.path in offered and store.is_present(e)}
    upgraded, store.software = store.software != software, software
    for offer in offers:
        try:
            stamp = store.stamp(offer.path)
        except OSError as error:
            found.wait(offer.path, error.strerror)
            continue
        if stamp is None:
            continue
        if (digest := stamp[1]) in left_out:
            found.waiting += [f"{offer.path.name} {why}" for why in [left_out[digest]] if why]
        elif (twin := first.setdefault(digest, str(offer.path))) != str(offer.path):
            found.waiting.append(_copy_note(offer.path, twin))
        elif (
            offer.already_read
            or (upgraded and not offer.native)
            or not _is_current(by_digest.get(digest), offer, store, settings)
        ):
            new.append(offer)
    # The files of a table are small and many, so each core takes some of them.
    shared = len(new) > executor.workers and all(offer.listed for offer in new)
    outer, inner = (executor, Executor(workers=1)) if shared else (Executor(workers=1), executor)
    jobs = [partial(read_entry, store, offer, settings, inner) for offer in new]
    earlier = _Earlier(store)
    for offer, entry in zip(new, in_processes(outer, jobs), strict=True):
        if isinstance(entry, str):
            found.wait(offer.path, entry)
        else:
            earlier.admit(entry, found)
    earlier.forget_corrected(found)
    for own in store.entries:
        own.was_present = store.is_present(own)
    return found


def _copy_note(path: str | Path, twin: str) -> str:
    return f"{Path(path).name} is a copy of {Path(twin).name}, and is left out."


def _is_current(
    entry: Entry | None, offer: Offer, store: Store, settings: Mapping[str, Any]
) -> bool:
    if entry is None or entry.path != str(offer.path) or changed_settings(entry, settings):
        return False
    return all(store.stamp(path) in (stamp, None) for path, stamp in entry.files.items())


def read_entry(
    store: Store, offer: Offer, settings: Mapping[str, Any], executor: Executor
) -> Entry | str:
    """Read a file and keep its spectra. Return their entry, or why it cannot be read yet."""
    try:
        state, stamp = file_state(offer.path), store.stamp(offer.path)
        run = offer.read(executor)
        files = {str(offer.path): stamp or []}
        for path in (str(path.absolute()) for path in run.origin.files):
            files[path] = files.get(path) or store.stamp(path) or []
        noisy = recognition.ends_with_noise(run)
    except (InputError, OSError) as error:
        return str(error)
    try:
        copy = store.keep(run)
        check_unchanged(offer.path, state)
    except FileError as error:  # the source's fault; a full disk must end the round
        return str(error)
    relevant = {
        "reader": not offer.native,
        "spectrometer": not offer.native and run.origin.transform is not None,
        "log.dates, log.time_zone": not offer.native and "time" in run.log,
    }
    start = _spectrum(run, noisy[0])[:_MARKED_BINS] if noisy else None
    return Entry(
        path=str(offer.path),
        digest=files[str(offer.path)][1],
        files={path: stamp for path, stamp in files.items() if stamp},
        settings={name: value for name, value in settings.items() if relevant[name]},
        copy=copy,
        name=run.origin.name,
        labels=list(run.labels),
        sources=list(run.sources),
        count=len(run),
        bins=run.bins,
        step=float(np.nan_to_num(run.log.get("bin_step", [run.step])[0].to_value(u.Hz))),
        fingerprint=run.fingerprint,
        mark=hashlib.sha256(start.tobytes()).hexdigest()[:16]
        if start is not None and np.ptp(start) > 0
        else "",
        signature=recognition.signature(run, noisy[0]) if noisy else "",
        listed=offer.listed,
        header=store.header_of(copy) if offer.listed else {},
    )


def _spectrum(run: Run, row: int) -> Array:
    return np.asarray(run.power[np.array([row]), slice(0, run.bins)][0], float)


class _Earlier:
    """A store's entries, by each of the things that a new entry may share with them."""

    def __init__(self, store: Store) -> None:
        self.store, self.patterns = store, dict[str, Array]()
        self.by_key: defaultdict[str, list[Entry]] = defaultdict(list)
        for entry in store.entries:
            self._index(entry)

    @staticmethod
    def _keys(entry: Entry) -> set[str]:
        return {entry.path, entry.digest, entry.fingerprint, entry.mark, entry.signature} - {""}

    def _index(self, entry: Entry) -> None:
        for key in self._keys(entry):
            self.by_key[key].append(entry)

    def _related(self, entry: Entry) -> list[Entry]:
        found = (old for key in sorted(self._keys(entry)) for old in self.by_key[key])
        return [old for old in dict.fromkeys(found) if old is not entry]

    def _remove(self, old: Entry, new: Entry) -> None:
        self.store.entries.remove(old)
        self.store.replaced += [old.digest] * (old.digest != new.digest)
        for key in self._keys(old):
            self.by_key[key].remove(old)

    def admit(self, new: Entry, found: Arrivals) -> None:
        """Add an entry to the store, in place of any earlier version of the same spectra."""
        entries, related = self.store.entries, self._related(new)
        same_name = [old for old in related if old.path == new.path]
        suspects = [old for old in related if old not in same_name[:-1] or old.digest == new.digest]
        if not (new.listed or any(old.digest == new.digest for old in related)):
            suspects += [old for old in self._gone if old in self.by_key[old.digest]]
        if replaced := [old for old in dict.fromkeys(suspects) if self._replaces(new, old, found)]:
            old = replaced[0]
            new.row, new.earlier_row, new.used = old.row, old.earlier_row, old.used
            new.logged, new.outlived_logs = old.logged * (old.count == new.count), old.outlived_logs
            entries.insert(entries.index(old), new)
            for old in replaced:
                self._remove(old, new)
        elif twins := [o for o in related if o.fingerprint == new.fingerprint and not new.listed]:
            found.waiting.append(_copy_note(new.path, twins[0].path))
            return
        else:
            entries.append(new)
            if same_name and not new.listed:
                kept = counted(sum(old.count for old in same_name), "spectrum", "spectra")
                found.events.append(
                    f"{Path(new.path).name} now holds other spectra. The {kept} that had this name "
                    "before stay in the run."
                )
        self._index(new)
        found.read.append(new)

    def forget_corrected(self, found: Arrivals) -> None:
        """Remove each file that has just gone, if a corrected one was read while it was there."""
        for old in (old for old in self._gone if old in self.by_key[old.digest]):
            for new in self.by_key[old.signature] if old.signature else ():
                if self.store.is_present(new) and self._replaces(new, old, found):
                    self._remove(old, new)
                    break

    @cached_property
    def _gone(self) -> list[Entry]:
        """The files that have gone since the last round. A table says what became of its own."""
        store = self.store
        return [e for e in store.entries if e.was_present and not (e.listed or store.is_present(e))]

    def _patterns(self, entry: Entry) -> Array:
        if entry.copy not in self.patterns:
            run = self.store.run_of(entry)
            self.patterns[entry.copy] = recognition.middle_patterns(run, np.arange(len(run)))
        return self.patterns[entry.copy]

    def _replaces(self, new: Entry, old: Entry, found: Arrivals) -> bool:
        """Say whether a file is an earlier one that was moved, extended, finished or corrected.

        If it has only some of that one's spectra, the earlier entry is left with the others.
        """
        if old.digest == new.digest:
            return True
        if self.store.is_present(old):
            return False
        measured = self._patterns(old).any(axis=1)
        again = recognition.are_among(self._patterns(old), self._patterns(new))
        if old.fingerprint == new.fingerprint or (again.any() and again[measured].all()):
            return True
        if again.any():
            # Spectra that went from the middle of a file, with none in their place, were deleted.
            if again[0] and again[-1] and again.sum() == new.count:
                return True
            self._keep_only(old, np.flatnonzero(measured & ~again), found)
            return False
        if old.mark and old.mark == new.mark and new.count >= old.count:
            return True
        if old.path != new.path:
            return False
        before, after = self.store.run_of(old), self.store.run_of(new)
        rows = recognition.ends_with_noise(before)
        return all(recognition.has_later_version(before, row, after) for row in rows)

    def _keep_only(self, entry: Entry, rows: Array, found: Arrivals) -> None:
        """Make an entry hold only some of its spectra."""
        run = some_rows(self.store.run_of(entry), rows)
        for key in self._keys(entry):
            self.by_key[key].remove(entry)
        entry.copy, entry.count = self.store.keep(run), len(run)
        entry.fingerprint, entry.mark, entry.signature = run.fingerprint, "", ""
        self._index(entry)
        entry.labels, entry.sources = list(run.labels), list(run.sources)
        entry.logged = [[n, np.array(v)[rows].tolist(), unit] for n, v, unit in entry.logged]
        found.events.append(
            f"{counted(len(rows), 'spectrum', 'spectra')} that {Path(entry.path).name} no longer "
            "holds stay in the run. A cut on their times or numbers leaves them out."
        )


def possibly_unfinished(store: Store, read: Sequence[Entry]) -> list[Entry]:
    """Return the entries just `read` whose spectra are shorter than most at their bin width."""
    lengths = Counter(entry.bins for entry in store.entries)
    usual = max(store.entries, key=lambda own: (lengths[own.bins], own.bins), default=None)
    return [
        entry
        for entry in read
        if usual
        and not entry.used
        and entry.bins < usual.bins
        and np.isclose(entry.step, usual.step, _SAME_STEP, 0)
    ]
