"""Bringing a result up to date: a run over all the spectra in its folder's store."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.basics.progress import working
from haloscope.data.hashes import begins_as
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.pipeline.result import Result
from haloscope.pipeline.running import Running
from haloscope.results.result_file import read_result
from haloscope.results.steps import as_json, spec_record, with_step
from haloscope.workflows.destinations import ALWAYS_WRITTEN, STORE, sole_updater
from haloscope.workflows.report.status import is_up_to_date
from haloscope.workflows.running.assembly import Gathered, gather
from haloscope.workflows.running.carrying import Earlier, analyse_gathered
from haloscope.workflows.running.store import Entry, Store
from haloscope.workflows.writing import replace_outputs, replace_report

Sources = str | Path | Sequence[str | Path]


@working("Updating")
def update(
    spec: Spec | str | Path,
    data: Sources,
    out: str | Path,
    *,
    report: bool = True,
    secret: str | None = None,
    executor: Executor | None = None,
) -> Result:
    """Read the files that are new into a result's folder, and analyse all that it holds.

    The result is that of `analyse` on every file so far, even on those that have since been
    archived. Tables, side logs and calibrations are taken as they now stand. A file that cannot be
    read yet waits for the next update.

    Parameters
    ----------
    spec
        A `Spec`, an experiment's name or a TOML file.
    data
        The files or folders of the run so far, or only the new ones. A name may hold a ``*``.
    out
        The result's folder. It is made by the first update.
    report
        Whether to write report.html and its figures.
    secret
        The secret of a blind search. The axions are drawn from the range of the spec's target.
    executor
        How to share the work; by default, among this machine's cores.

    Examples
    --------
    Two simulated runs arrive in turn.

    >>> import haloscope as hs
    >>> for seed in (1, 2):
    ...     hs.write_run(hs.simulate("admx", spectra=10, seed=seed), f"night-{seed}.h5")
    ...     result = hs.update("admx", "night-*.h5", "live", report=False)
    >>> len(result.scan.used)
    20
    """
    with sole_updater(Path(out)):
        return update_once(
            load_spec(spec), data, Path(out), report, secret, executor or Executor()
        )[0]


def update_once(
    spec: Spec,
    data: Sources,
    folder: Path,
    report: bool,
    secret: str | None,
    executor: Executor,
    reload: float | None = None,
) -> tuple[Result, dict[str, Any] | None]:
    """Make one update of a locked folder. Return the result, and its summary if it was written."""
    given = [str(Path(p).absolute()) for p in ([data] if isinstance(data, str | Path) else data)]
    stored = (
        read_result(folder, registry=spec.registry) if (folder / "result.h5").exists() else None
    )
    state = stored.scan.running if stored else None
    if stored and stored.is_joint and not state:
        raise InputError(f"{folder} holds a joint search; update each scan, and combine them again")
    store = _store_of(folder, state)
    for name in given:
        if "*" not in name and name not in store.sources and not Path(name).exists():
            raise InputError(f"{name}: no such file or folder")
    store.sources = [*(name for name in store.sources if name not in given), *given]

    earlier = Earlier.of(stored, spec)
    earlier.check_secret(secret, spec)
    found = gather(store, spec, earlier.left_out, executor, given)
    known = {*store.replaced, *(entry.digest for entry in store.entries), *earlier.left_out}
    if lost := len(set(state.digests if state else ()) - known):
        earlier = Earlier.of(stored, spec, lost)
        found = gather(store, spec, earlier.left_out, executor, given)
    waiting = (*found.arrivals.waiting, *earlier.caveats)
    if found.run is None and not earlier.finished:
        raise InputError(" ".join(["There are no spectra to analyse yet.", *waiting[:3]]))

    inputs = _inputs_hash(found, spec, store)
    if stored and state and state.inputs == inputs and _logs_have_only_grown(stored):
        if state.waiting == waiting and all((folder / name).exists() for name in ALWAYS_WRITTEN):
            store.save()
            if report and not is_up_to_date(folder, reload):
                replace_report(stored, folder, executor, reload=reload)
            return stored, None
        result, running = stored, state
    else:
        del stored  # its sums would add a fifth to the memory of the analysis
        result = _with_update_step(
            analyse_gathered(found, spec, earlier, secret, executor), earlier, found, spec, store
        )
        running = Running(
            spec=as_json(spec.to_dict()),
            inputs=inputs,
            spectra=[[entry.digest, entry.mark, entry.count] for entry in found.entries],
            newest=(newest := _newest(found, state)),
            added=len(newest),
            finished=[part.provenance.search for part in earlier.finished],
            finished_files=earlier.finished_files,
        )
    running = attrs.evolve(
        running,
        sources=tuple(store.sources),
        store=str(store.folder),
        search=result.provenance.search,
        waiting=waiting,
        messages=(*earlier.notes, *found.arrivals.events, *waiting),
    )
    result = result.with_scan(running=running)
    # The index goes first. If the update is then killed, the next finds the result out of date.
    store.search = result.provenance.search
    store.save()
    return result, replace_outputs(result, folder, report, executor, reload)


def _store_of(folder: Path, state: Running | None) -> Store:
    """Return a folder's store, with the spectra of a result that was written there from another."""
    store = Store.open(folder.absolute() / STORE)
    store.folder.mkdir(exist_ok=True)
    if state is None:
        return store
    store.sources = list(dict.fromkeys([*state.sources, *store.sources]))
    if state.store and Path(state.store) != store.folder:
        if store.entries and store.search != state.search:
            raise InputError(
                f"{store.folder} holds the spectra of another search than {folder / 'result.h5'}; "
                "write that result to a new folder, and update it there"
            )
        other, known = Store.open(Path(state.store)), {entry.digest for entry in store.entries}
        wanted = {e.digest for e in other.entries} if other.search == state.search else set()
        wanted = (wanted | set(state.digests)) - {*store.replaced, *known}
        if not store.entries:
            store.search, store.logs = state.search, other.logs
            store.log_settings, store.software = other.log_settings, other.software
            store.replaced = other.replaced
        store.borrow([entry for entry in other.entries if entry.digest in wanted], other.folder)
    return store


