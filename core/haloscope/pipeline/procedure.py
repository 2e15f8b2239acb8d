"""The passes over a run's spectra, which are made again if they reveal interference."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import attrs
import numpy as np

from haloscope.basics.arrays import TINY
from haloscope.basics.display import counted
from haloscope.basics.parallel.executor import Executor
from haloscope.data.run import Run
from haloscope.framework.models import Mask
from haloscope.framework.receiver import broadband
from haloscope.framework.spec import Spec
from haloscope.pipeline.receiver.filter_selection import describe, judge_run, selections
from haloscope.pipeline.running import HardwareInjection
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.narrow_lines import find_narrow_lines
from haloscope.pipeline.spectra.band import Grid
from haloscope.pipeline.spectra.combination import combine
from haloscope.pipeline.spectra.if_survey.first_pass import Survey, survey
from haloscope.pipeline.spectra.monitors import excess_noise
from haloscope.pipeline.spectra.monitors.example_spectrum import take_example
from haloscope.pipeline.spectra.selection import AllCutError, Selection, masks_outside_scan

# Each filter that is tried on the whole run costs two more passes.
_MOST_FILTERS = 3


def run_passes(
    run: Run,
    spec: Spec,
    executor: Executor,
    first: Scan | None = None,
    grid: Grid | None = None,
    injections: Sequence[HardwareInjection] = (),
) -> tuple[Selection, Scan]:
    """Return a run's selection and its scan. A rescan takes the `first` scan's survey and `grid`.

    Spectra that are far too noisy, broadband interference and narrow lines are all known only after
    the spectra have been read. If there are any, the passes are made again to allow for them.
    Any hardware `injections` are masked in the spectra that were taken while they were on.
    """

    def passes(run: Run, masks: tuple[Mask, ...] = ()) -> Iterator[tuple[Selection, Scan]]:
        masked = attrs.evolve(spec, masks=(*spec.masks, *masks))
        return _those_that_work(selections(run, masked, executor, grid), scan_of)

    def scan_of(selection: Selection) -> tuple[Selection, Scan]:
        selection = attrs.evolve(selection, spec=attrs.evolve(selection.spec, masks=spec.masks))
        if first is None:
            return selection, _second_pass(selection, survey(selection, executor), executor)
        # The rescan's own filter suits its long exposures, and its plan assumed it.
        selection = attrs.evolve(selection, wide_filter=None)
        return selection, _second_pass(selection, first.survey.for_other_data(), executor)

    known = first.narrow_lines.masks(run.bin_width) if first and first.narrow_lines else ()
    known += tuple(mask for injection in injections for mask in injection.masks(run.log))
    attempts = passes(run, known)
    selection, scan = next(attempts)
    settings, columns = spec.interference, {}
    columns[excess_noise.COLUMN] = excess_noise.excess_noise(scan.log, settings.max_noise)
    if settings.broadband:
        columns[broadband.COLUMN] = broadband.broadband_noise(scan.log, run.bins * run.bin_width)
    columns = {name: values for name, values in columns.items() if values.any()}
    if columns:
        attempts = passes(run := run.with_columns(columns), known)
        selection, scan = next(attempts)
    # A noisy spectrum gives peaks one bin wide, so the lines are looked for once it has been cut.
    lines = find_narrow_lines(scan.combined, selection.spec) if settings.narrow_lines else None
    if lines:
        attempts = passes(run, known + lines.masks(run.bin_width))
    selection, scan = _first_that_passes(
        attempts if lines else chain([(selection, scan)], attempts)
    )
    warnings = list(scan.warnings)
    if (added := columns.get(broadband.COLUMN)) is not None:
        warnings.append(
            f"{np.count_nonzero(added)} spectra have a higher level than their neighbours in time, "
            f"the first being {run.label(int(np.argmax(added > 0)))}. That is taken as broadband "
            f"interference, and their noise is raised by up to {added.max():.0%}. If it is only "
            "gain, set interference.broadband = false."
        )
    if lines and first:
        note = f"The rescan has {counted(len(lines), 'line')} too narrow for an axion, now masked."
        scan = attrs.evolve(scan, notes=(*scan.notes, note))
    elif lines:
        warnings.append(
            f"Masked {counted(len(lines), 'line')} far narrower than the {spec.lineshape.name} "
            f"line, the highest at {lines.frequency[lines.excess.argmax()]:.11g}. Nothing is "
            "excluded in their bins, and narrow_lines.ecsv lists them. To keep them as candidates, "
            "analyse the spectra with interference.narrow_lines = false."
        )
    return selection, attrs.evolve(scan, warnings=tuple(warnings), narrow_lines=lines)


def _those_that_work(
    offered: Iterator[Selection], scan_of: Callable[[Selection], tuple[Selection, Scan]]
) -> Iterator[tuple[Selection, Scan]]:
    """Yield the scan with each filter. One that can fit no spectrum is an error only if all are."""
    errors, worked = [], False
    for selection in offered:
        try:
            found = scan_of(selection)
        except AllCutError as error:
            errors.append(error)
        else:
            worked = True
            yield found
    if not worked:
        raise errors[0]


def _first_that_passes(attempts: Iterator[tuple[Selection, Scan]]) -> tuple[Selection, Scan]:
    """Return the first filter that leaves the whole run white, or else the most sensitive."""
    failed: list[tuple[float, Selection, Scan]] = []
    for selection, scan in islice(attempts, _MOST_FILTERS):
        if not selection.filter_reason or (outcome := judge_run(selection, scan.combined)).white:
            break
        failed.append((outcome.rate - TINY * outcome.sigma, selection, scan))
    else:
        _, selection, scan = max(failed, key=lambda attempt: attempt[0])
    if names := [describe(own.spec.baseline) for _, own, _ in failed if own is not selection]:
        note = f"On the whole run, {' and '.join(names)} failed the noise checks."
        selection = attrs.evolve(selection, filter_reason=f"{selection.filter_reason}. {note[:-1]}")
        scan = attrs.evolve(scan, notes=(*scan.notes, note))
    return selection, scan


def _second_pass(selection: Selection, average: Survey, executor: Executor) -> Scan:
    """Make the second pass over a selection."""
    combination = combine(selection, average, executor)
    used = np.flatnonzero(np.array(combination.reasons) == "")
    scalars = {name: column for name, column in selection.run.log.items() if column.ndim == 1}
    found = attrs.asdict(combination, recurse=False)
    del found["columns"], found["notes"]
    log = scalars | dict(combination.columns)
    return Scan(
        **found,
        log=log,
        survey=average,
        calibration=selection.calibration,
        sample=take_example(selection, average, used),
        warnings=selection.warnings,
        labels=tuple(Path(label).name for label in selection.run.labels),
        notes=(
            *selection.notes,
            *masks_outside_scan(selection),
            *average.notes,
            *combination.notes,
            *(broadband.level_notes(log) if selection.spec.interference.broadband else ()),
        ),
    )
