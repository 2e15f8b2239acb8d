"""Analysing a store's spectra with what an earlier result hands on: verdicts and blinding."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from haloscope.basics.display import counted
from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.data.hashes import begins_as
from haloscope.data.run import Run
from haloscope.framework.spec import Spec
from haloscope.pipeline.procedure import search
from haloscope.pipeline.provenance import Provenance
from haloscope.pipeline.rescan import Rescan
from haloscope.pipeline.result import Result, declared_injections
from haloscope.pipeline.running import HardwareInjection, Running
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.spectra.monitors.duplicates import REPEATED, RepeatedSpectraError
from haloscope.pipeline.verdicts import Verdict
from haloscope.results.steps import as_json
from haloscope.workflows.analysis import analyse_run, check_experiment
from haloscope.workflows.blinding import blind_record, draw_axions, with_hidden_axions
from haloscope.workflows.joint_analysis import join_results, with_earlier_rescans
from haloscope.workflows.running.assembly import Gathered

# The tables of a spec that change no spectrum's analysis, so that earlier rescans still hold.
_HARMLESS = ("title", "target", "simulator", "blind", "uncertainty", "systematics", "rescan")


@attrs.frozen(kw_only=True, eq=False)
class Earlier:
    """What an update takes from the result that was in its folder, if there was one.

    Attributes
    ----------
    state, provenance, steps
        That result's own.
    blind
        The record of its blinding.
    rescans, verdicts
        Those that still hold.
    injections, unlisted
        The hardware injections that were declared on it, and those of them that the new scan is to
        list, because the scans that listed them are not kept.
    finished, finished_files
        Its scans whose spectra can no longer be had, and the hashes of their files.
    notes
        What the user is to be told of it.
    """

    state: Running | None = None
    provenance: Provenance | None = None
    steps: tuple[dict[str, Any], ...] = ()
    blind: Mapping[str, Any] | None = None
    rescans: tuple[Rescan, ...] = ()
    verdicts: tuple[Verdict, ...] = ()
    injections: tuple[HardwareInjection, ...] = ()
    unlisted: tuple[HardwareInjection, ...] = ()
    finished: tuple[Scan, ...] = ()
    finished_files: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, result: Result | None, spec: Spec, lost: int = 0) -> "Earlier":
        """Return what a result hands on. If some of its files are `lost`, it is kept whole."""
        if result is None:
            return cls()
        state, table, notes = result.scan.running, as_json(spec.to_dict()), []
        old = state.spec if state else {}
        changed = [key for key in table if key not in _HARMLESS and table[key] != old.get(key)]
        if state is None:
            notes.append("The result in this folder was not made by an update, and is replaced.")
        elif changed:
            notes.append(f"The spec has changed in {', '.join(changed)}.")
        if changed and result.rescans:
            notes.append("The verdicts are dropped; give the rescans' data to `rescan run` again.")
        rescans = () if changed else result.rescans
        finished = [
            p for p in result.parts if state and (lost or p.provenance.search in state.finished)
        ]
        kept = {id(scan) for scan in (*finished, *(rescan.scan for rescan in rescans))}
        unlisted = {
            (own.frequency.value, own.start, own.stop): own
            for scan in result.scans
            if id(scan) not in kept
            for own in scan.hardware_injections
        }
        return cls(
            state=state,
            provenance=result.provenance,
            steps=result.steps,
            blind=result.provenance.blind,
            rescans=rescans,
            verdicts=result.verdicts if rescans else (),
            injections=tuple(declared_injections(result)),
            unlisted=tuple(unlisted.values()),
            finished=tuple(finished),
            finished_files=(*state.finished_files, *state.digests * bool(lost)) if state else (),
            notes=tuple(notes),
        )

    @property
    def left_out(self) -> dict[str, str]:
        """The hashes of the files that it has used in another way, with any note on them."""
        note = "was analysed as a rescan, and is left out."
        rescanned = (digest for own in self.rescans for digest in own.provenance.inputs.values())
        return dict.fromkeys(rescanned, note) | dict.fromkeys(self.finished_files, "")

    def check_secret(self, secret: str | None, spec: Spec) -> None:
        """Refuse to go on blind with an open search, or openly with a blind one."""
        if self.blind and secret is None:
            raise InputError("this search is blind: each update needs the same secret (--blind)")
        if self.state and not self.blind and secret is not None:
            raise InputError("this search did not begin blind; give --blind with a new folder")
        if self.blind and secret is not None:
            draw_axions(self.blind, secret, spec)

    @property
    def caveats(self) -> list[str]:
        """What the result holds that an update cannot analyse again."""
        found = []
        if count := sum(len(part.used) for part in self.finished):
            found.append(
                f"{counted(count, 'spectrum', 'spectra')} are kept as a finished scan, because "
                "they are neither in the store nor where they were read. New spectra join it, but "
                "later logs, calibrations and settings do not change it."
            )
        rescans = [step for step in self.steps if step["command"] == "rescan" and self.rescans]
        stamps = {path: stamp for step in rescans for path, stamp in step["data"]["files"].items()}
        for path, stamp in ((Path(name), stamp) for name, stamp in stamps.items()):
            if path.is_file() and not begins_as(path, stamp):
                found.append(
                    f"{path.name} has changed since a rescan was analysed with it, and the "
                    "verdicts still rest on its old values. If those were wrong, update into a new "
                    "folder and give the rescan's data to `rescan run` again."
                )
        return found


def analyse_gathered(
    found: Gathered, spec: Spec, earlier: Earlier, secret: str | None, executor: Executor
) -> Result:
    """Analyse a store's run, join any finished scans to it, and judge it by any rescans."""
    results = [_searched_alone(part, spec) for part in earlier.finished]
    if run := found.run:
        check_experiment(run, spec)
        if secret is not None:
            record = earlier.blind or blind_record(run, spec, secret, in_target=True)
            run = with_hidden_axions(run, spec, [record], secret)
        results = [*_without_repeats(run, spec, earlier, executor), *results]
    result = join_results(results) if len(results) > 1 else results[0]
    if earlier.rescans:
        result = with_earlier_rescans(result, earlier.rescans, earlier.verdicts)
    return _as_the_same_search(result, earlier)


