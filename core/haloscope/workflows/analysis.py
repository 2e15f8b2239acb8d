"""The whole analysis: a spec and a run in, a result out."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, PluginError, SpecError
from haloscope.basics.parallel.executor import Executor, in_background, one_blas_thread
from haloscope.basics.progress import working
from haloscope.data.concatenation import split_by_binning
from haloscope.data.formats.file_changes import check_unchanged, file_state
from haloscope.data.hashes import input_hashes
from haloscope.data.plan import Plan
from haloscope.data.run import Run
from haloscope.framework.injection import Axion, check_in_range
from haloscope.framework.registry import Registry
from haloscope.framework.simulation import Request, Schedule, Simulator
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.pipeline.procedure import reduce, search
from haloscope.pipeline.result import Result
from haloscope.pipeline.running import HardwareInjection
from haloscope.pipeline.scan import Scan
from haloscope.results.steps import data_record, spec_record, with_step
from haloscope.workflows.reading import attach_side_logs, read_run
from haloscope.workflows.reanalysis import warn_if_untrusted

Data = Run | str | Path | Sequence[str | Path]

MAX_SIMULATED_SPECTRA = 1_000_000


@working("Analysing")
def analyse(spec: Spec | str | Path, data: Data, *, executor: Executor | None = None) -> Result:
    """Search a run for axions and set a limit.

    Parameters
    ----------
    spec
        A `Spec`, an experiment's name or a TOML file.
    data
        A `Run`, or the files or folder that hold one.
    executor
        How to run the two passes over the spectra.

    Examples
    --------
    Find an axion of 4 times the KSVZ coupling in a short simulated run.

    >>> import haloscope as hs
    >>> axion = hs.Axion.parse("5.75 GHz:4", hs.load_spec("haystac"))
    >>> run = hs.simulate("haystac", spectra=20, axions=[axion])
    >>> result = hs.analyse("haystac", run)
    >>> print(f"{result.candidates.frequency[0].to('GHz'):.4f}")
    5.7500 GHz
    >>> print(f"median limit: {result.limit.figures()['median']}")
    median limit: g_aγγ = 3.64e-14 /GeV (4.09 × KSVZ)
    """
    spec, executor = load_spec(spec), executor or Executor()
    return analyse_run(spec, as_run(spec, data, executor), executor)


def analyse_run(
    spec: Spec,
    run: Run,
    executor: Executor,
    like: Result | None = None,
    injections: Sequence[HardwareInjection] = (),
) -> Result:
    """Analyse each kind of spectra in a run, with `spec` or just as an earlier result did."""
    earlier = {part.provenance.name: _as_chosen(part) for part in like.parts} if like else {}
    states = {path: file_state(path) for path in run.origin.fixed_files}
    with in_background(executor, partial(input_hashes, run.origin)) as inputs, one_blas_thread():
        scans: list[Scan] = []
        for rows, part in split_by_binning(run):
            own = renumber_masks(spec, rows) if run.mixed else spec
            part = _name_part(part, rows, first=not scans) if run.mixed else part
            own = load_spec(earlier[part.origin.name], registry=spec.registry) if like else own
            scans.append(reduce(part, own, executor, injections=injections, inputs=inputs))
        for path, state in states.items():
            check_unchanged(path, state)
        result = warn_if_untrusted(search(scans, run.origin.name))
    return with_step(result, None, "run", spec=spec_record(spec), data=data_record(run, inputs()))


def _as_chosen(part: Scan) -> dict[str, Any]:
    """Return a scan's spec, without a drift if it found none: a comb of axions can imitate one."""
    table = dict(part.provenance.spec)
    if part.survey.drift is None:
        table["shared_baselines"] = table.get("shared_baselines", {}) | {
            "drift": {"enabled": False}
        }
    return table


def _name_part(part: Run, rows: Array, *, first: bool) -> Run:
    """Return one kind of spectra from a mixed run, with its own name. The first keeps the notes."""
    name = f"{part.origin.name} ({part.bins} bins of {part.bin_width:.6g})"
    origin = attrs.evolve(part.origin, name=name, notes=part.origin.notes if first else ())
    return attrs.evolve(part.with_columns({"number_in_run": rows}), origin=origin)


def renumber_masks(spec: Spec, rows: Array) -> Spec:
    """Return the spec with the spectrum numbers of its masks converted to indices into `rows`."""
    masks = []
    for mask in spec.masks:
        last = rows[-1] if mask.last is None else mask.last
        inside = np.flatnonzero((rows >= mask.first) & (rows <= last))
        if inside.size:
            masks.append(attrs.evolve(mask, first=int(inside[0]), last=int(inside[-1])))
    return attrs.evolve(spec, masks=tuple(masks))


