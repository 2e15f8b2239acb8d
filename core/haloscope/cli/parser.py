"""The commands and their options."""

from argparse import ArgumentParser, _SubParsersAction
from pathlib import Path
from typing import TypeAlias

Commands: TypeAlias = "_SubParsersAction[ArgumentParser]"
# The commands that can use more than one core.
_PARALLEL = (
    "demo",
    "run",
    "update",
    "declare",
    "search",
    "report",
    "combine",
    "coverage",
    "veto",
    "simulate",
    "import",
    "reproduce",
)


def build_parser() -> ArgumentParser:
    """Return the parser. Each command's `handler` names a function in `commands`."""
    parser = ArgumentParser(
        prog="haloscope",
        description="Search a haloscope's spectra for axions, and set a limit.",
        epilog="Start with: haloscope demo",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _add_analysis(commands)
    _add_running(commands)
    _add_limits(commands)
    _add_publishing(commands)
    _add_rescans(commands)
    _add_vetoes(commands)
    _add_data(commands)
    _add_plugins(commands)
    _command(commands, "validate", "compute published numbers, and exit 1 on a miss")
    return parser


def _add_analysis(commands: Commands) -> None:
    demo = _command(commands, "demo", "analyse a simulated run, and write its report")
    _out(demo, "DIR", default=Path("haloscope-demo"))
    _outputs(demo)

    run = _command(commands, "run", "analyse a run: candidates, a limit and a report")
    _spec(run)
    _data(run)
    _out(run, "DIR")
    run.add_argument("--baseline", metavar="NAME", help="use another baseline filter")
    _inject(run)
    _scheduler(run)
    _blind(run, "hide axions drawn from the secret text in this file")
    _outputs(run)

    search = _command(commands, "search", "search a result again, without the spectra")
    _folder(search)
    _out(search, "DIR2")
    _overrides(search)
    _outputs(search)

    report = _command(commands, "report", "write a result's report.html and figures beside it")
    _folder(report)
    text = "draw other limits, in the format of AxionLimits"
    report.add_argument(
        "--overlay", nargs="+", action="extend", type=Path, default=[], metavar="FILE", help=text
    )


def _add_running(commands: Commands) -> None:
    update = _command(commands, "update", "add the files that are new to a result")
    _spec(update)
    _data(update)
    _out(update, "DIR")
    text = 'repeat until interrupted, as in "10 min"'
    update.add_argument("--every", metavar="TIME", help=text)
    update.add_argument("--baseline", metavar="NAME", help="use another baseline filter")
    _blind(update, "hide axions drawn from the secret text in this file")
    _outputs(update)

    plan = _command(commands, "plan", "plan the tunings that bring a range to a coupling")
    _folder(plan)
    _out(plan, "PLAN")
    text = "over KSVZ; for a dark photon, χ (default: the spec's target)"
    plan.add_argument("--coupling", type=float, metavar="G", help=text)
    for end in ("start", "stop"):
        plan.add_argument(f"--{end}", metavar="FREQUENCY", help='as in "4.2 GHz"')

    declare = _command(commands, "declare", "declare a hardware injection, and remove its data")
    _folder(declare)
    _out(declare, "DIR2")
    declare.add_argument("--frequency", required=True, help='its rest frequency, as in "4.2 GHz"')
    for end in ("start", "stop"):
        declare.add_argument(f"--{end}", metavar="TIME", help='as in "2026-03-01 14:00"')
    _outputs(declare)


def _add_limits(commands: Commands) -> None:
    combine = _command(
        commands, "combine", "combine results into one search, without their spectra"
    )
    combine.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="the results")
    _out(combine, "DIR")
    _outputs(combine)

    forecast = _command(commands, "forecast", "give the time to reach a coupling, or the reverse")
    _spec(forecast)
    for end in ("start", "stop"):
        forecast.add_argument(
            f"--{end}", required=True, metavar="FREQUENCY", help='as in "4.2 GHz"'
        )
    goal = forecast.add_mutually_exclusive_group(required=True)
    goal.add_argument("--coupling", type=float, help="over KSVZ; for a dark photon, χ")
    goal.add_argument("--time", help='the live time, as in "30 d"')
    _json(forecast)

    coverage = _command(
        commands, "coverage", "put axions at the limit into your data, and count those found"
    )
    _spec(coverage)
    _data(coverage)
    coverage.add_argument("--baseline", metavar="NAME", help="use another baseline filter")
    coverage.add_argument("--axions", type=int, default=400, metavar="N", help="default: 400")
    coverage.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    _scheduler(coverage)
    _json(coverage)

    limit = _command(commands, "limit", "write another form of a result's limit")
    _folder(limit)
    _out(limit, "FILE")
    _limit_options(limit)
    limit.add_argument("--figure", type=Path, metavar="FILE", help="also draw it, as PNG or PDF")
    text = "draw it among these limits, in the format of AxionLimits"
    limit.add_argument(
        "--overlay",
        nargs="+",
        action="extend",
        type=Path,
        default=[],
        metavar="[NAME=]FILE",
        help=text,
    )
    text = "draw that exclusion plot for this many of a journal's columns (default: 2)"
    limit.add_argument("--columns", type=int, choices=(1, 2), help=text)

    reveal = _command(commands, "reveal", "list the axions hidden in a blind result")
    _folder(reveal)
    _blind(reveal, "the file that holds the secret", required=True)


