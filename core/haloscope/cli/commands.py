"""The commands, each a thin call of the public API."""

import json
import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any, NoReturn

import haloscope as hs
from haloscope.basics.display import counted
from haloscope.basics.interrupts import interruptible
from haloscope.basics.units import as_quantity
from haloscope.cli.console import (
    print_cavity,
    print_comparisons,
    print_revealed,
    print_summary,
    print_update_notes,
)
from haloscope.data.formats.atomic import staged_file
from haloscope.data.formats.instruments.sweeps import read_trace
from haloscope.data.formats.text.encoding import read_text
from haloscope.framework.spec_loading import parse_settings
from haloscope.workflows.destinations import FILES, check_outputs, sole_updater
from haloscope.workflows.report.status import write_status
from haloscope.workflows.running.updating import update_once

_NOT_TRUSTED = 3
# The most seconds between updates. A browser's timer overflows at 25 days.
_LONGEST_PAUSE = 20 * 86400


def demo(arguments: Namespace) -> int:
    return _finish(hs.demo(executor=_executor(arguments)), arguments)


def run(arguments: Namespace) -> int:
    spec = _spec(arguments)
    data = _read(arguments, spec)
    if arguments.blind:
        data = hs.blind(data, spec, read_text(arguments.blind))
    return _finish(hs.analyse(spec, data, executor=_executor(arguments)), arguments)


def update(arguments: Namespace) -> int:
    pause = arguments.every and float(as_quantity(arguments.every, "s", "--every").to_value("s"))
    if arguments.every and not 0 < pause <= _LONGEST_PAUSE:
        raise hs.SpecError(
            f"--every: must be a positive time of at most 20 days, not {arguments.every}"
        )
    # A spec that is wrong from the start ends the command. One that is edited later costs a round.
    _spec(arguments)
    with sole_updater(arguments.out):
        return _watch(arguments, pause) if pause else _update_once(arguments, None)


def _watch(arguments: Namespace, pause: float) -> NoReturn:
    """Update until interrupted, and tell the open report how each round has ended."""
    failure, longest = "", 0.0
    try:
        while True:
            began, failure = time.monotonic(), ""
            try:
                with interruptible():
                    _update_once(arguments, pause)
            except Exception as error:  # a failed round must not end a watch of months
                failure = str(error) or type(error).__name__
                print(f"haloscope: this update failed: {failure}", file=sys.stderr)
            longest = max(longest, time.monotonic() - began)
            write_status(arguments.out, pause + longest, failure)
            sys.stdout.flush()
            time.sleep(max(began + pause - time.monotonic(), 0))
    finally:
        write_status(arguments.out, pause, failure, stopped=True)


def _update_once(arguments: Namespace, pause: float | None) -> int:
    folder, report = arguments.out, not arguments.no_report
    secret = read_text(arguments.blind) if arguments.blind else None
    options = (folder, report, secret, _executor(arguments), pause)
    result, summary = update_once(_spec(arguments), arguments.data, *options)
    if summary is None:
        print(f"Nothing is new; {folder} is up to date with {len(result.scan.used)} spectra.")
        print_update_notes(result)
    else:
        print_summary(result, summary, folder / "report.html" if report else folder)
    return _NOT_TRUSTED if arguments.strict and not result.trusted else 0


def plan(arguments: Namespace) -> None:
    target = {name: getattr(arguments, name) for name in ("coupling", "start", "stop")}
    found = hs.plan_scan(arguments.folder, **target)
    hs.write_plan(found, arguments.out)
    if len(found):
        print(f"{counted(len(found), 'tuning')}, {found.total_time:.1f} in all.")
    else:
        print("The whole range has reached the target, so the plan is empty.")
    print(f"Wrote {arguments.out}")


def declare(arguments: Namespace) -> int:
    times = {"start": arguments.start, "stop": arguments.stop}
    return _finish(hs.declare_injection(arguments.folder, arguments.frequency, **times), arguments)


def search(arguments: Namespace) -> int:
    settings = parse_settings(arguments.set)
    result = hs.search_again(arguments.folder, settings, lineshape=arguments.lineshape)
    return _finish(result, arguments)


def combine(arguments: Namespace) -> int:
    return _finish(hs.join_results(arguments.folders), arguments)


def forecast(arguments: Namespace) -> None:
    goal = {"coupling": arguments.coupling, "time": arguments.time}
    found = hs.forecast(_spec(arguments), arguments.start, arguments.stop, **goal)
    print(json.dumps(found.to_dict(), indent=2) if arguments.json else found)


