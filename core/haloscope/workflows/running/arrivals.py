"""Finding the files that are new since the last update, and reading those that are ready."""

import glob
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.data.concatenation import join_runs, resolve_axes, some_rows
from haloscope.data.folding import FOLDED
from haloscope.data.formats.file_changes import check_unchanged, file_state
from haloscope.data.formats.folders import is_result_file
from haloscope.data.formats.native.hdf5 import format_of
from haloscope.data.formats.native.run_file import open_run
from haloscope.data.formats.tables import is_container
from haloscope.data.formats.text.delimited import is_workbook
from haloscope.data.frequency_axis import same_step
from haloscope.data.hashes import file_hash
from haloscope.data.log.times import time_conventions
from haloscope.data.run import Run
from haloscope.framework.spec import Spec
from haloscope.results.running import Recent
from haloscope.workflows.reading import attach_side_logs, read_run, side_series, with_logged_columns

# By path: a file's size, its time of change, its SHA-256, and whether it may grow, as a log does.
Stamps = dict[str, list[Any]]
# A log's next row is due within this many of its usual intervals.
_LATE_ROW = 1.5
_RUN_SUFFIXES = (".h5", ".hdf5")


@attrs.frozen(eq=False)
class Arrivals:
    """The new spectra, the `files` that hold them, the stamps of all inputs, and what must wait."""

    run: Run | None
    files: list[str]
    stamps: Stamps
    waiting: list[str]


def _stamp(path: Path, *, grows: bool) -> list[Any]:
    _, size, changed = file_state(path)
    return [size, changed, file_hash(path, size), grows]


def changed_file(stamps: Stamps) -> str:
    """Return a file that is no longer what was read. One that was moved away has not changed."""
    for name, (size, changed, digest, grows) in stamps.items():
        try:
            now = Path(name).stat()
        except OSError:
            continue
        if (now.st_size, now.st_mtime_ns) == (size, changed):
            continue
        if (now.st_size != size and not grows) or file_hash(Path(name), size) != digest:
            return name
    return ""


def expanded(sources: Iterable[str]) -> list[Path]:
    """Return the files and folders that exist, with any star in a name expanded."""
    names = [n for s in sources for n in ([s] if Path(s).exists() else sorted(glob.glob(s)))]  # noqa: PTH207
    return [Path(name) for name in dict.fromkeys(names)]


def collect(
    spec: Spec,
    paths: Sequence[Path],
    known: Stamps,
    like: Recent | None,
    rescanned: Set[str],
    executor: Executor,
) -> Arrivals:
    """Read the files that are not among those `known`. They must be `like` the earlier spectra.

    `rescanned` holds the hashes of the rescans' files, which must not count twice.
    """
    runs: dict[str, Run] = {}
    stamps, waiting = dict(known), list[str]()
    copies = {stamp[2]: name for name, stamp in known.items()}
    for path, read in _readers(spec, paths, known, executor).items():
        try:
            state, stamp = file_state(path), _stamp(path, grows=False)
            if stamp[2] in rescanned:
                waiting.append(f"{path.name} was analysed as a rescan, and is left out.")
                continue
            if (twin := copies.setdefault(stamp[2], str(path))) != str(path):
                if Path(twin).exists():
                    waiting.append(f"{path.name} is a copy of {Path(twin).name}, and is left out.")
                continue
            with time_conventions(spec.log.dates, spec.log.time_zone):
                run = read()
            check_unchanged(path, state)
        except (InputError, OSError) as error:
            waiting.append(f"{path.name} waits for the next update: {error}.")
            continue
        runs[str(path)], stamps[str(path)] = run, stamp
    waiting += _drop_unlike(runs, like) + _drop_unlogged(runs, spec)
    stamps = {name: stamp for name, stamp in stamps.items() if name in known or name in runs}
    if not runs:
        return Arrivals(None, [], stamps, waiting)
    run = attach_side_logs(join_runs(list(runs.values())), spec)
    if spec.reader is not None and not any(map(_is_native, map(Path, runs))):
        spec.reader.check(run)
    for path in dict.fromkeys(
        file.absolute() for file in (*run.origin.files, *filter(Path.is_file, spec.files))
    ):
        if str(path) not in runs:
            stamps[str(path)] = _stamp(path, grows=True)
    return Arrivals(run, list(runs), stamps, waiting)


def _is_native(path: Path) -> bool:
    try:
        return format_of(path) == "run"
    except InputError:
        return False


def _readers(
    spec: Spec, paths: Sequence[Path], known: Stamps, executor: Executor
) -> dict[Path, Callable[[], Run]]:
    """Return each new file of spectra, with the function that reads it."""
    found: dict[Path, Callable[[], Run]] = {}
    others = []
    for path in paths:
        inside = sorted(path.iterdir()) if path.is_dir() else [path]
        files = [f for f in inside if f.suffix.lower() in _RUN_SUFFIXES and f.name[0] != "."]
        # One run file shows what a folder holds. Another may be unreadable while it is written.
        if spec.reader is None or any(
            map(_is_native, files[:1] + files[-2:] if files else inside[:1])
        ):
            new = [f for f in files or inside[: not path.is_dir()] if str(f) not in known]
            found |= {f: partial(open_run, f) for f in new if not _is_result(f)}
        elif files == [path] and spec.reader.name == "table":
            found |= {} if str(path) in known else {path: partial(open_run, path)}
        elif inside:
            others.append(path)
    if others and spec.reader is not None:
        with time_conventions(spec.log.dates, spec.log.time_zone):
            each = spec.reader.by_file(others, spec.spectrometer, executor)
        each = _by_source(read_run(spec, others, executor=executor)) if each is None else each
        logs = {path.absolute() for path in spec.log.files}
        for path, read in each.items():
            if str(path := path.absolute()) not in known and path not in logs:
                found[path] = read
    return found