def _inputs_hash(found: Gathered, spec: Spec, store: Store) -> str:
    """Return a hash of everything that the analysis would be given."""
    calibrations = [store.stamp(path) for path in spec.files]
    copies = [entry.copy for entry in found.entries]
    files = [entry.digest for entry in found.entries]
    given = [spec.to_dict(), store.software, calibrations, copies, files]
    digest = hashlib.sha256(json.dumps(given).encode())
    for name, column in sorted(found.run.log.items()) if found.run else ():
        digest.update(
            f"{name} {column.unit}".encode() + np.nan_to_num(column.value, nan=-1).tobytes()
        )
    return digest.hexdigest()


def _logs_have_only_grown(result: Result) -> bool:
    """Say whether the tables and side logs still begin with what a result's last update read."""
    last = next((step for step in result.steps[::-1] if step["command"] == "update"), {})
    return all(begins_as(Path(path), stamp) for path, stamp in last.get("files", {}).items())


def _newest(found: Gathered, state: Running | None) -> list[int]:
    """Return the numbers in the run of the spectra that the last result did not have."""
    had = dict.fromkeys(state.digests if state else (), np.inf)
    had |= {
        key: n
        for digest, mark, n in (state.spectra if state else ())
        for key in (digest, mark)
        if key
    }
    numbers, first = list[int](), 0
    for item in found.items:
        count = item.count if isinstance(item, Entry) else 1
        if isinstance(item, Entry):
            old = min(had.get(item.digest, had.get(item.mark, 0)), count)
            numbers += range(first + int(old), first + count)
        first += count
    return numbers


def _with_update_step(
    result: Result, earlier: Earlier, found: Gathered, spec: Spec, store: Store
) -> Result:
    """Record an update. It needs none of the updates before it, but does need any other step."""
    steps = earlier.steps if earlier.rescans or earlier.injections else None
    if earlier.finished or steps == ():
        return attrs.evolve(result, steps=())
    steps = steps[:-1] if steps and steps[-1]["command"] == "update" else steps
    return with_step(
        result,
        attrs.evolve(result, steps=steps) if steps else None,
        "update",
        spec=spec_record(spec),
        sources=store.sources,
        files=found.logs,
        entries=[attrs.asdict(e) | {"archived": not store.is_present(e)} for e in found.entries],
        blind=result.provenance.blind,
    )
