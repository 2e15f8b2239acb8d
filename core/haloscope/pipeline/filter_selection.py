"""Selecting a run's spectra, and choosing their filter where the spec leaves that open.

Each filter on offer is tried on a sample of the spectra. Lines are masked before its residuals are
judged, and its SNR does not depend on the data, so an axion cannot steer the choice.
"""

import attrs
import numpy as np

from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.parallel.executor import Executor
from haloscope.data.run import Run
from haloscope.framework.models import BaselineFilter, Mask
from haloscope.framework.spec import Spec, model_table
from haloscope.framework.spec_tables import Search
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import CERTAIN, FAINT
from haloscope.pipeline.search.matched_filter import grand_spectrum
from haloscope.pipeline.search.noise.record import SIGNIFICANT, MeasuredNoise
from haloscope.pipeline.spectra.band import Grid
from haloscope.pipeline.spectra.combination import combine
from haloscope.pipeline.spectra.if_survey.average_baseline import survey
from haloscope.pipeline.spectra.selection import Selection, select_spectra, with_filter

# The sample: neighbours in frequency, which overlap as deeply as the whole run's spectra do.
_SPECTRA, _BINS = 64, 2**20
# The most lines that are masked, the highest first. One may be faint, if it would fail the filter.
_MOST_LINES = 3
# Residuals are white within this many errors: the same that would widen the limit.
_WHITE = SIGNIFICANT
# A lesser spread may be faint axions, unless the search has shown that it is not.
_PLAINLY_WIDE = 1.3
# A line is masked from this many windows below its frequency to this many above.
_BELOW, _ABOVE = 0.5, 2.5


@attrs.frozen
class _Trial:
    """A filter, its scan rate, and its residuals' spread: as it is, and in errors past 1."""

    baseline: BaselineFilter
    rate: float
    spread: float
    errors: float


def select(run: Run, spec: Spec, *, workers: int = 1, grid: Grid | None = None) -> Selection:
    """Calibrate a run, cut its bad spectra, lay out the rest and settle their filter.

    Parameters
    ----------
    run
        The spectra and their log.
    spec
        The models and settings.
    workers
        The threads for the calibration.
    grid
        The RF bins of an earlier scan, for a rescan to share.
    """
    selection = select_spectra(run, spec, workers, grid)
    others = spec.baseline.alternatives(selection.widths.scale)
    if not others:
        return selection
    sample, executor = _sample(selection), Executor(workers=workers)
    usual = _try(sample, selection.spec.baseline, executor)
    if usual.errors <= _WHITE:
        reason = f"{_name(usual)} is the usual one, and leaves white residuals"
        return attrs.evolve(selection, filter_reason=reason)

    trials = [usual, *(_try(sample, baseline, executor) for baseline in others)]
    if white := [trial for trial in trials if trial.errors <= _WHITE]:
        best = max(white, key=lambda trial: trial.rate)
        why = f"keeps the most SNR of the {len(white)} that leave white residuals"
    else:
        best = min(trials, key=lambda trial: trial.spread)
        why = "leaves the least, though none leaves white residuals"
    reason = (
        f"{_name(best)} {why}, of {len(trials)} tried. The usual {_name(usual)} does not follow "
        "the baseline"
    )
    note = f"The filter was chosen from the data: {reason}."
    chosen = with_filter(selection, best.baseline, grid)
    return attrs.evolve(chosen, filter_reason=reason, notes=(*chosen.notes, note))


def _name(trial: _Trial) -> str:
    settings = model_table(trial.baseline)
    name = settings.pop("name")
    listed = ", ".join(f"{key} = {str(value).lower()}" for key, value in settings.items())
    return f"{name} ({listed})"


def _sample(selection: Selection) -> Selection:
    """Return the selection with only a sample of its spectra, for the paper's search."""
    rows, count = selection.rows, int(np.clip(_BINS // selection.layout.width, 1, _SPECTRA))
    rows = rows[np.argsort(selection.layout.position[rows], kind="stable")]
    reasons = np.full(len(selection.run), "not sampled", object)
    reasons[rows[max(0, (len(rows) - count) // 2) :][:count]] = ""
    spec = attrs.evolve(selection.spec, search=Search())
    return attrs.evolve(selection, spec=spec, reasons=tuple(reasons))


def _try(sample: Selection, baseline: BaselineFilter, executor: Executor) -> _Trial:
    """Judge a filter, masking the highest line again and again while one could be to blame."""
    try:
        sample = with_filter(sample, baseline)
        grand = first = _search(sample, executor)
        for masked in range(_MOST_LINES):
            failing = not masked and _residuals(grand)[1] > _WHITE
            if grand.excess.max() < (FAINT if failing else CERTAIN):
                break
            line, width = grand.frequency[grand.excess.argmax()], grand.window.length * grand.step
            mask = Mask(start=line - _BELOW * width, stop=line + _ABOVE * width)
            sample = attrs.evolve(sample, masks=(*sample.masks, mask))
            grand = _search(sample, executor)
    except (InputError, SpecError):  # this filter does not fit these spectra
        return _Trial(baseline, 0, np.inf, np.inf)
    # A mask may hide a trough, but no line can dig one that `troughs` counts.
    judged = first if first.noise and first.noise.troughs.size else grand
    return _Trial(baseline, float(first.snr @ first.snr) * first.widening**2, *_residuals(judged))


def _residuals(grand: Grand) -> tuple[float, float]:
    """Return the worse spread, overall or near the cavity, and by how many errors it passes 1."""
    noise = grand.noise or MeasuredNoise()
    if noise.troughs.size:
        return -float(grand.excess.min()) * grand.widening, np.inf
    if noise.structure == 1 and max(noise.spread.value, noise.near.value) < _PLAINLY_WIDE:
        return 1, 0
    high = [sigma for sigma in (noise.spread, noise.near) if sigma.above(1, errors=0)]
    errors = max([(sigma.value - 1) / sigma.error for sigma in high], default=0)
    return max([sigma.value for sigma in high], default=1), errors


def _search(sample: Selection, executor: Executor) -> Grand:
    return grand_spectrum(combine(sample, survey(sample, executor), executor).combined, sample.spec)