def veto(arguments: Namespace) -> int:
    data, antenna = arguments.data or None, arguments.antenna or None
    result = hs.veto(
        arguments.folder, data, antenna=antenna, scan=arguments.scan, executor=_executor(arguments)
    )
    return _finish(result, arguments)


def coverage(arguments: Namespace) -> None:
    options = {"axions": arguments.axions, "seed": arguments.seed}
    found = hs.coverage(_spec(arguments), arguments.data, **options, executor=_executor(arguments))
    print(json.dumps(found.to_dict(), indent=2) if arguments.json else found)


def rescan_plan(arguments: Namespace) -> None:
    plan = hs.plan_rescan(arguments.folder, parse_settings(arguments.set))
    hs.write_plan(plan, arguments.out)
    if len(plan):
        count = counted(len(plan), "measurement")
        print(f"{count}, {plan.total_time:.1f} in all, to SNR {plan.target_snr:.2f}.")
    else:
        print("There are no open candidates, so the plan is empty.")
    print(f"Wrote {arguments.out}")


def rescan_run(arguments: Namespace) -> int:
    result = hs.analyse_rescan(
        arguments.folder,
        arguments.data,
        parse_settings(arguments.set),
        scan=arguments.scan,
        secret=read_text(arguments.blind) if arguments.blind else None,
        executor=_executor(arguments),
    )
    return _finish(result, arguments)


def report(arguments: Namespace) -> None:
    folder = _result_folder(arguments.folder)
    hs.write_report(
        arguments.folder, folder, overlay=arguments.overlay, executor=_executor(arguments)
    )
    print(f"Wrote {folder / 'report.html'}")


def limit(arguments: Namespace) -> None:
    if (among_others := arguments.overlay or arguments.columns) and not arguments.figure:
        raise hs.SpecError("--overlay, --columns: give --figure too, to say where the plot goes")
    result = hs.read_result(arguments.folder)
    curve = _curve(result, arguments)
    if arguments.figure:
        named, columns = map(_overlay, arguments.overlay), arguments.columns or 2
        overlay = [(label, file) if label else file for label, file in named]
        axes = (
            hs.figures.exclusion(result, limit=curve, overlay=overlay, columns=columns)
            if among_others
            else hs.figures.curve(result, limit=curve)
        )
        with staged_file(arguments.figure) as file:
            _save_figure(axes, file)
    curve.write(arguments.out)
    figures = [f"{name}: {text}" for name, text in curve.figures().items()]
    written = " and ".join(map(str, filter(None, [arguments.out, arguments.figure])))
    print(*curve.header, *figures, f"Wrote {written}", sep="\n")


def _curve(result: hs.Result, arguments: Namespace) -> hs.Curve:
    options = ("kind", "confidence", "density", "relative_to", "polarisation", "systematics")
    return hs.limit_curve(result, **{name: getattr(arguments, name) for name in options})


def _overlay(given: Path) -> tuple[str, Path]:
    """Return the label and the file in ``NAME=FILE``. Either may hold an equals sign itself."""
    text = str(given)
    ways = [("", given)] + [(text[:i], Path(text[i + 1 :])) for i, c in enumerate(text) if c == "="]
    return next((way for way in ways if way[1].exists()), ways[-1])


def export(arguments: Namespace) -> None:
    result = hs.read_result(arguments.folder)
    options = {"format": arguments.format, "points": arguments.points}
    files = hs.export(result, arguments.out, limit=_curve(result, arguments), **options)
    print(*result.labels, f"Wrote {counted(len(files), 'file')} to {arguments.out}", sep="\n")


def reproduce(arguments: Namespace) -> int:
    secret = read_text(arguments.blind) if arguments.blind else None
    found = hs.reproduce(
        arguments.folder, arguments.data, secret=secret, executor=_executor(arguments)
    )
    print(*found.notes, *found.differences, found.verdict, sep="\n")
    return 0 if found.same else 1


def _save_figure(axes: Any, file: Path) -> None:
    from matplotlib import rc_context

    try:
        # Journals refuse the Type 3 fonts that matplotlib would otherwise embed.
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            axes.figure.savefig(file, format=file.suffix[1:] or "png", dpi=300)
    except (ValueError, RuntimeError) as error:  # an unknown format, or one that needs LaTeX
        raise hs.InputError(f"{file.name}: {error}") from None


def reveal(arguments: Namespace) -> None:
    result = hs.read_result(arguments.folder)
    print_revealed(result, hs.reveal(result, read_text(arguments.blind)))


