"""Turning the files that a user names into one run."""

from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np

from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.basics.progress import working
from haloscope.data.concatenation import join_runs, resolve_axes
from haloscope.data.folding import both_sidebands
from haloscope.data.formats.file_changes import file_state
from haloscope.data.formats.folders import find_files
from haloscope.data.formats.native.hdf5 import format_of
from haloscope.data.formats.native.run_file import open_run
from haloscope.data.formats.text.log_table import Style
from haloscope.data.hashes import file_hash
from haloscope.data.log.side_logs import with_constants, with_side_logs
from haloscope.data.log.times import time_conventions
from haloscope.data.run import Origin, Run
from haloscope.framework.spec import Spec
from haloscope.framework.spec_loading import load_spec


@working("Reading")
def read_run(
    spec: Spec | str | Path,
    data: str | Path | Sequence[str | Path],
    *,
    executor: Executor | None = None,
) -> Run:
    """Read native run files, or files and folders in the format of the spec's reader.

    Parameters
    ----------
    spec
        A `Spec`, an experiment's name or a TOML file.
    data
        A file or a folder, or several.
    executor
        How to share the work; by default, among this machine's cores.

    Returns
    -------
    Run
        With the side logs and constants of the spec in its log.

    Examples
    --------
    Write a short simulated run to a file, and read it back.

    >>> import haloscope as hs
    >>> hs.write_run(hs.simulate("haystac", spectra=5), "run.h5")
    >>> run = hs.read_run("haystac", "run.h5")
    >>> len(run), run.origin.simulated
    (5, True)
    """
    spec = load_spec(spec)
    paths = [Path(data)] if isinstance(data, str | Path) else [Path(path) for path in data]
    if not paths:
        raise InputError("no data files were given")
    seen: set[tuple[int, int]] = set()
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        if (identity := (path.stat().st_dev, path.stat().st_ino)) in seen:
            raise InputError(f"{path}: given twice, which would count its spectra twice")
        seen.add(identity)
    run = _read_paths(spec, paths, executor or Executor())
    states = {path: file_state(path) for path in run.origin.fixed_files}
    source = {"paths": [str(path.absolute()) for path in paths]}
    return attrs.evolve(run, origin=attrs.evolve(run.origin, states=states, source=source))


def _read_paths(spec: Spec, paths: list[Path], executor: Executor) -> Run:
    if spec.reader is None:
        files = find_files(paths, (".h5", ".hdf5"), "run files")
        return attach_side_logs(join_runs([open_run(path) for path in files]), spec)
    native = dict.fromkeys(path for path in paths if format_of(path))
    runs = [attach_side_logs(open_run(path), spec) for path in native]
    if others := [path for path in paths if path not in native]:
        with time_conventions(spec.log.dates, spec.log.time_zone):
            run = spec.reader.read_with(others, spec.spectrometer, executor)
        name = others[0].resolve().name + (f" and {len(others) - 1} more" if others[1:] else "")
        name = name if run.origin.name == Origin().name else run.origin.name
        origin = attrs.evolve(run.origin, name=name, experiment=spec.experiment)
        runs.append(attach_side_logs(attrs.evolve(run, origin=origin), spec))
        spec.reader.check(runs[-1])
    return join_runs(runs)


def with_logged_columns(run: Run, spec: Spec) -> Run:
    """Return the run with what the spec's side logs add to its log."""
    constants = spec.log.constant_columns()
    if not run.origin.simulated and (files := _not_yet_joined(run, spec.log.files)):
        span = with_constants(run, constants).log.get("integration_time")
        try:
            with time_conventions(spec.log.dates, spec.log.time_zone):
                run = with_side_logs(run, files, _log_style(spec), spec.log.max_gap, span)
        except InputError as error:
            if changed := [path for path in files if path.name in run.origin.inputs]:
                raise InputError(
                    f"{changed[0]} is not the file of that name that {run.origin.name} was "
                    f"imported with. If it was corrected, import the spectra again. {error}"
                ) from None
            raise
    return run


def _log_style(spec: Spec) -> Style:
    readers = [spec.registry.find("log_reader", n)() for n in spec.registry.names("log_reader")]
    by_suffix = {end: own.read for own in readers for end in own.suffixes}
    return attrs.evolve(spec.log.style, readers=by_suffix)


def attach_side_logs(run: Run, spec: Spec) -> Run:
    """Return the run with what the spec's side logs and constants add to its log."""
    run = with_logged_columns(run, spec)
    if constants := spec.log.constant_columns():
        run = with_constants(run, constants)
    run = resolve_axes(run)
    if np.isnan(run.log["first_frequency"]).all():
        wanted = (
            "a column 'local_oscillator'"
            if "first_if" in run.log
            else "each bin's frequency (reader.frequency), or the columns 'start_frequency' "
            "and 'stop_frequency'"
        )
        raise InputError(f"{run.origin.name}: the spectra's RF is not known; give {wanted}")
    return both_sidebands(run) if spec.folded else run


def _not_yet_joined(run: Run, given: Sequence[Path]) -> list[Path]:
    """Return the side logs, with any star expanded, that a run does not have in its log already."""
    files = []
    for path in given:
        found = (
            sorted(Path(path.anchor).glob(str(path.relative_to(path.anchor))))
            if "*" in str(path)
            else [path]
        )
        if not found and not run.origin.inputs:
            raise InputError(f"log.files: no file matches {path}")
        files += found
    if not files:
        return []
    read, digests = {path.resolve() for path in run.origin.files}, set(run.origin.inputs.values())

    def imported(path: Path) -> bool:
        # A run file may be analysed where its side logs are no longer at hand.
        return file_hash(path) in digests if path.is_file() else path.name in run.origin.inputs

    return [
        path
        for path in dict.fromkeys(files)
        if not (path.resolve() in read or (digests and imported(path)))
    ]
