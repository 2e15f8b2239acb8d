"""The passes over a run's spectra, which are made again if they reveal interference."""

from pathlib import Path

import attrs
import numpy as np

from haloscope.basics.display import counted
from haloscope.data.run import Run
from haloscope.framework.models import Mask
from haloscope.framework.receiver import broadband
from haloscope.framework.spec import Spec
from haloscope.pipeline import Executor, Selection, Survey, combine, select, survey
from haloscope.pipeline.search.narrow_lines import find_narrow_lines
from haloscope.pipeline.spectra.band import Grid
from haloscope.pipeline.spectra.monitors import excess_noise
from haloscope.pipeline.spectra.monitors.example_spectrum import take_example
from haloscope.pipeline.spectra.selection import masks_outside_scan
from haloscope.results.scan import Scan


def run_passes(
    run: Run, spec: Spec, executor: Executor, first: Scan | None = None, grid: Grid | None = None
) -> tuple[Selection, Scan]:
    """Return a run's selection and its scan. A rescan takes the `first` scan's survey and `grid`.

    Spectra that are far too noisy, broadband interference and narrow lines are all known only after
    the spectra have been read. If there are any, the passes are made once more to allow for them.
    """

    def passes(run: Run, masks: tuple[Mask, ...] = ()) -> tuple[Selection, Scan]:
        masked = attrs.evolve(spec, masks=(*spec.masks, *masks))
        selection = select(run, masked, workers=executor.workers, grid=grid)
        selection = attrs.evolve(selection, spec=attrs.evolve(selection.spec, masks=spec.masks))
        if first is None:
            return selection, _second_pass(selection, survey(selection, executor), executor)
        # The rescan's own filter suits its long exposures, and its plan assumed it.
        selection = attrs.evolve(selection, wide_filter=None)
        return selection, _second_pass(selection, first.survey.for_other_data(), executor)

    known = first.narrow_lines.masks(run.bin_width) if first and first.narrow_lines else ()
    selection, scan = passes(run, known)
    settings, columns = spec.interference, {}
    columns[excess_noise.COLUMN] = excess_noise.excess_noise(scan.log, settings.max_noise)
    if settings.broadband:
        columns[broadband.COLUMN] = broadband.broadband_noise(scan.log, run.bins * run.bin_width)
    columns = {name: values for name, values in columns.items() if values.any()}
    lines = find_narrow_lines(scan.combined, selection.spec) if settings.narrow_lines else None
    if not (columns or lines):
        return selection, scan
    masks = lines.masks(run.bin_width) if lines else ()
    selection, scan = passes(run.with_columns(columns), known + masks)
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
