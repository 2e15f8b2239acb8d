"""The commands, each a thin call of the public API."""

import json
from argparse import Namespace
from pathlib import Path

import haloscope as hs
from haloscope.cli.console import print_cavity, print_comparisons, print_summary, progress_bar
from haloscope.io.atomic import check_destination
from haloscope.spec import parse_settings


def demo(arguments: Namespace) -> None:
    check_destination(arguments.out, folder=True)
    with progress_bar() as progress:
        result = hs.demo(executor=hs.Executor(progress=progress))
    _finish(result, arguments.out, report=True)


def run(arguments: Namespace) -> None:
    spec = _spec(arguments)
    check_destination(arguments.out, folder=True)
    with progress_bar() as progress:
        result = hs.analyse(spec, arguments.data, executor=hs.Executor(progress=progress))
    _finish(result, arguments.out, report=not arguments.no_report)


def simulate(arguments: Namespace) -> None:
    spec = _spec(arguments)
    axions = [hs.Axion.parse(text, spec) for text in arguments.inject]
    made = hs.simulate(spec, seed=arguments.seed, spectra=arguments.spectra, axions=axions)
    _write_run(made, arguments.out)


def import_run(arguments: Namespace) -> None:
    _write_run(hs.read_run(_spec(arguments), arguments.data), arguments.out)


def fit_cavity(arguments: Namespace) -> None:
    sweep = hs.read_sweep(arguments.file, arguments.kind, arguments.unit)
    fit = hs.fit_cavity(*sweep, arguments.kind)
    if fit.failure[0]:
        raise hs.InputError(f"{arguments.file}: the fit failed: {fit.failure[0]}")
    print_cavity(fit, as_json=arguments.json)


def validate(arguments: Namespace) -> int:
    return 0 if print_comparisons(hs.validate()) else 1


def plugins(arguments: Namespace) -> None:
    registry = hs.Registry.installed()
    listing = [
        {
            "name": plugin.name,
            "distribution": plugin.distribution,
            "version": plugin.version,
            "offers": {kind: sorted(models) for kind, models in plugin.offers.items()},
            "error": plugin.error,
        }
        for plugin in registry.plugins
    ]
    if arguments.json:
        print(json.dumps({"plugins": listing}, indent=2))
    else:
        for plugin in registry.plugins:
            print(f"{plugin.name} ({plugin.distribution} {plugin.version})")
            for kind, models in plugin.offers.items():
                print(f"  {kind + ':':12}{', '.join(models)}")
            if plugin.error:
                print(f"  FAILED to load: {plugin.error}")
    if clashes := list(registry.clashes()):
        raise hs.PluginError("\n".join(clashes))


def spec(arguments: Namespace) -> None:
    print(hs.spec_text(arguments.name), end="")


def _spec(arguments: Namespace) -> hs.Spec:
    return hs.load_spec(
        arguments.spec,
        parse_settings(arguments.set),
        lineshape=arguments.lineshape,
        baseline=getattr(arguments, "baseline", None),
    )


def _write_run(made: hs.Run, path: Path) -> None:
    with progress_bar() as progress:
        hs.write_run(made, path, executor=hs.Executor(progress=progress))
    kind = "simulated spectra" if made.origin.simulated else "spectra"
    print(f"Wrote {len(made)} {kind} of {made.bins} bins to {path}")


def _finish(result: hs.Result, folder: Path, *, report: bool) -> None:
    summary = hs.write_result(result, folder, report=report)
    print_summary(summary, result.labels, folder / "report.html" if report else folder)
