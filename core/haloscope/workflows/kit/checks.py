"""Checks that a plugin keeps the hooks' contracts. Each returns a list of `Health` verdicts."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.errors import HaloscopeError, SpecError
from haloscope.basics.fields import from_table
from haloscope.basics.progress import working
from haloscope.data.log.columns import MissingColumnError
from haloscope.framework.evaluation import estimate
from haloscope.framework.injection import Axion
from haloscope.framework.models import BaselineFilter, Lineshape, Model
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec
from haloscope.framework.spec_tables import Search
from haloscope.framework.windows import line_width
from haloscope.pipeline import Combined, grand_spectrum
from haloscope.pipeline.spectra.filter_response import measure_response, single_response
from haloscope.results.health import Health
from haloscope.results.result import Result
from haloscope.workflows.analysis import analyse, simulate
from haloscope.workflows.reanalysis import search_again

# The detector of the plain simulated scan, on which models without an experiment are tried.
_BENCH = {"detector.magnetic_field": "8 T", "detector.volume": "1.2 L"}
_MOST_SPECTRA = 300

Outcome = tuple[bool, str]


@working("Checking")
def check_plugin(name: str, registry: Registry | None = None) -> list[Health]:
    """Check every experiment and model that a plugin offers. `name` may be an experiment's.

    Parameters
    ----------
    name
        As `haloscope plugins` lists it.
    registry
        The plugins to use; by default, those installed.

    Returns
    -------
    list of Health
        Each check, whether it passed, and its figures.
    """
    registry = registry or Registry.installed()
    named = [plugin for plugin in registry.plugins if plugin.name.lower() == name.lower()]
    plugin = named[0] if named else registry.provider("experiment", name.lower())
    if plugin.error:
        return [Health("Loading", False, plugin.error)]
    clashes = [text for text in registry.clashes() if str(plugin) in text]
    checks = [Health("Loading", not clashes, " ".join(clashes) or "Its hooks and names are valid.")]
    tried: set[type] = set()
    for experiment in plugin.offers.get("experiment", {}):
        try:
            spec = _load_experiment(experiment, registry)
        except HaloscopeError as error:
            checks.append(Health(f"{experiment}: spec", False, str(error)))
            continue
        checks += check_experiment(spec)
        models = (spec.power, spec.noise, spec.baseline, spec.lineshape, *spec.cuts.values())
        tried |= set(map(type, models))
    for kind in ("lineshape", "baseline", "method", "spectrometer", "power", "noise", "cut"):
        for cls in plugin.offers.get(kind, {}).values():
            if cls not in tried:
                checks += _check_alone(kind, cls, registry)
    return checks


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
        shares = [lineshape.cdf(offset.to(unit), (5 * u.GHz).to(unit)) for unit in (u.Hz, u.MHz)]
        if not np.allclose(shares[0], shares[1], atol=1e-6):
            return False, "Its cdf changes with the units of its arguments; use .to_value(unit)."
        return True, f"It rises from 0 to 1, with 90% of the power within {widths[1]:.4g} at 5 GHz."

    return [_attempt(f"{lineshape.name}: normalisation", normalised)]


def check_baseline(baseline: BaselineFilter, spec: Spec | None = None) -> list[Health]:
    """Check a filter on the spec's simulated run, or on a plain scan: its masking and response.

    Parameters
    ----------
    baseline
        The filter.
    spec
        A spec with a simulator, if not a plain scan.

    Returns
    -------
    list of Health
        Each check, whether it passed, and its figures.
    """
    spec = attrs.evolve(spec or load_spec("generic", _BENCH), baseline=baseline)
    name, done = baseline.name, []

    def masking() -> Outcome:
        result = analyse(spec, simulate(spec, spectra=8))
        resolved = baseline.resolve(result.settings["interference"]["half_width"])
        done.append((result, attrs.evolve(spec, baseline=resolved)))
        smooth = result.scan.smooth_spectra(1)
        bad = np.arange(smooth.bad.size).reshape(1, -1) % 97 == 50
        spiked = smooth.power * np.where(bad, 100, 1)
        levels = [
            estimate(resolved, attrs.evolve(smooth, power=p, bad=bad)).level
            for p in (smooth.power, spiked)
        ]
        moved = float(np.nanmax(np.abs(levels[1] / levels[0] - 1)) / smooth.sigma[0])
        return moved < 0.01, f"Spikes in the bins marked bad move the baseline by {moved:.2g} σ."

    checks = [_attempt(f"{name}: masking", masking)]
    return checks + [_attempt(f"{name}: response", lambda: _response(*done[0])) for _ in done]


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
    done = []

    def searched() -> Outcome:
        try:
            done.append(analyse(spec, simulate(spec)))
        except SpecError as error:
            return "required" in str(error), f"Not checked: {error}"
        paper = search_again(done[0], {"search.method": Search().method})
        ratio = done[0].grand.snr.max() / paper.grand.snr.max()
        return True, f"It reaches {ratio:.3f} of the SNR that the paper's weights give."

    checks = [_attempt(f"{name}: search", searched)]
    for result in done:
        checks.append(_attempt(f"{name}: noise", partial(_noise, spec, result, None)))
        checks.append(_attempt(f"{name}: injection", partial(_injection, spec, result, None)))
    return checks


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
    done: list[tuple[Result, int | None]] = []

    def models() -> Outcome:
        count = _MOST_SPECTRA if len(simulate(spec)) > _MOST_SPECTRA else None
        done.append((analyse(spec, simulate(spec, spectra=count)), count))
        return _magnitudes(done[0][0])

    checks.append(_attempt(f"{name}: units and shapes", models))
    if done:
        checks += check_baseline(spec.baseline, spec)
        checks.append(_attempt(f"{name}: noise", lambda: _noise(spec, *done[0])))
        checks.append(_attempt(f"{name}: injection", lambda: _injection(spec, *done[0])))
    return checks


def _attempt(name: str, check: Callable[[], Outcome]) -> Health:
    try:
        passed, detail = check()
        return Health(name, bool(passed), detail)
    except HaloscopeError as error:
        return Health(name, False, str(error))
    except Exception as error:  # whatever the plugin raises is the finding
        return Health(name, False, f"{type(error).__name__}: {error}")


def _load_experiment(name: str, registry: Registry) -> Spec:
    try:
        return load_spec(name, registry=registry)
    except SpecError as error:
        if "required" not in str(error):
            raise
        return load_spec(name, _BENCH, registry=registry)


def _check_alone(kind: str, cls: type[Model], registry: Registry) -> Iterator[Health]:
    """Check a model that none of its plugin's experiments uses."""
    try:
        model: Any = from_table(cls, {}, kind)
    except SpecError as error:
        yield Health(cls.name, True, f"Not checked, because it has no default: {error}")
        return
    bench = load_spec("generic", _BENCH, registry=registry)
    if kind == "lineshape":
        yield from check_lineshape(model)
    elif kind == "baseline":
        yield from check_baseline(model, bench)
    elif kind == "spectrometer":
        yield from _check_search(cls.name, attrs.evolve(bench, spectrometer=model))
    elif kind == "method":
        yield from check_method(load_spec(bench, {"search.method": cls.name}))
    else:
        spec = attrs.evolve(
            bench, **({"cuts": {cls.name: model}} if kind == "cut" else {kind: model})
        )

        def models() -> Outcome:
            try:
                return _magnitudes(analyse(spec, simulate(bench, spectra=20)))
            except MissingColumnError as error:
                return True, f"Not checked, because no experiment uses it, and {error}"

        yield _attempt(f"{cls.name}: units and shapes", models)


