"""Repeating the recorded steps of a result."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs

from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.data.concatenation import join_runs
from haloscope.data.formats.native.run_file import open_run
from haloscope.data.run import Run
from haloscope.framework.injection import Axion, inject
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec, Table
from haloscope.framework.spec_loading import load_spec
from haloscope.pipeline.result import Result
from haloscope.pipeline.running import Running
from haloscope.results.steps import as_json, with_paths
from haloscope.workflows.analysis import analyse, as_run, simulate
from haloscope.workflows.blinding import with_hidden_axions
from haloscope.workflows.hardware_injections import declare_injection
from haloscope.workflows.joint_analysis import join_results
from haloscope.workflows.publishing.inputs import Layout
from haloscope.workflows.publishing.update_inputs import rebuilt_store
from haloscope.workflows.reading import read_run
from haloscope.workflows.reanalysis import search_again
from haloscope.workflows.rescan.coincidence import analyse_rescan
from haloscope.workflows.rescan.detectors import detectors
from haloscope.workflows.rescan.vetoes import veto
from haloscope.workflows.running.assembly import gather
from haloscope.workflows.running.carrying import Earlier, analyse_gathered


@attrs.frozen(kw_only=True)
class Replay:
    """What the steps need. `offered` are files that may hold runs which were made in Python.

    `stores` are the folders in which an update may have kept the spectra of files that are gone.
    """

    layout: Layout
    offered: Sequence[Path]
    stores: Sequence[Path]
    secret: str | None
    registry: Registry | None
    executor: Executor

    def result(self, steps: Sequence[Table]) -> Result:
        """Return the outcome of some steps."""
        result: Any = None
        for step in steps:
            if (repeat := getattr(self, f"_{step['command']}", None)) is None:
                raise InputError(f"this release has no step {step['command']!r}; upgrade haloscope")
            result = repeat(result, step)
        assert isinstance(result, Result)
        return result

    def _run(self, _: None, step: Table) -> Result:
        spec = self._spec(step["spec"])
        return analyse(spec, self._data(step["data"], spec), executor=self.executor)

    def _combine(self, _: None, step: Table) -> Result:
        return join_results([self.result(steps) for steps in step["results"]])

    def _search(self, result: Result, step: Table) -> Result:
        return search_again(result, self._table(step["settings"]), lineshape=step.get("lineshape"))

    def _declare(self, result: Result, step: Table) -> Result:
        ends = {end: step.get(end) for end in ("start", "stop")}
        return declare_injection(result, step["frequency"], **ends)

    def _rescan(self, result: Result, step: Table) -> Result:
        settings = self._table(step["settings"])
        run = self._data(step["data"], detectors(result, settings)[step["scan"] - 1].spec)
        secret = self.secret if result.provenance.blind else None
        return analyse_rescan(
            result, run, settings, scan=step["scan"], secret=secret, executor=self.executor
        )

    def _veto(self, result: Result, step: Table) -> Result:
        spec = detectors(result)[step["scan"] - 1].spec
        data, antenna = (
            self._data(step[key], spec) if key in step else None for key in ("data", "antenna")
        )
        return veto(result, data, antenna=antenna, scan=step["scan"], executor=self.executor)

    def _update(self, result: Result | None, step: Table) -> Result:
        """Read each file into a new store, and analyse that with the tables and side logs."""
        spec = self._spec(step["spec"])
        earlier = Earlier.of(result, spec)
        earlier = attrs.evolve(earlier, blind=step.get("blind") or earlier.blind)
        with tempfile.TemporaryDirectory() as folder:
            store = rebuilt_store(Path(folder), step, spec, self.layout, self.stores, self.executor)
            self.layout.provide(step["files"])
            found = gather(store, spec, earlier.left_out, self.executor)
            if found.run is None:
                raise InputError(" ".join(["No spectra were read.", *found.arrivals.waiting[:3]]))
            again = analyse_gathered(found, spec, earlier, self.secret, self.executor)
        # A later update must not find what was archived in the meantime.
        for path in (*found.logs, *(entry.path for entry in store.entries)):
            Path(path).unlink(missing_ok=True)
        running = Running(spec=as_json(spec.to_dict()))
        return again.with_scan(running=running)

    def _table(self, record: Table) -> Table:
        self.layout.provide(record["files"])
        return with_paths(record["table"], self.layout.path)

    def _spec(self, record: Table) -> Spec:
        return load_spec(self._table(record), registry=self.registry)

    def _data(self, record: Table, spec: Spec) -> Run:
        """Return a run as it was given, with its software axions."""
        self.layout.provide(record["files"])
        run = as_run(spec, self._from(record["source"], spec) or self._offered(record))
        added = [own for own in record["injections"] if own not in run.origin.injections]
        run = inject(run, spec, [Axion.from_record(own, spec) for own in added])
        if record.get("blind") and not run.origin.blind:
            run = with_hidden_axions(run, spec, [record["blind"]], self.secret or "")
        return attrs.evolve(run, origin=attrs.evolve(run.origin, name=record["name"]))

    def _from(self, source: Mapping[str, Any], spec: Spec) -> Run | None:
        if "paths" in source:
            paths = list(map(self.layout.path, source["paths"]))
            return read_run(spec, paths, executor=self.executor)
        if asked := source.get("simulated"):
            spec = self._spec(asked["spec"])
            axions = [Axion.from_record(own, spec) for own in asked["axions"]]
            return simulate(spec, seed=asked["seed"], spectra=asked.get("spectra"), axions=axions)
        runs = [self._from(own, spec) for own in source.get("joined", ())]
        return join_runs([run for run in runs if run]) if runs and all(runs) else None

    def _offered(self, record: Table) -> Run:
        for path in (path for path in self.offered if path.suffix.lower() in (".h5", ".hdf5")):
            with suppress(InputError):
                if (run := open_run(path)).fingerprint == record["fingerprint"]:
                    return run
        raise InputError(
            f"{record['name']} was made in Python, and not read from files. Save it with "
            "haloscope.write_run, and give that file as data"
        )
