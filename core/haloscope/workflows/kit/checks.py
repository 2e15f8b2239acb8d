"""Checks that a plugin keeps the hooks' contracts. Each returns a list of `Health` verdicts."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.errors import HaloscopeError, InputError, MissingSettingError, SpecError
from haloscope.basics.fields import from_table
from haloscope.basics.progress import working
from haloscope.data.log.columns import MissingColumnError
from haloscope.framework.models import BaselineFilter, Lineshape
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.framework.spec_tables import Search
from haloscope.framework.windows import line_width
from haloscope.results.curves import limit_curve
from haloscope.results.health import Health
from haloscope.workflows.analysis import analyse, simulate
from haloscope.workflows.kit import measurements
from haloscope.workflows.kit.measurements import Outcome
from haloscope.workflows.reanalysis import search_again

# The detector of the plain simulated scan, on which models without an experiment are tried.
_BENCH = {"detector.magnetic_field": "8 T", "detector.volume": "1.2 L"}
# An experiment's run is shortened to this many spectra, or to this many bins in all.
_MOST_SPECTRA, _MOST_BINS = 300, 2_000_000
_NEEDS_EXPERIMENT = "To check it, use it in one of the plugin's experiments"
_COMMANDS = {"validation": "validate", "demo": "demo"}
_NOISE_AND_SIGNAL = {"noise": measurements.unit_noise, "injection": measurements.injection}


@working("Checking")
def check_plugin(
    name: str,
    registry: Registry | None = None,
    *,
    sample: str | Path | Sequence[str | Path] | None = None,
) -> list[Health]:
    """Check every experiment and model that a plugin offers. `name` may be an experiment's.

    Parameters
    ----------
    name
        As `haloscope plugins` lists it.
    registry
        The plugins to use; by default, those installed.
    sample
        Data files to try the readers on. If one reads them, others may refuse with `InputError`.

    Returns
    -------
    list of Health
        Each check, whether it passed or was skipped, and its figures.
    """
    registry = registry or Registry.installed()
    named = [plugin for plugin in registry.plugins if plugin.name.lower() == name.lower()]
    plugin = named[0] if named else registry.provider("experiment", name.lower())
    if plugin.error:
        return [Health("Loading", False, plugin.error)]
    clashes = list(registry.clashes(plugin))
    checks = [Health("Loading", not clashes, " ".join(clashes) or "Its hooks and names are valid.")]
    paths = [Path(path) for path in ([sample] if isinstance(sample, str | Path) else sample or ())]
    readers: dict[str, Spec] = {}
    tried: list[Any] = []
    for experiment in plugin.offers.get("experiment", {}):
        try:
            spec = _load_experiment(experiment, registry)
        except HaloscopeError as error:
            checks.append(Health(f"{experiment}: spec", False, str(error)))
            continue
        checks += check_experiment(spec)
        tried += [spec.lineshape, spec.reader]
        if spec.reader is not None:
            readers[f"{experiment}: reader {spec.reader.name}"] = spec
        if spec.simulator is not None:
            tried += [spec.simulator, spec.power, spec.noise, spec.spectrometer, spec.baseline]
            tried += [spec.method, *spec.cuts.values(), *spec.shared_baselines.values()]
    for kind, offers in plugin.offers.items():
        for label, offer in offers.items():
            if kind != "experiment" and offer not in map(type, tried):
                checks += _check_alone(kind, label, offer, registry, readers)
    return checks + _check_readers(readers, paths)


def check_lineshape(lineshape: Lineshape) -> list[Health]:
    """Check that a lineshape's CDF rises from 0 to 1, whatever the units of its arguments.

    Parameters
    ----------
    lineshape
        The model.

    Returns
    -------
    list of Health
        Each check, whether it passed, and its figures.
    """

    def normalised() -> Outcome:
        widths = [line_width(lineshape, f * u.GHz) for f in (0.5, 5, 50)]
        offset = widths[1] * np.linspace(0, 2, 12).reshape(3, 4)
        cdfs = [lineshape.cdf(offset.to(unit), (5 * u.GHz).to(unit)) for unit in (u.Hz, u.MHz)]
        if not np.allclose(cdfs[0], cdfs[1], atol=1e-6):
            return False, "Its cdf changes with the units of its arguments; use .to_value(unit)."
        return True, f"It rises from 0 to 1, with 90% of the power within {widths[1]:.4g} at 5 GHz."

    return [_attempt(f"{lineshape.name}: normalisation", normalised)]


def check_baseline(baseline: BaselineFilter, spec: Spec | None = None) -> list[Health]:
    """Check a filter's masking, independence of the batch and response, on a simulated run.

    Parameters
    ----------
    baseline
        The filter.
    spec
        A spec with a simulator; by default, a plain scan is simulated.

    Returns
    -------
    list of Health
        Each check, whether it passed, and its figures.
    """
    spec = attrs.evolve(spec or load_spec("generic", _BENCH), baseline=baseline)
    done: list[Any] = []

    def masking() -> Outcome:
        result = analyse(spec, simulate(spec, spectra=8))
        resolved = baseline.resolve(result.settings["interference"]["half_width"])
        done.extend((result, attrs.evolve(spec, baseline=resolved)))
        return measurements.masking(*done)

    first = _attempt(f"{baseline.name}: masking", masking)
    later = {"batching": measurements.batching, "response": measurements.response}
    return [first, *_follow_up(baseline.name, later, done)]


def check_method(spec: Spec) -> list[Health]:
    """Check a spec's search method on its simulated run: unit-normal noise, and the SNR.

    Parameters
    ----------
    spec
        A spec with a simulator, whose ``search.method`` is checked.

    Returns
    -------
    list of Health
        Each check, whether it passed, and its figures.
    """
    return _check_search(spec.search.method, spec)


def _check_search(name: str, spec: Spec) -> list[Health]:
    done: list[Any] = []

    def searched() -> Outcome:
        result = analyse(spec, simulate(spec))
        done.extend((spec, result, None))
        standard = search_again(result, {"search.method": Search().method})
        ratio = result.grand.snr.max() / standard.grand.snr.max()
        return True, f"It reaches {ratio:.3f} of the SNR that the default method gives."

    first = _attempt(f"{name}: search", searched, MissingSettingError)
    return [first, *_follow_up(name, _NOISE_AND_SIGNAL, done)]


def check_experiment(spec: Spec | str | Path) -> list[Health]:
    """Check an experiment on its simulated run: units, shapes, noise and a recovered injection.

    Parameters
    ----------
    spec
        A `Spec`, an experiment's name or a TOML file.

    Returns
    -------
    list of Health
        Each check, whether it passed, and its figures.
    """
    spec = load_spec(spec)
    name, checks = spec.experiment, check_lineshape(spec.lineshape)
    done: list[Any] = []

    def models() -> Outcome:
        if spec.simulator is None:
            return None, "To check the experiment, name a [simulator] in its spec."
        whole = simulate(spec)
        most = int(np.clip(_MOST_BINS // whole.bins, 50, _MOST_SPECTRA))
        count = most if len(whole) > most else None
        done.extend((spec, analyse(spec, simulate(spec, spectra=count)), count))
        return measurements.magnitudes(done[1])

    checks.append(_attempt(f"{name}: units and shapes", models))
    if done:
        checks += check_baseline(spec.baseline, spec)
    return checks + _follow_up(name, _NOISE_AND_SIGNAL, done)


def _skipped(name: str, detail: str) -> Health:
    return Health(name, True, detail, skipped=True)


def _attempt(name: str, check: Callable[[], Outcome], *excused: type[Exception]) -> Health:
    """Run a check. An exception is a failure, unless it is `excused`: then the check is skipped."""
    try:
        passed, detail = check()
        return _skipped(name, detail) if passed is None else Health(name, bool(passed), detail)
    except excused as error:
        return _skipped(name, f"{_NEEDS_EXPERIMENT}: {error}")
    except Exception as error:  # Any exception from the plugin is a finding.
        kind = "" if isinstance(error, HaloscopeError) else f"{type(error).__name__}: "
        return Health(name, False, f"{kind}{error}")


def _follow_up(name: str, checks: dict[str, Any], done: list[Any]) -> list[Health]:
    """Run checks on the arguments that an earlier check left in `done`, if it got that far."""
    return [_attempt(f"{name}: {k}", partial(checks[k], *done)) for k in checks] if done else []


def _load_experiment(name: str, registry: Registry) -> Spec:
    try:
        return load_spec(name, registry=registry)
    except MissingSettingError:
        return load_spec(name, _BENCH, registry=registry)


def _check_readers(readers: dict[str, Spec], sample: Sequence[Path]) -> list[Health]:
    """Try each reader. A sample has one format, so the others may refuse it if one reads it."""
    if sample and not readers:
        return [_skipped("Sample", "The plugin has no reader that can be tried on it.")]
    refused = []

    def read(name: str) -> Outcome:
        try:
            return measurements.reading(readers[name], sample)
        except InputError:
            refused.append(name)
            raise

    checks = [_attempt(name, partial(read, name), MissingSettingError) for name in readers]
    if not any(check.passed and not check.skipped for check in checks):
        return checks
    advice = "To check it, give a sample in its own format. It refuses this one: "
    return [_skipped(c.name, advice + c.detail) if c.name in refused else c for c in checks]


def _check_alone(
    kind: str, name: str, offer: Any, registry: Registry, readers: dict[str, Spec]
) -> list[Health]:
    """Check an offer that none of its plugin's experiments tried. A reader joins `readers`."""
    label = f"{name}: {kind}"
    if kind in _COMMANDS:
        return [_skipped(label, f"It is run by `haloscope {_COMMANDS[kind]}`.")]
    bench = load_spec("generic", _BENCH, registry=registry)
    try:
        model = from_table(offer, {}, kind)
        if kind == "spectrometer":
            model.resolve(simulate(bench, spectra=1))
    except SpecError as error:  # A model may also refuse its defaults with a plain SpecError.
        return [_skipped(label, f"{_NEEDS_EXPERIMENT}: {error}")]
    except Exception as error:  # Any other exception from the plugin is a finding.
        return [Health(label, False, f"{type(error).__name__}: {error}")]

    def evaluated() -> Outcome:
        change: Any = {"cut": {"cuts": {name: model}}, "limit": {}}.get(kind, {kind: model})
        result = analyse(attrs.evolve(bench, **change), simulate(bench, spectra=20))
        if kind == "limit":
            limit_curve(result, name)
        if kind in ("power", "noise"):
            return measurements.magnitudes(result)
        return True, "It runs without error on a simulated scan."

    match kind:
        case "reader":
            readers[label] = attrs.evolve(bench, reader=model)
            return []
        case "lineshape":
            return check_lineshape(model)
        case "baseline":
            return check_baseline(model, bench)
        case "shared_baseline":
            return _check_search(name, attrs.evolve(bench, shared_baselines={name: model}))
        case "spectrometer":
            return _check_search(name, attrs.evolve(bench, spectrometer=model))
        case "method":
            return check_method(load_spec(bench, {"search.method": name}))
        case "power" | "noise" | "cut" | "limit":
            return [_attempt(label, evaluated, MissingColumnError, MissingSettingError)]
        case "log_reader":
            return [
                _skipped(label, "To check it, list a file of its format in a spec's log.files.")
            ]
    return [_skipped(label, f"{_NEEDS_EXPERIMENT}.")]
