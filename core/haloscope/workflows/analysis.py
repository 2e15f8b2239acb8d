"""The whole analysis: a spec and a run in, a result out."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from threadpoolctl import threadpool_limits

from haloscope.basics.errors import InputError, PluginError, SpecError, UntrustedWarning
from haloscope.data.hashes import check_unchanged, file_state, input_hashes
from haloscope.data.plan import Plan
from haloscope.data.run import Run
from haloscope.framework.injection import Axion, check_in_range
from haloscope.framework.registry import Registry
from haloscope.framework.simulation import Request, Schedule, Simulator
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.pipeline import (
    Executor,
    Selection,
    Survey,
    combine,
    find_candidates,
    grand_spectrum,
    select,
    set_limit,
    survey,
)
from haloscope.pipeline.spectra.sample import take_sample
from haloscope.pipeline.spectra.selection import idle_masks, search_window, with_window
from haloscope.results.provenance import provenance, software_and_settings
from haloscope.results.result import Result, Scan
from haloscope.results.resultfile import as_result
from haloscope.workflows.inputs import read_run

Data = Run | str | Path | Sequence[str | Path]

MAX_SIMULATED_SPECTRA = 1_000_000
# The keys that act only after the spectra are combined, and those that each set the threshold.
_SEARCHED_AGAIN = (
    "search.",
    "lineshape.",
    "rescan.",
    "uncertainty.",
    "theory.benchmark.",
    "title.",
)
_THRESHOLDS = ("target_snr", "threshold", "false_candidates")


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
    """
    spec, executor = load_spec(spec), executor or Executor()
    run = as_run(spec, data)
    states = {path: file_state(path) for path in run.origin.files}
    with ThreadPoolExecutor(1) as aside, threadpool_limits(1):
        inputs = aside.submit(input_hashes, run.origin)
        selection = select(run, spec, workers=executor.workers)
        scan = process(selection, survey(selection, executor), executor)
        record = provenance(run, spec, selection.spec, inputs.result())
        for path, state in states.items():
            check_unchanged(path, state)
        return _search(scan, selection.spec, record | {"filter_reason": selection.filter_reason})


def search_again(
    result: Result | str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    lineshape: str | None = None,
    registry: Registry | None = None,
) -> Result:
    """Search a result's combined spectrum in another way, without the spectra.

    The candidates are new, so the verdicts of any rescans are not carried over.

    Parameters
    ----------
    result
        A result, its file or its folder. It is not changed.
    settings
        Values to override, such as ``search.method``, ``search.threshold`` or ``lineshape.*``.
    lineshape
        The name of another lineshape.
    registry
        The plugins to use; by default, those that the result was made with, or those installed.
    """
    result = as_result(result, registry)
    settings = {key.strip().lower(): value for key, value in (settings or {}).items()}
    for key in settings:
        if not f"{key}.".startswith(_SEARCHED_AGAIN):
            valid = ", ".join(start.rstrip(".") for start in _SEARCHED_AGAIN)
            raise SpecError(f"{key}: without the spectra, only these can be changed: {valid}")
    search = dict(result.provenance["search_given"])
    if any(f"search.{key}" in settings for key in _THRESHOLDS):
        search = {key: value for key, value in search.items() if key not in _THRESHOLDS}
    table = {**result.settings, "search": search}
    given = load_spec(table, settings, lineshape=lineshape, registry=result.registry)
    combined = result.scan.combined
    spec = with_window(given, search_window(given, combined.grid, combined.smear, combined.readout))
    record = {**result.provenance, **software_and_settings(given, spec)}
    record["searched_again"] = {
        "created": result.provenance["created"],
        "versions": result.provenance["versions"],
        "rescans": len(result.rescans),
    }
    return _search(result.scan, spec, record)


def _search(scan: Scan, spec: Spec, record: Mapping[str, Any]) -> Result:
    grand = grand_spectrum(scan.combined, spec)
    candidates = find_candidates(grand, spec)
    limit = set_limit(grand, candidates, spec)
    return announced(
        Result(
            scan=scan,
            grand=grand,
            candidates=candidates,
            limit=limit,
            provenance=record,
            registry=spec.registry,
        )
    )


def announced(result: Result) -> Result:
    """Return a new result, with a warning if it cannot be trusted."""
    if not result.trusted:
        text = f"{result.provenance['name']}: the limit is not trusted. {' '.join(result.distrust)}"
        warnings.warn(text, UntrustedWarning, stacklevel=4)
    return result


def as_run(spec: Spec, data: Data) -> Run:
    """Return the run in `data`, unless another experiment recorded it."""
    run = data if isinstance(data, Run) else read_run(spec, data)
    if run.origin.experiment not in ("", spec.experiment):
        raise InputError(
            f"{run.origin.name} is a run of the experiment {run.origin.experiment!r}, "
            f"but the spec is for {spec.experiment!r}"
        )
    return run


def process(selection: Selection, average: Survey, executor: Executor) -> Scan:
    """Make the second pass over a selection."""
    combination = combine(selection, average, executor)
    used = np.flatnonzero(np.array(combination.reasons) == "")
    scalars = {name: column for name, column in selection.run.log.items() if column.ndim == 1}
    return Scan(
        log=scalars | dict(combination.columns),
        reasons=combination.reasons,
        cuts=combination.cuts,
        survey=average,
        combined=combination.combined,
        sample=take_sample(selection, average, used),
        residual_chi2=combination.residual_chi2,
        warnings=selection.warnings,
        labels=tuple(Path(label).name for label in selection.run.labels),
        notes=(*selection.notes, *idle_masks(selection), *average.notes, *combination.notes),
    )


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
    origin = attrs.evolve(
        run.origin,
        name=f"simulated {spec.experiment} {'run' if plan is None else 'rescan'}",
        search="" if plan is None else plan.search,
        experiment=spec.experiment,
        simulated=True,
        seed=seed,
        injections=tuple(axion.record(spec, "simulated") for axion in axions),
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


def demo(*, executor: Executor | None = None) -> Result:
    """Simulate and analyse the run that a bundled plugin offers for demonstration."""
    registry = Registry.installed()
    plugins = sorted(registry.plugins, key=lambda plugin: plugin.distribution != "haloscope")
    names = [name for plugin in plugins for name in plugin.offers.get("demo", {})]
    if not names:
        raise PluginError("no plugin offers a demo; `haloscope plugins` shows any that failed")
    spec = load_spec(names[0], registry=registry)
    return analyse(spec, simulate(spec), executor=executor)
