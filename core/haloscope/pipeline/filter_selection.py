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
# At most this many lines are masked, the highest first. The first may be faint, if the filter would
# otherwise be rejected.
_MOST_LINES = 3
# Residuals count as white if their σ is within this many standard errors of 1. The same test
# decides whether the limit's σ is scaled up.
_WHITE = SIGNIFICANT
# A σ below this may be due to faint axions, unless the search has ruled that out.
_CLEARLY_HIGH = 1.3
# A line is masked from this many windows below its frequency to this many above.
_BELOW, _ABOVE = 0.5, 2.5


@attrs.frozen
class _Trial:
    """A filter, its scan rate, its residuals' σ, and the standard errors by which σ exceeds 1."""

    baseline: BaselineFilter
    rate: float
    sigma: float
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
        The RF bins of an earlier scan, for a rescan to use.
    """
    selection = select_spectra(run, spec, workers, grid)
    others = spec.baseline.alternatives(selection.widths.scale)
    if not others:
        return selection
    sample, executor = _sample(selection), Executor(workers=workers)
    usual = _evaluate_filter(sample, selection.spec.baseline, executor)
    if usual.errors <= _WHITE:
        reason = f"{_describe(usual)} is the usual one, and leaves white residuals"
        return attrs.evolve(selection, filter_reason=reason)

    trials = [usual, *(_evaluate_filter(sample, baseline, executor) for baseline in others)]
    if white := [trial for trial in trials if trial.errors <= _WHITE]:
        best = max(white, key=lambda trial: trial.rate)
        why = f"keeps the most SNR of the {len(white)} that leave white residuals"
    else:
        best = min(trials, key=lambda trial: trial.sigma)
        why = "leaves the smallest residuals, though none leaves white residuals"
    reason = (
        f"{_describe(best)} {why}, of {len(trials)} tried. The usual {_describe(usual)} does not "
        "follow the baseline"
    )
    note = f"The filter was chosen from the data: {reason}."
    chosen = with_filter(selection, best.baseline, grid)
    return attrs.evolve(chosen, filter_reason=reason, notes=(*chosen.notes, note))


def _describe(trial: _Trial) -> str:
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


def _evaluate_filter(sample: Selection, baseline: BaselineFilter, executor: Executor) -> _Trial:
    """Measure a filter's residuals, after masking the lines that could have raised them."""
    try:
        sample = with_filter(sample, baseline)
        grand = first = _search_sample(sample, executor)
        for masked in range(_MOST_LINES):
            failing = not masked and _residual_sigma(grand)[1] > _WHITE
            if grand.excess.max() < (FAINT if failing else CERTAIN):
                break
            line, width = grand.frequency[grand.excess.argmax()], grand.window.length * grand.step
            mask = Mask(start=line - _BELOW * width, stop=line + _ABOVE * width)
            sample = attrs.evolve(sample, masks=(*sample.masks, mask))
            grand = _search_sample(sample, executor)
    except (InputError, SpecError):  # this filter does not fit these spectra
        return _Trial(baseline, 0, np.inf, np.inf)
    # A mask may hide a significant deficit. No line can cause one, so it counts against the filter.
    judged = first if first.noise and first.noise.troughs.size else grand
    rate = float(first.snr @ first.snr) * first.widening**2
    return _Trial(baseline, rate, *_residual_sigma(judged))


def _residual_sigma(grand: Grand) -> tuple[float, float]:
    """Return the larger σ, overall or near the cavity, and the errors by which it exceeds 1."""
    noise = grand.noise or MeasuredNoise()
    if noise.troughs.size:
        return -float(grand.excess.min()) * grand.widening, np.inf
    if noise.structure == 1 and max(noise.spread.value, noise.near.value) < _CLEARLY_HIGH:
        return 1, 0
    high = [sigma for sigma in (noise.spread, noise.near) if sigma.above(1, errors=0)]
    errors = max([(sigma.value - 1) / sigma.error for sigma in high], default=0)
    return max([sigma.value for sigma in high], default=1), errors


def _search_sample(sample: Selection, executor: Executor) -> Grand:
    return grand_spectrum(combine(sample, survey(sample, executor), executor).combined, sample.spec)
