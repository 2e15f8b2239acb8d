"""The files that an analysis writes to its folder."""

import json
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np
import tomli
import tomli_w

from haloscope.basics.errors import InputError
from haloscope.basics.numerics.intervals import dilate
from haloscope.basics.parallel.executor import Executor
from haloscope.basics.parallel.processes import in_processes
from haloscope.basics.progress import working
from haloscope.data.formats.atomic import staged_folder
from haloscope.data.formats.text.ecsv import Column, write_ecsv
from haloscope.data.hashes import file_hash
from haloscope.framework.registry import Registry
from haloscope.framework.spec_loading import spec_text
from haloscope.pipeline.result import Result
from haloscope.pipeline.table_columns import coupling_column, frequency_column
from haloscope.pipeline.verdicts import Verdict
from haloscope.results.curves import limit_curve
from haloscope.results.result_file import as_result, write_result_file
from haloscope.results.summary import summarise
from haloscope.workflows.destinations import FILES, unless_updating
from haloscope.workflows.report.status import STATUS_FILE

# Files of an earlier analysis that would mislead if they stayed beside a new one.
_OUTDATED = ("report.html", STATUS_FILE, "figures/haloscope-*.png", "figures/haloscope-*.pdf")

_OPTIONAL = ("narrow_lines.ecsv", "resolved-scan-*.toml")


@working("Writing")
def write_result(
    result: Result,
    folder: str | Path,
    *,
    report: bool = True,
    executor: Executor | None = None,
    reload: float | None = None,
) -> dict[str, Any]:
    """Write a result's files to a folder, all or nothing, and return its summary.

    Parameters
    ----------
    result
        The analysis.
    folder
        Where to write. Earlier outputs there are replaced, and other files are kept.
    report
        Whether to write report.html and its figures.
    executor
        How to share the work; by default, among this machine's cores.
    reload
        The seconds after which the report reloads itself in a browser; by default, never.

    Returns
    -------
    dict
        The contents of summary.json.

    Examples
    --------
    Write the result of a short simulated run, without its report.

    >>> from pathlib import Path
    >>> import haloscope as hs
    >>> result = hs.analyse("haystac", hs.simulate("haystac", spectra=20))
    >>> summary = hs.write_result(result, "out", report=False)
    >>> sorted(path.name for path in Path("out").iterdir())
    ['candidates.ecsv', 'grand.ecsv', 'limit.txt', 'resolved.toml', 'result.h5', 'summary.json']
    """
    with unless_updating(Path(folder)):
        return replace_outputs(result, Path(folder), report, executor or Executor(), reload)


def replace_outputs(
    result: Result, folder: Path, report: bool, executor: Executor, reload: float | None
) -> dict[str, Any]:
    """Do as `write_result` does, for a caller that holds the folder's lock."""
    summary = cache(partial(summarise, result))
    spare_inputs(result, folder, FILES)
    with staged_folder(folder, (*_OUTDATED, *_OPTIONAL), "result.h5") as staging:

        def file_and_report() -> None:
            write_result_file(result, staging / "result.h5")
            if report:
                from haloscope.workflows.report.page import write_page

                write_page(result, summary(), staging, executor, reload=reload)

        def small_files() -> dict[str, Any]:
            text = json.dumps(summary(), indent=2, allow_nan=False)
            (staging / "summary.json").write_text(text + "\n", encoding="utf-8")
            _write_candidates(result, staging / "candidates.ecsv")
            _write_narrow_lines(result, staging / "narrow_lines.ecsv")
            for name, text in resolved_specs(result).items():
                (staging / name).write_text(text, encoding="utf-8")
            return summary()

        jobs: list[Callable[[], Any]] = [
            file_and_report,
            lambda: limit_curve(result).write(staging / "limit.txt"),
            partial(_write_grand, result, staging / "grand.ecsv"),
            small_files,
        ]
        return dict(in_processes(executor, jobs)[-1])


@working("Writing the report")
def write_report(
    result: Result | str | Path,
    folder: str | Path,
    *,
    overlay: Iterable[str | Path] = (),
    executor: Executor | None = None,
) -> None:
    """Write only report.html and its figures.

    Parameters
    ----------
    result
        A result, or its folder.
    folder
        Where to write. Every figure is saved as PNG and as vector PDF.
    overlay
        Files of other limits to draw, in the format of AxionLimits.
    executor
        How to share the work; by default, among this machine's cores.
    """
    with unless_updating(Path(folder)):
        options = {"overlay": overlay, "vector": True}
        replace_report(as_result(result), Path(folder), executor or Executor(), **options)


def replace_report(result: Result, folder: Path, executor: Executor, **options: Any) -> None:
    """Write the report, with the options of `write_page`, for a caller that holds the lock."""
    from haloscope.workflows.report.page import write_page

    with staged_folder(folder, _OUTDATED) as staging:
        write_page(result, summarise(result), staging, executor, **options)