def simulate(arguments: Namespace) -> None:
    spec = _spec(arguments)
    axions = [hs.Axion.parse(text, spec) for text in arguments.inject]
    plan = hs.read_plan(arguments.plan) if arguments.plan else None
    made = hs.simulate(
        spec, seed=arguments.seed, spectra=arguments.spectra, axions=axions, plan=plan
    )
    _write_run(made, arguments)


def import_run(arguments: Namespace) -> None:
    _write_run(_read(arguments, _spec(arguments)), arguments)


def inspect(arguments: Namespace) -> None:
    print(hs.inspect_files(arguments.files))


def fit_cavity(arguments: Namespace) -> None:
    options = (arguments.kind, arguments.unit, arguments.trace, arguments.form)
    frequency, response, trace = read_trace(arguments.file, *options)
    if arguments.kind == "reflection" and response.dtype.kind != "c" and not arguments.coupled:
        raise hs.InputError(
            f"{arguments.file}: without a phase, β and 1/β give the same reflection; say which "
            "with --overcoupled or --undercoupled"
        )
    fit = hs.fit_cavity(frequency, response, arguments.kind, coupled=arguments.coupled)
    if fit.failure[0]:
        raise hs.InputError(f"{arguments.file}: the fit failed: {fit.failure[0]}")
    print_cavity(fit, trace, as_json=arguments.json)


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


def new_plugin(arguments: Namespace) -> None:
    folder = hs.new_plugin(arguments.name)
    print(f"Wrote {folder}. Next: pip install -e ./{folder} && haloscope check-plugin {folder}")


def check_plugin(arguments: Namespace) -> int:
    checks = hs.check_plugin(arguments.name, sample=arguments.sample)
    for check in checks:
        verdict = "skipped" if check.skipped else "pass" if check.passed else "FAIL"
        print(f"{verdict}  {check.name}: {check.detail}")
    return 0 if all(check.passed for check in checks) else 1


def _spec(arguments: Namespace) -> hs.Spec:
    return hs.load_spec(
        arguments.spec,
        parse_settings(arguments.set),
        lineshape=arguments.lineshape,
        baseline=getattr(arguments, "baseline", None),
    )


def _executor(arguments: Namespace) -> hs.Executor:
    threads = {} if arguments.workers is None else {"workers": arguments.workers}
    return hs.Executor(scheduler=getattr(arguments, "scheduler", None), **threads)


def _read(arguments: Namespace, spec: hs.Spec) -> hs.Run:
    axions = [hs.Axion.parse(text, spec) for text in arguments.inject]
    return hs.inject(hs.read_run(spec, arguments.data, executor=_executor(arguments)), spec, axions)


def _result_folder(given: Path) -> Path:
    return given if given.is_dir() else given.parent


def check_output(arguments: Namespace) -> None:
    """Before any work, refuse an output that cannot be written or would replace something."""
    if "out" not in arguments:
        return
    given = {name: v if isinstance(v, list) else [v] for name, v in vars(arguments).items()}
    outputs = [(given.pop("out")[0], arguments.writes)]
    outputs += [(path, "figure") for path in given.pop("figure", []) if path]
    read = [arguments.folder] if "folder" in arguments else getattr(arguments, "folders", [])
    kept = {(_result_folder(given) / name).resolve() for given in read for name in ("", *FILES)}
    if any(path.resolve() in kept for path, _ in outputs):
        raise hs.InputError(
            f"{arguments.out}: this would change the result being read; choose another --out"
        )
    named = [v for values in given.values() for v in values if isinstance(v, Path)]
    named += [_overlay(entry)[1] for entry in given.get("overlay", [])]
    check_outputs(outputs, [*named, *map(Path, given.get("spec", []))])


def _write_run(made: hs.Run, arguments: Namespace) -> None:
    # The spectra are written here, so a cluster would only send them back.
    hs.write_run(made, arguments.out, executor=hs.Executor(workers=_executor(arguments).workers))
    kind = "simulated spectra" if made.origin.simulated else "spectra"
    print(f"Wrote {len(made)} {kind} of {made.bins} bins to {arguments.out}")


def _finish(result: hs.Result, arguments: Namespace) -> int:
    folder, report = arguments.out, not arguments.no_report
    summary = hs.write_result(result, folder, report=report, executor=_executor(arguments))
    print_summary(result, summary, folder / "report.html" if report else folder)
    return _NOT_TRUSTED if arguments.strict and not result.trusted else 0
