"""Turning the files that a user names into one run."""

from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np

from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.basics.progress import working
from haloscope.data.concatenation import join_runs, resolve_axes
from haloscope.data.formats.folders import find_files
from haloscope.data.formats.native.hdf5 import format_of
from haloscope.data.formats.native.run_file import open_run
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
    for i, path in enumerate(paths):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        if any(path.samefile(earlier) for earlier in paths[:i]):
            raise InputError(f"{path}: given twice, which would count its spectra twice")
    if spec.reader is None:
        files = find_files(paths, (".h5", ".hdf5"), "run files")
        return attach_side_logs(join_runs([open_run(path) for path in files]), spec)
    native = [path for path in paths if format_of(path)]
    runs = [attach_side_logs(open_run(path), spec) for path in native]
    if others := [path for path in paths if path not in native]:
        with time_conventions(spec.log.dates, spec.log.time_zone):
            run = spec.reader.read_with(others, spec.spectrometer, executor or Executor())
        name = others[0].resolve().name + (f" and {len(others) - 1} more" if others[1:] else "")
        name = name if run.origin.name == Origin().name else run.origin.name
        origin = attrs.evolve(run.origin, name=name, experiment=spec.experiment)
        runs.append(attach_side_logs(attrs.evolve(run, origin=origin), spec))
        spec.reader.check(runs[-1])
    return join_runs(runs)


def attach_side_logs(run: Run, spec: Spec) -> Run:
    """Return the run with what the spec's side logs and constants add to its log."""
    # A run that was imported, or read before, has the side logs in it already.
    joined = {path.name for path in run.origin.files} | set(run.origin.inputs)
    constants = spec.log.constant_columns()
    files = [path for path in spec.log.files if path.name not in joined]
    if files and not run.origin.simulated:
        span = with_constants(run, constants).log.get("integration_time")
        with time_conventions(spec.log.dates, spec.log.time_zone):
            run = with_side_logs(run, files, spec.log.style, spec.log.max_gap, span)
    if constants:
        run = with_constants(run, constants)
    run = resolve_axes(run)
    if np.isnan(run.log["first_frequency"]).all():
        wanted = (
            "a column 'local_oscillator'"
            if "first_if" in run.log
            else "reader.frequency, or the columns 'start_frequency' and 'stop_frequency'"
        )
        raise InputError(f"{run.origin.name}: the spectra's RF is not known; give {wanted}")
    return run