def _is_result(path: Path) -> bool:
    try:
        return is_result_file(path)
    except InputError:
        return True


def _by_source(run: Run) -> Mapping[Path, Callable[[], Run]]:
    """Divide a run that could only be read whole among the files that its spectra came from."""
    named = {path.name: path for path in run.origin.files}
    sources = np.array([Path(source).name for source in run.sources])
    if run.raw or not sources.size or not set(sources.tolist()) <= set(named):
        raise InputError(
            f"{run.origin.name}: its reader cannot take one file at a time. Convert each new file "
            "with `haloscope import`, and update from the run files"
        )
    rows = {name: np.flatnonzero(sources == name) for name in dict.fromkeys(sources.tolist())}
    shared = tuple(path for path in run.origin.files if path.name not in rows)

    def part(name: str) -> Run:
        origin = attrs.evolve(run.origin, name=name, files=(named[name], *shared))
        return attrs.evolve(some_rows(run, rows[name]), origin=origin)

    return {named[name]: partial(part, name) for name in rows}


def _recorded_bins(log: Mapping[str, Any], bins: int) -> int:
    return int(log[FOLDED][0]) if FOLDED in log else bins


def _drop_unlike(runs: dict[str, Run], like: Recent | None) -> list[str]:
    """Remove the runs whose spectra are shorter than the others', as a half-written file's is."""
    lengths = Counter(_recorded_bins(run.log, run.bins) for run in runs.values())
    bins = max(lengths, key=lambda count: (lengths[count], count), default=0)
    bins = _recorded_bins(like.log, like.power.shape[1]) if like else bins
    notes = []
    for name, run in list(runs.items()):
        if _recorded_bins(run.log, run.bins) != bins or (
            like and not run.mixed and not same_step(like.step.value, run.step.value, bins)
        ):
            del runs[name]
            notes.append(
                f"{Path(name).name} waits for the next update: its spectra have {run.bins} bins, "
                f"which are not the run's {bins} or not as wide. If it is finished, analyse it "
                "apart and combine the results."
            )
    return notes


def _drop_unlogged(runs: dict[str, Run], spec: Spec) -> list[str]:
    """Remove the runs that are newer than the last spectrum for which the side logs have values."""
    if not (runs and spec.log.files):
        return []
    plain = join_runs(list(runs.values()))
    try:
        logged = resolve_axes(with_logged_columns(plain, spec)).log
    except InputError as error:
        notes = [f"{Path(name).name} waits for the next update: {error}." for name in runs]
        runs.clear()
        return notes
    lacking = np.zeros(len(plain), bool)
    for name, column in logged.items():
        # A column that the spectra leave open counts only if the logs fill it somewhere.
        if column.ndim == 1 and (
            name not in plain.log or np.isnan(plain.log[name]).sum() > np.isnan(column).sum()
        ):
            lacking |= np.isnan(column)
    order = (
        np.nan_to_num(logged["time"].value, nan=np.inf)
        if "time" in logged
        else np.arange(len(plain))
    )
    late = lacking & (order > order[~lacking].max(initial=-1))
    late |= _not_fully_logged(plain, {**spec.log.constant_columns(), **logged}, spec)
    notes = []
    ends = np.cumsum([len(run) for run in runs.values()])
    for name, own in zip(list(runs), np.split(late, ends[:-1]), strict=True):
        if own.any():
            del runs[name]
            notes.append(
                f"{Path(name).name} waits for the next update: the side logs end before it does, "
                "or in an unfinished line."
            )
    return notes


def _not_fully_logged(run: Run, log: Mapping[str, Quantity], spec: Spec) -> Array:
    """Return true for each spectrum on which a side log's last or next row may still bear."""
    late = np.zeros(len(run), bool)
    for series, files in side_series(run, spec):
        last = series.places[len(series.places) - 1]
        unfinished = any(path.name in last and _ends_inside_a_line(path) for path in files)
        if series.key == "file" and unfinished:
            late |= np.array([Path(series.files[-1]).stem in source for source in run.sources])
        elif series.key == "time" and "time" in log:
            times = series.columns["time"].value
            times = np.unique((finished := times[: len(times) - unfinished])[np.isfinite(finished)])
            if len(times) > 1:
                start = log["time"].to_value(u.s)
                stop = start + log.get("integration_time", 0 * u.s).to_value(u.s)
                next_row = times[-1] + _LATE_ROW * np.median(np.diff(times))
                late |= (stop > next_row) | (unfinished & (start > times[-1]))
    return late


def _ends_inside_a_line(path: Path) -> bool:
    if is_container(path) or is_workbook(path):
        return False
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4, 0))
        return not file.read().rstrip(b"\0").endswith((b"\n", b"\r"))