def as_run(spec: Spec, data: Data, executor: Executor | None = None) -> Run:
    """Return the run in `data`, unless another experiment recorded it."""
    if isinstance(data, Run):
        run = attach_side_logs(data, spec)
    else:
        run = read_run(spec, data, executor=executor)
    check_experiment(run, spec)
    return run


def check_experiment(run: Run, spec: Spec) -> None:
    """Refuse a run that another experiment recorded."""
    if run.origin.experiment not in ("", spec.experiment):
        raise InputError(
            f"{run.origin.name} is a run of the experiment {run.origin.experiment!r}, "
            f"but the spec is for {spec.experiment!r}"
        )


@working("Simulating")
def simulate(
    spec: Spec | str | Path,
    *,
    seed: int = 0,
    spectra: int | None = None,
    axions: Iterable[Axion] = (),
    plan: Plan | None = None,
) -> Run:
    """Return a simulated run. Its spectra are made as they are read, so it takes little memory.

    Parameters
    ----------
    spec
        A `Spec` with a simulator, an experiment's name or a TOML file.
    seed
        The same seed gives the same run.
    spectra
        How many spectra to take, if not the simulator's own number.
    axions
        The signals to put in the data.
    plan
        Take this rescan's measurements instead of a scan.

    Examples
    --------
    Simulate 20 spectra of HAYSTAC's first run.

    >>> import haloscope as hs
    >>> run = hs.simulate("haystac", spectra=20)
    >>> print(f"{len(run)} spectra of {run.bins} bins, each {run.bin_width:.0f} wide")
    20 spectra of 14020 bins, each 100 Hz wide
    """
    spec, axions = load_spec(spec), tuple(axions)
    if not isinstance(spec.simulator, Simulator):
        names = ", ".join(spec.registry.names("simulator"))
        raise SpecError(f"simulator.name: {spec.experiment!r} names none. Valid choices: {names}.")
    if seed < 0:
        raise SpecError(f"seed: must not be negative, but is {seed}")
    if spectra is not None and not 1 <= spectra <= MAX_SIMULATED_SPECTRA:
        raise SpecError(f"spectra: must be from 1 to {MAX_SIMULATED_SPECTRA:,}, not {spectra}")
    schedule = None if plan is None else _schedule(plan, spec, spectra)
    request = Request(spec=spec, seed=seed, spectra=spectra, axions=axions, schedule=schedule)
    run = spec.simulator.simulate(request)
    records = [axion.record(spec, "simulated") for axion in axions]
    asked = {"spec": spec_record(spec), "seed": seed, "spectra": spectra, "axions": records}
    origin = attrs.evolve(
        run.origin,
        source={"simulated": asked} if plan is None else {},
        name=f"simulated {spec.experiment} {'run' if plan is None else 'rescan'}",
        search="" if plan is None else plan.search,
        experiment=spec.experiment,
        simulated=True,
        seed=seed,
        injections=tuple(records),
    )
    run = attrs.evolve(run, origin=origin)
    if plan is None:
        check_in_range(run, axions)
    return run


def _schedule(plan: Plan, spec: Spec, spectra: int | None) -> Schedule:
    if plan.experiment != spec.experiment:
        raise InputError(
            f"the plan belongs to another search: it is for the experiment {plan.experiment!r}, "
            f"and the spec for {spec.experiment!r}"
        )
    if spectra is not None:
        raise SpecError("spectra: the plan sets the number of spectra; give one or the other")
    if not 0 < plan.spectra.sum() <= MAX_SIMULATED_SPECTRA:
        raise InputError(f"the plan has {plan.spectra.sum():,} spectra, so it cannot be simulated")
    return Schedule.of_plan(plan)


@working("Simulating")
def demo(*, executor: Executor | None = None) -> Result:
    """Simulate and analyse the run that a bundled plugin offers for demonstration.

    Parameters
    ----------
    executor
        How to share the work; by default, among this machine's cores.
    """
    registry = Registry.installed()
    plugins = sorted(registry.plugins, key=lambda plugin: plugin.distribution != "haloscope")
    names = [name for plugin in plugins for name in plugin.offers.get("demo", {})]
    if not names:
        raise PluginError("no plugin offers a demo; `haloscope plugins` shows any that failed")
    spec = load_spec(names[0], registry=registry)
    return analyse(spec, simulate(spec), executor=executor)
