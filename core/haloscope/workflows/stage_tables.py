"""A spectrum at any stage of the analysis, as a table."""

from typing import Any

import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, SpecError, choose
from haloscope.basics.parallel.executor import Executor
from haloscope.data.formats.text.ecsv import Column, to_qtable
from haloscope.data.run import Run
from haloscope.pipeline.receiver.filter_selection import select
from haloscope.pipeline.result import Result
from haloscope.pipeline.spectra.monitors.example_spectrum import ExampleSpectrum, take_example
from haloscope.workflows.analysis import Data, as_run

STAGES = ("raw", "normalised", "processed", "rescaled", "combined", "grand")


def spectrum(
    result: Result,
    stage: str = "processed",
    *,
    data: Data | None = None,
    row: int | None = None,
    executor: Executor | None = None,
) -> Any:
    """Return a spectrum at one stage of an analysis.

    Parameters
    ----------
    result
        The analysis.
    stage
        ``"raw"``, as recorded; ``"normalised"``, divided by the average baseline, with its own
        baseline beside it; ``"processed"``, the excess over that baseline, in σ; ``"rescaled"``,
        the same in units of a KSVZ axion's power; or ``"combined"`` or ``"grand"``, of all spectra.
    data, row
        The run that was analysed, or its files, and a spectrum's number in it, from 0. Without
        them, it is the one spectrum that every result keeps, whose raw power is then relative.
    executor
        How to share the work; by default, among this machine's cores.

    Returns
    -------
    astropy.table.QTable
        The column ``frequency``, and the stage's values. Those of masked bins are NaN.

    Examples
    --------
    In a short simulated run, a processed spectrum has a standard deviation near 1.

    >>> import numpy as np
    >>> import haloscope as hs
    >>> result = hs.analyse("haystac", hs.simulate("haystac", spectra=20))
    >>> table = hs.spectrum(result, "processed")
    >>> table.colnames
    ['frequency', 'excess']
    >>> print(f"{np.nanstd(table['excess']):.1f}")
    1.0
    """
    stage, scan = choose("stage", stage, STAGES), result.scan
    meta: dict[str, Any] = {"labels": result.labels, "stage": stage}
    if stage == "grand":
        return result.grand.to_table()
    if stage == "combined":
        combined, grid = scan.combined, scan.combined.grid
        excess = np.where(combined.weight > 0, combined.excess, np.nan)
        return _table(grid.start, grid.bin_width, meta, excess=excess, snr=np.sqrt(combined.weight))
    sample, row = scan.sample, scan.sample.row if row is None else row
    if not 0 <= row < len(scan.used):
        raise SpecError(f"row: the spectra are 0 to {len(scan.used) - 1}, so none is number {row}")
    meta["row"] = row
    if data is not None:
        run = _own_run(result, data, executor)
        if stage == "raw":
            raw = run.read(np.array([row]))
            power = np.where(raw.bad[0], np.nan, raw.power[0])
            return _table(raw.start[0], run.bin_width, meta, power=power)
        sample = _process_again(result, run, row, executor or Executor())
    elif row != sample.row:
        raise SpecError(
            f"data: a result keeps only spectrum {sample.row}; for another, give the run"
        )
    start, columns = scan.stage(stage, sample)
    return _table(start, scan.combined.grid.bin_width, meta, **columns)


def _own_run(result: Result, data: Data, executor: Executor | None) -> Run:
    run = as_run(result.load_spec(), data, executor)
    if result.is_joint or run.fingerprint != result.provenance.search:
        raise InputError(f"{run.origin.name} is not the one run that this result was made from")
    return run


def _process_again(result: Result, run: Run, row: int, executor: Executor) -> ExampleSpectrum:
    if reason := result.scan.reasons[row]:
        raise InputError(f'{run.label(row)} was cut, as {reason}, so it has only a "raw" stage')
    selection = select(run, result.load_spec(), workers=executor.workers)
    return take_example(selection, result.scan.survey, np.array([row]))


def _table(start: u.Quantity, step: u.Quantity, meta: dict[str, Any], **values: Array) -> Any:
    count = len(next(iter(values.values())))
    frequency = (start + np.arange(count) * step).to_value(u.Hz)
    columns = [Column(name, column, "%g", "") for name, column in values.items()]
    return to_qtable([Column("frequency", frequency, "%.3f", "", "Hz"), *columns], meta)