def spare_inputs(result: Result, folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder in which an output would replace a file that the result was made from."""
    inputs = {
        (name, digest) for record in result.provenances for name, digest in record.inputs.items()
    }
    for path in (folder / name for name in names):
        digests = [digest for name, digest in inputs if path.name in name]
        if digests and path.is_file() and file_hash(path) in digests:
            raise InputError(f"{path}: this is an input file, and is not to be overwritten")


def resolved_specs(result: Result) -> dict[str, str]:
    """Return the first scan's spec as TOML, and that of each other scan that differs, by file."""
    tables: dict[str, dict[str, Any]] = {}
    for number, part in enumerate(result.parts, 1):
        if (table := dict(part.provenance.spec)) not in tables.values():
            tables[f"resolved-scan-{number}.toml" if tables else "resolved.toml"] = table
    registry, marks = (
        result.registry or Registry.installed(),
        "".join(f"# {m}\n" for m in result.labels),
    )
    for table in tables.values():
        # A spec's file lies over its experiment's defaults, which would bring their cuts back.
        if table["experiment"] in registry.names("experiment"):
            usual = tomli.loads(spec_text(table["experiment"], registry)).get("cuts", {})
            off = {name: {"enabled": False} for name in usual if name not in table["cuts"]}
            table["cuts"] = table["cuts"] | off
    return {name: marks + tomli_w.dumps(table) for name, table in tables.items()}


def _meta(result: Result) -> dict[str, Any]:
    return {
        "run": result.provenance.name,
        "simulated": result.provenance.simulated,
        "labels": result.labels,
        "lineshape": result.stacked_limit.lineshape,
        "trusted": result.trusted,
        "distrust": result.distrust,
        "confidence": result.stacked_limit.confidence if result.trusted else None,
        "threshold": result.stacked_limit.threshold,
        "density": str(result.stacked_limit.density),
    }


def _write_grand(result: Result, path: Path) -> None:
    """Write the bins with data, and an empty bin at each side of every gap."""
    grand = result.stacked_grand
    rows = dilate(grand.covered, 1)
    first, last = np.flatnonzero(grand.covered)[[0, -1]]
    rows[:first], rows[last + 1 :] = False, False
    limit, signal = result.stacked_limit, result.stacked_limit.coupling.signal
    bound = limit.physical(limit.bound)[rows]
    columns = [
        frequency_column(grand.frequency[rows]),
        Column("excess", grand.excess[rows], "%.5f", "corrected excess, unit normal on noise"),
        Column("snr", grand.snr[rows], "%.7g", f"mean excess of {signal}; 0 without data"),
        coupling_column(limit.column, bound, "limit; inf where nothing is excluded"),
    ]
    write_ecsv(path, columns, _meta(result))


def _write_candidates(result: Result, path: Path) -> None:
    found, coupling = result.stacked_candidates, result.stacked_limit.coupling
    reached = result.stacked_limit.sensitivity[found.index]
    frequency, excess, recurrent, ringing, *significance = found.columns()
    columns = [
        frequency,
        excess,
        Column(
            "snr",
            result.stacked_grand.snr[found.index],
            "%.7g",
            f"mean excess of {coupling.signal}",
        ),
        Column(f"sensitivity_{coupling.reference}", reached, "%.5g", "coupling reached here"),
        recurrent,
        ringing,
        *(_verdict_columns(result.verdicts) if result.rescans else ()),
        *significance,
    ]
    write_ecsv(path, columns, _meta(result))


def _write_narrow_lines(result: Result, path: Path) -> None:
    """Write the narrow lines of every scan and rescan, if there are any."""
    if tables := [scan.narrow_lines.columns() for scan in result.scans if scan.narrow_lines]:
        columns = [
            attrs.evolve(parts[0], values=np.concatenate([part.values for part in parts]))
            for parts in zip(*tables, strict=True)
        ]
        write_ecsv(path, columns, _meta(result))


def _verdict_columns(verdicts: Sequence[Verdict]) -> list[Column]:
    def column(name: str, attribute: str, description: str, unit: str = "") -> Column:
        values = [
            operator.attrgetter(attribute)(v) if v.signal or "." not in attribute else None
            for v in verdicts
        ]
        if attribute in ("status", "advice", "signal.follows_cavity"):
            return Column(name, np.array([v or "-" for v in values], str), "%s", description)
        numbers = [np.nan if v is None else u.Quantity(v).to_value(unit) for v in values]
        return Column(name, np.array(numbers), "%.1f" if unit else "%.5g", description, unit)

    return [
        column("status", "status", "rejected, persistent, vetoed or not rescanned"),
        column("rescan_excess", "excess", "in the bin that came nearest to passing"),
        column("rescan_threshold", "threshold", "coincidence threshold in that bin"),
        column("rescan_snr", "snr", "least SNR reached for an axion at the limit"),
        column("fit_frequency", "signal.frequency", "best-fit rest frequency", "Hz"),
        column("fit_frequency_error", "signal.frequency_error", "its standard error", "Hz"),
        column("fit_coupling", "signal.coupling", "best-fit coupling: over KSVZ, or chi"),
        column("fit_coupling_error", "signal.coupling_error", "its statistical error"),
        column("local_significance", "signal.local_significance", "in sigma, from all scans"),
        column("global_significance", "signal.global_significance", "in sigma, over the scan"),
        column("follows_cavity", "signal.follows_cavity", "yes, no or undetermined"),
        column("advice", "advice", "what to repeat, and why"),
    ]