def _searched_alone(part: Scan, spec: Spec) -> Result:
    tables = {
        key: value for key, value in as_json(spec.to_dict()).items() if key in ("title", "target")
    }
    record = attrs.evolve(part.provenance, spec={**part.provenance.spec, **tables})
    return search([attrs.evolve(part.with_provenance(record), running=None)])


def _without_repeats(run: Run, spec: Spec, earlier: Earlier, executor: Executor) -> list[Result]:
    """Analyse a run with each spectrum cut that repeats an earlier one; nothing if all do.

    `analyse` asks for such copies to be removed, but from a store they cannot be.
    """
    marks = [part.log["content_mark"].value for part in earlier.finished]
    repeated = np.zeros(len(run), bool)
    while not repeated.all():
        marked = run.with_columns({REPEATED: repeated * 1.0}) if repeated.any() else run
        try:
            result = analyse_run(spec, marked, executor, injections=earlier.injections)
        except RepeatedSpectraError as error:
            repeated[error.numbers] = True
            continue
        again = [
            log["number_in_run"].value[np.isin(log["content_mark"].value, own)]
            for log in (part.log for part in result.parts)
            for own in marks
        ]
        if not any(map(len, again)):
            return [result.with_scan(hardware_injections=earlier.unlisted)]
        repeated[np.concatenate(again).astype(int)] = True
    return []


def _as_the_same_search(result: Result, earlier: Earlier) -> Result:
    """Return a result with the name and fingerprint of its first round, which its plans carry."""
    record = result.provenance
    changes: dict[str, Any] = {"name": f"running {record.spec['experiment']} search"}
    if old := earlier.provenance:
        if earlier.state:
            changes["search"] = old.search
        # A joint result takes a new fingerprint whenever it is searched again.
        also = [old.search] * bool(result.is_joint or not earlier.state)
        changes["earlier_searches"] = sorted({*(old.earlier_searches or ()), *also}) or None
    return attrs.evolve(result, provenance=attrs.evolve(record, **changes))
