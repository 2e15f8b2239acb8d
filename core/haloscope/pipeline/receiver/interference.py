"""The interference that shows only once every spectrum has been read."""

from collections.abc import Mapping, Sequence

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.checks import Check, note, warning
from haloscope.basics.display import counted
from haloscope.data.run import Run
from haloscope.framework.models import Mask
from haloscope.framework.receiver import broadband
from haloscope.framework.spec import Spec
from haloscope.pipeline.running import HardwareInjection
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.narrow_lines import NarrowLines, find_narrow_lines
from haloscope.pipeline.spectra.monitors import excess_noise
from haloscope.pipeline.spectra.passes import Passes


def known_lines(
    run: Run, earlier: Scan | None, injections: Sequence[HardwareInjection]
) -> tuple[Mask, ...]:
    """Return masks for an earlier scan's narrow lines, and for injections while they were on."""
    lines = earlier.narrow_lines.masks(run.bin_width) if earlier and earlier.narrow_lines else ()
    return (*lines, *(mask for injection in injections for mask in injection.masks(run.log)))


def noisy_spectra(passes: Passes) -> dict[str, Array]:
    """Return the columns that mark any spectra with far too much noise, or a raised level."""
    run, settings = passes.selection.run, passes.selection.spec.interference
    columns = {excess_noise.COLUMN: excess_noise.excess_noise(passes.log, settings.max_noise)}
    if settings.broadband:
        columns[broadband.COLUMN] = broadband.broadband_noise(passes.log, run.bins * run.bin_width)
    return {name: values for name, values in columns.items() if values.any()}


def narrow_lines(passes: Passes) -> NarrowLines | None:
    """Return the lines that are too narrow for an axion, if the spec has them masked."""
    spec = passes.selection.spec
    wanted = spec.interference.narrow_lines
    return find_narrow_lines(passes.combination.combined, spec) if wanted else None


def broadband_warning(run: Run, columns: Mapping[str, Array]) -> list[Check]:
    """Say which spectra have had their noise raised for broadband interference."""
    if (added := columns.get(broadband.COLUMN)) is None:
        return []
    message = (
        f"{np.count_nonzero(added)} spectra have a higher level than their neighbours in time, "
        f"the first being {run.label(int(np.argmax(added > 0)))}. That is taken as broadband "
        f"interference, and their noise is raised by up to {added.max():.0%}. If it is only "
        "gain, set interference.broadband = false."
    )
    return [warning("broadband", message, added.max(), 0)]


def narrow_line_check(lines: NarrowLines | None, spec: Spec, earlier: Scan | None) -> list[Check]:
    """Say that narrow lines were masked. Only in a first scan does that leave a hole."""
    if not lines:
        return []
    count = counted(len(lines), "line")
    if earlier:
        message = f"The rescan has {count} too narrow for an axion, now masked."
        return [note("narrow-lines", message, len(lines), 0)]
    message = (
        f"Masked {count} far narrower than the {spec.lineshape.name} line, the highest at "
        f"{lines.frequency[lines.excess.argmax()]:.11g}. Nothing is excluded in their bins, and "
        "narrow_lines.ecsv lists them. To keep them as candidates, analyse the spectra with "
        "interference.narrow_lines = false."
    )
    return [warning("narrow-lines", message, len(lines), 0)]