def _magnitudes(result: Result) -> Outcome:
    log, used = result.scan.log, result.scan.used
    power, noise = (np.median(log[name][used]) for name in ("signal_power", "noise_temperature"))
    sensible = 1e-32 < power.to_value(u.W) < 1e-17 and 1e-3 < noise.to_value(u.K) < 1e4
    figures = f"On resonance, the KSVZ power is {power:.3g} and the noise is {noise:.3g}"
    return sensible, figures + ("." if sensible else ", which no haloscope has; check the units.")


def _response(result: Result, spec: Spec) -> Outcome:
    """Compare what the stated and the measured responses take from the noise and from a line."""
    scan, sample = result.scan, result.scan.sample
    smooth, gain = scan.smooth_spectra(1), sample.sensitivity.astype(float)
    if estimate(spec.baseline, smooth).response is None:
        return True, "It states none, so each analysis measures it by Monte Carlo."
    weight = np.pad(gain**2, sample.buffer)[None].repeat(16, axis=0)
    figures = []
    for response in (
        single_response(spec.baseline, smooth, gain, sample.buffer),
        measure_response(spec.baseline, scan.smooth_spectra(16), weight),
    ):
        start = scan.log["band_start"][sample.row]
        grand = grand_spectrum(Combined.noiseless(start, smooth.bin_width, gain, response), spec)
        naive = np.divide(grand.snr, grand.eta, out=np.zeros_like(grand.snr), where=grand.covered)
        noise, signal = (
            np.average(v, weights=naive**2) for v in (grand.xi**2, grand.xi * grand.eta)
        )
        figures.append([np.sqrt(noise), signal / np.sqrt(noise)])
    stated, measured = np.array(figures)
    agree = (np.abs(stated - measured) <= 0.01 + 0.08 * (1 - measured)).all()
    text = "Its response gives ξ = {:.3f} and η = {:.3f}; Monte Carlo gives {:.3f} and {:.3f}"
    return agree, text.format(*stated, *measured) + (
        "." if agree else ", so the response is false."
    )


def _noise(spec: Spec, first: Result, count: int | None) -> Outcome:
    runs = int(np.clip((first.grand.spread_error / 0.015) ** 2, 1, 40))
    grands = [first.grand]
    grands += [analyse(spec, simulate(spec, seed=i, spectra=count)).grand for i in range(1, runs)]
    excess = np.concatenate([grand.excess[grand.covered] * grand.widening for grand in grands])
    spread, error = np.sqrt(np.mean(excess**2)), first.grand.spread_error / np.sqrt(runs)
    normal = abs(spread - 1) <= 0.01 + 3 * error
    return normal, f"The grand spectrum's spread is {spread:.3f} ± {error:.3f}" + (
        "."
        if normal
        else ", not 1: the filter or the exposure does not suit the simulated spectra."
    )


def _injection(spec: Spec, quiet: Result, count: int | None) -> Outcome:
    """Inject at the limit, across the misalignments of sensitive bins, into the same noise."""
    grand, ratios = quiet.grand, []
    sensitive = np.flatnonzero(grand.snr > 0.7 * grand.snr.max())
    for i, index in enumerate(sensitive[np.linspace(0, len(sensitive) - 1, 8).astype(int)][1:-1]):
        frequency = grand.frequency[index] + ((i + 0.5) / 6 - 0.5) * grand.step
        axion = Axion(frequency=frequency, coupling=float(quiet.limit.sensitivity[index]))
        loud = analyse(spec, simulate(spec, spectra=count, axions=[axion])).grand
        ratios.append((loud.excess - grand.excess)[index] / (axion.coupling**2 * grand.snr[index]))
    found = abs(np.mean(ratios) - 1) <= 0.06
    return found, f"Injected axions give {np.mean(ratios):.3f} of the predicted SNR" + (
        "." if found else "; check the sign of the step, and that the simulator adds the axions."
    )