def _limit_options(parser: ArgumentParser) -> None:
    kinds = "threshold (the default), cls, power-constrained, bayesian, dark-photon, or a plugin's"
    parser.add_argument("--kind", default="threshold", metavar="NAME", help=kinds)
    parser.add_argument("--confidence", type=float, metavar="C", help="as in 0.9")
    parser.add_argument("--density", metavar="RHO", help='as in "0.3 GeV/cm3"')
    parser.add_argument("--relative-to", type=str.upper, choices=("KSVZ", "DFSZ"))
    parser.add_argument("--polarisation", type=str.lower, choices=("random", "fixed"))
    text = "fold the spec's errors into the limit"
    parser.add_argument("--systematics", action="store_true", help=text)


def _add_publishing(commands: Commands) -> None:
    export = _command(commands, "export", "write a HEPData submission, or a paper's tables")
    _folder(export)
    _out(export, "FOLDER")
    export.add_argument("--format", required=True, type=str.lower, choices=("hepdata", "tables"))
    _limit_options(export)
    text = "thin the limit to about this many rows; 0 keeps every bin (default: 1000)"
    export.add_argument("--points", type=int, default=1000, metavar="N", help=text)

    text = "repeat an analysis from its data, and exit 1 if anything differs"
    reproduce = _command(commands, "reproduce", text)
    _folder(reproduce)
    text = "the files or folders that now hold the inputs, if they have moved"
    reproduce.add_argument("data", nargs="*", type=Path, metavar="DATA", help=text)
    _blind(reproduce, "the file that holds a blind search's secret")


def _add_rescans(commands: Commands) -> None:
    steps = _command(commands, "rescan", "plan or analyse rescans of the candidates")
    rescans = steps.add_subparsers(required=True, metavar="STEP")
    plan = _command(rescans, "plan", "plan the rescans of the open candidates", "rescan_plan")
    _folder(plan)
    _out(plan, "PLAN")
    _set(plan)

    run = _command(rescans, "run", "analyse rescan data, and set the final limit", "rescan_run")
    _folder(run)
    _data(run)
    _out(run, "DIR2")
    _scan(run)
    _set(run)
    _scheduler(run)
    _blind(run, "the file that holds a blind search's secret")
    _outputs(run)


def _add_vetoes(commands: Commands) -> None:
    veto = _command(commands, "veto", "test persistent candidates against other data")
    _folder(veto)
    text = "taken with the field changed, or the cavity detuned or on another mode"
    veto.add_argument("data", nargs="*", type=Path, metavar="DATA", help=text)
    veto.add_argument(
        "--antenna", nargs="+", type=Path, default=[], metavar="DATA", help="an antenna's spectra"
    )
    _out(veto, "DIR2")
    _scan(veto)
    _outputs(veto)


def _scan(parser: ArgumentParser) -> None:
    text = "for a joint search, the name or number of the scan whose detector took these data"
    parser.add_argument("--scan", metavar="NAME", help=text)


