"""Bringing a result up to date with the files that are new."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs

from haloscope.basics.display import counted
from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor, one_blas_thread
from haloscope.basics.progress import working
from haloscope.data.run import Run
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.results.provenance import Provenance, provenance
from haloscope.results.result import Part, Result, declared_injections
from haloscope.results.result_file import read_result
from haloscope.results.steps import spec_record, with_step
from haloscope.workflows.analysis import as_run
from haloscope.workflows.blinding import blind_record, with_hidden_axions
from haloscope.workflows.destinations import sole_updater
from haloscope.workflows.joint_analysis import with_rescans_of
from haloscope.workflows.reanalysis import search_parts
from haloscope.workflows.running.arrivals import Arrivals, changed_file, collect, expanded
from haloscope.workflows.running.growth import grown
from haloscope.workflows.writing import replace_outputs

Sources = str | Path | Sequence[str | Path]
# The tables of a spec that change no spectrum's analysis.
_HARMLESS = ("title", "target", "simulator", "blind", "uncertainty", "systematics", "rescan")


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
    """Add the spectra of the files that are new to the result in a folder, and write it again.

    A file that cannot be read yet, or that the side logs do not reach, waits for the next update.
    If the spec or an earlier file has changed, the analysis starts afresh.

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
    for name in (name for name in given if "*" not in name and not Path(name).exists()):
        raise InputError(f"{name}: no such file or folder")
    stored = (
        read_result(folder, registry=spec.registry) if (folder / "result.h5").exists() else None
    )
    if stored and stored.others:
        raise InputError(f"{folder} holds a joint search; update each scan, and combine them again")
    state, why = stored.scan.running if stored else None, _why_afresh(stored, spec)
    sources = tuple(dict.fromkeys([*(state.sources if state else ()), *given]))
    earlier, state = (None, None) if why else (stored, state)
    paths = [path for path in expanded(given if state else sources) if path != folder.absolute()]
    rescans = stored.rescans if stored and not _changed_tables(stored, spec) else ()
    rescanned = {digest for own in rescans for digest in own.provenance.inputs.values()}
    known, like = (state.files, state.recent) if state else ({}, None)
    found = collect(spec, paths, known, like, rescanned, executor)
    messages = (*filter(None, [why]), *found.waiting)
    if found.run is not None:
        result = extended(earlier, found, spec, executor, secret, stored)
    elif earlier is None:
        raise InputError(" ".join(["There are no spectra to analyse yet.", *messages[:3]]))
    else:
        result = _with_harmless_tables(earlier, spec)
        stale = report != (folder / "report.html").exists() or reload
        if result is earlier and state and state.messages == messages and not stale:
            return result, None
    assert result.scan.running is not None
    running = attrs.evolve(result.scan.running, sources=sources, messages=messages)
    result = attrs.evolve(result, scan=attrs.evolve(result.scan, running=running))
    result = _with_update_step(result, earlier, stored, spec, found)
    return result, replace_outputs(result, folder, report, executor, reload)


def _with_update_step(
    result: Result, earlier: Result | None, stored: Result | None, spec: Spec, found: Arrivals
) -> Result:
    """Record an update. Those that follow each other with one spec are the rounds of one step."""
    assert result.scan.running is not None
    if stored and not earlier and (result.rescans or result.scan.hardware_injections):
        # They came from a search whose inputs have changed since.
        return attrs.evolve(result, steps=())
    record, rounds = spec_record(spec), [found.files] if found.files else []
    last = earlier.steps[-1] if earlier and earlier.steps else {}
    if earlier and last.get("command") == "update" and last["spec"]["table"] == record["table"]:
        rounds = [*last["rounds"], *rounds]
        earlier = attrs.evolve(earlier, steps=earlier.steps[:-1]) if earlier.steps[:-1] else None
    files = {name: [stamp[0], stamp[2]] for name, stamp in found.stamps.items()}
    sources = result.scan.running.sources
    return with_step(
        result, earlier, "update", spec=record, sources=sources, rounds=rounds, files=files
    )


def _as_stored(spec: Spec) -> dict[str, Any]:
    table: dict[str, Any] = json.loads(json.dumps(spec.to_dict()))
    return table


def _changed_tables(stored: Result, spec: Spec) -> list[str]:
    old, new = stored.scan.running.spec if stored.scan.running else {}, _as_stored(spec)
    return [key for key in new if key not in _HARMLESS and new[key] != old.get(key)]