def _add_data(commands: Commands) -> None:
    simulate = _command(commands, "simulate", "write a simulated run")
    _spec(simulate)
    _out(simulate, "RUN.h5")
    simulate.set_defaults(writes="simulated run")
    simulate.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    simulate.add_argument("--spectra", type=int, metavar="N", help="take this many spectra")
    simulate.add_argument("--plan", type=Path, metavar="PLAN", help="take this rescan's data")
    _inject(simulate)

    convert = _command(commands, "import", "convert readable data to a run file", "import_run")
    _spec(convert)
    _data(convert)
    _out(convert, "RUN.h5")
    _inject(convert)
    _scheduler(convert)

    inspect = _command(commands, "inspect", "say what files hold, and print a starting spec")
    inspect.add_argument("files", nargs="+", type=Path, metavar="FILE")

    fit = _command(commands, "fit-cavity", "fit a resonance in a network analyser's sweep")
    fit.add_argument("file", type=Path, metavar="FILE", help="a table or a Touchstone file")
    kinds = ("transmission", "reflection", "notch")
    fit.add_argument("--kind", required=True, type=str.lower, choices=kinds)
    fit.add_argument("--unit", help="of the frequency column, if its header names none")
    fit.add_argument("--trace", metavar="NAME", help="which trace, as in S21, if there are several")
    fit.add_argument("--form", help="what unnamed columns hold, as in db-degrees or real-imaginary")
    side = fit.add_mutually_exclusive_group()
    for name, beta in ("over", "above"), ("under", "below"):
        text = f"for a reflection sweep with no phase: β is {beta} 1"
        side.add_argument(
            f"--{name}coupled", dest="coupled", action="store_const", const=name, help=text
        )
    _json(fit)


def _add_plugins(commands: Commands) -> None:
    _json(_command(commands, "plugins", "list the installed plugins and their models"))
    spec = _command(commands, "spec", "print an experiment's spec, to edit")
    new = _command(commands, "new-plugin", "write an installable plugin to ./NAME")
    check = _command(commands, "check-plugin", "check an installed plugin, and exit 1 on a fault")
    for parser in (spec, new, check):
        parser.add_argument("name", metavar="NAME")
    check.add_argument("--sample", nargs="+", metavar="FILE", help="data to try its reader on")


def _command(commands: Commands, name: str, text: str, handler: str = "") -> ArgumentParser:
    parser = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
    if name in _PARALLEL:
        parser.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")
    parser.set_defaults(handler=handler or name.replace("-", "_"))
    return parser


def _spec(parser: ArgumentParser) -> None:
    parser.add_argument("spec", metavar="SPEC", help="an experiment's name, or a TOML file")
    _overrides(parser)


def _overrides(parser: ArgumentParser) -> None:
    parser.add_argument("--lineshape", metavar="NAME", help="use another lineshape")
    _set(parser)


def _set(parser: ArgumentParser) -> None:
    _repeatable(parser, "--set", "KEY=VALUE", "override a setting, as in search.confidence=0.9")


def _repeatable(parser: ArgumentParser, option: str, metavar: str, text: str) -> None:
    text += "; may be repeated"
    parser.add_argument(option, action="append", default=[], metavar=metavar, help=text)


def _data(parser: ArgumentParser) -> None:
    parser.add_argument("data", nargs="+", type=Path, metavar="DATA", help="files or a folder")


def _out(parser: ArgumentParser, what: str, default: Path | None = None) -> None:
    text = f"where to write (default: {default})" if default else "where to write"
    parser.add_argument(
        "--out", type=Path, required=default is None, default=default, metavar=what, help=text
    )
    parser.set_defaults(
        writes={"PLAN": "plan", "FILE": "limit", "RUN.h5": "run"}.get(what, "folder")
    )


def _inject(parser: ArgumentParser) -> None:
    text = 'add an axion, as in "5.75 GHz:3", in units of KSVZ, or with χ'
    _repeatable(parser, "--inject", "FREQUENCY:COUPLING[:LINESHAPE]", text)


def _folder(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output of an earlier command")


def _blind(parser: ArgumentParser, text: str, *, required: bool = False) -> None:
    parser.add_argument("--blind", type=Path, metavar="SECRET", required=required, help=text)


def _scheduler(parser: ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run the batches on a Dask cluster")


def _outputs(parser: ArgumentParser) -> None:
    parser.add_argument("--no-report", action="store_true", help="skip report.html and its figures")
    parser.add_argument("--strict", action="store_true", help="exit 3 if the result is not trusted")


def _json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")