def _why_afresh(stored: Result | None, spec: Spec) -> str:
    """Say why the stored result cannot be continued, if there is one and it cannot."""
    if stored is None:
        return ""
    if stored.scan.running is None:
        cause = "The result in this folder was not made by an update"
    elif tables := _changed_tables(stored, spec):
        cause = f"The spec has changed in {', '.join(tables)}"
    elif name := changed_file(stored.scan.running.files):
        cause = f"{name} has changed since it was read"
    else:
        return ""
    lost = stored.rescans and _changed_tables(stored, spec)
    rescans = " Give the rescans' data to `rescan run` again." if lost else ""
    rounds = stored.scan.running.rounds if stored.scan.running else []
    gone = sum(not Path(name).exists() for files in rounds for name in files)
    without = f", without the {counted(gone, 'file')} that can no longer be found" * bool(gone)
    return f"{cause}, so the analysis starts afresh{without}.{rescans}"


def _with_harmless_tables(result: Result, spec: Spec) -> Result:
    """Return a result with the spec's title, target and so on; the same one if it has them."""
    tables = {key: value for key, value in _as_stored(spec).items() if key in _HARMLESS}
    if all(result.settings.get(key) == value for key, value in tables.items()):
        return result
    record = attrs.evolve(result.provenance, spec={**result.settings, **tables})
    part = Part(scan=result.scan, provenance=record)
    new = search_parts([(part, load_spec(record.spec, registry=spec.registry))], record.name)
    return with_rescans_of(new, result)


def extended(
    earlier: Result | None,
    found: Arrivals,
    spec: Spec,
    executor: Executor,
    secret: str | None,
    stored: Result | None,
) -> Result:
    """Return a result with new spectra in it. Blinding and verdicts come from the one `stored`."""
    assert found.run is not None
    run, state = as_run(spec, found.run), earlier.scan.running if earlier else None
    if earlier and earlier.provenance.simulated != run.origin.simulated:
        raise InputError(f"{run.origin.name}: simulated and measured spectra cannot be joined")
    run, resolved = _blinded(run, spec, secret, stored), spec
    if earlier and state and state.final:
        own = {key: value for key, value in _as_stored(spec).items() if key in _HARMLESS}
        resolved = load_spec({**earlier.settings, **own}, registry=spec.registry)
    injections = declared_injections(stored) if stored else ()
    with one_blas_thread():
        selection, scan = grown(
            earlier.scan if earlier else None, run, resolved, injections, executor
        )
        assert scan.running is not None
        rounds = [*(state.rounds if state else ()), found.files]
        running = attrs.evolve(
            scan.running, spec=_as_stored(spec), files=found.stamps, rounds=rounds
        )
        record = _continued(provenance(run, spec, selection, _inputs(found)), earlier, stored)
        part = Part(scan=attrs.evolve(scan, running=running), provenance=record)
        result = search_parts([(part, selection.spec)], record.name)
    return (
        with_rescans_of(result, stored) if stored and not _changed_tables(stored, spec) else result
    )


def _blinded(run: Run, spec: Spec, secret: str | None, stored: Result | None) -> Run:
    record = stored and stored.provenance.blind
    if secret is None:
        if record:
            raise InputError("this search is blind: each update needs the same secret (--blind)")
        return run
    if stored and stored.scan.running and not record:
        raise InputError("this search did not begin blind; give --blind with a new folder")
    record = record or blind_record(run, spec, secret, in_target=True)
    return with_hidden_axions(run, spec, [record], secret)


def _inputs(found: Arrivals) -> dict[str, str]:
    inputs: dict[str, str] = {}
    for path, stamp in found.stamps.items():
        inputs[path if Path(path).name in inputs else Path(path).name] = stamp[2]
    return inputs


def _continued(record: Provenance, earlier: Result | None, stored: Result | None) -> Provenance:
    """Return a provenance that keeps the search's name and fingerprint, which its plans carry."""
    if earlier is None:
        before = (
            [*(stored.provenance.earlier_searches or ()), stored.provenance.search]
            if stored
            else None
        )
        return attrs.evolve(
            record, name=f"running {record.spec['experiment']} search", earlier_searches=before
        )
    old = earlier.provenance
    return attrs.evolve(
        record,
        name=old.name,
        seed=old.seed,
        search=old.search,
        injections=[*old.injections, *(a for a in record.injections if a not in old.injections)],
        filter_reason=record.filter_reason or old.filter_reason,
        earlier_searches=old.earlier_searches,
    )
