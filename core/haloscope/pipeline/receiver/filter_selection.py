"""Selecting a run's spectra, and choosing their filter where the spec leaves that open.

Each filter on offer is tried on blocks of spectra from all along the run. Lines are masked before
its residuals are judged, and its SNR hardly depends on the data, so an axion cannot steer the
choice unless it fills most of the scan.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import attrs
import numpy as np

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.checks import at_level, note, untrusted, warning
from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.parallel.executor import Executor
from haloscope.data.run import Run
from haloscope.framework.models import BaselineFilter, Mask
from haloscope.framework.receiver.cavity_shape import TREND
from haloscope.framework.receiver.noise_shape import SHAPE_COLUMNS
from haloscope.framework.spec import Spec, model_table
from haloscope.framework.spec_tables import Search
from haloscope.pipeline.noise.record import SIGNIFICANT, MeasuredNoise
from haloscope.pipeline.receiver.cavity_model import CavityModel
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import CERTAIN, CLEAR, FAINT
from haloscope.pipeline.search.matched_filter import grand_spectrum
from haloscope.pipeline.spectra.band import Grid
from haloscope.pipeline.spectra.combination import combine
from haloscope.pipeline.spectra.if_survey.first_pass import survey
from haloscope.pipeline.spectra.passes import Passes
from haloscope.pipeline.spectra.selection import (
    AllCutError,
    Selection,
    select_spectra,
    with_cavity_shapes,
    with_filter,
)
from haloscope.pipeline.spectra.shared.cavity_trend import can_follow

# The sample is 4 blocks of neighbours in frequency, which overlap as the whole run's spectra do.
_SPECTRA, _BINS, _BLOCKS = 64, 2**20, 4
# At most this many lines are masked, the highest first. The first may be faint, if the filter would
# otherwise be rejected.
_MOST_LINES = 3
# If those masks leave less than this fraction of the scan rate, the lines fill the scan, and may be
# the cavity's own dip.
_LEAST_JUDGED = 0.5
# Residuals count as white if their σ is within this many standard errors of 1. The same test
# decides whether the limit's σ is scaled up.
_WHITE = SIGNIFICANT
# A σ below this may be due to faint axions, unless the search has ruled that out.
_CLEARLY_HIGH = 1.3
# Each filter that is tried on the whole run costs two more passes.
_MOST_FILTERS = 3
# A line is masked from this many windows below its frequency to this many above.
_BELOW, _ABOVE = 0.5, 2.5


@attrs.frozen
class Outcome:
    """A filter's scan rate, its residuals' σ, and the standard errors by which σ exceeds 1.

    `peak` is the highest excess before any mask. `filled` says that the residuals are white only
    once most of the scan is masked.
    """

    rate: float = 0
    sigma: float = np.inf
    errors: float = np.inf
    peak: float = np.inf
    filled: bool = False

    @property
    def white(self) -> bool:
        """Whether the residuals are noise."""
        return self.errors <= _WHITE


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
    return next(selections(run, spec, Executor(workers=workers), grid))


def selections(
    run: Run,
    spec: Spec,
    executor: Executor,
    grid: Grid | None = None,
    cavity: CavityModel | None = None,
) -> Iterator[Selection]:
    """Yield a run with each filter that leaves a sample of it white, the most sensitive first.

    If none does, the one with the smallest residuals is yielded. Filters are tried only as needed.
    Later data take the shape of the `cavity` from their first scan.
    """
    plain = select_spectra(run, spec, executor.workers, grid)
    plain = plain if cavity is None else cavity.given_to(plain)
    usual, widths = with_cavity_shapes(plain, executor), plain.widths
    narrower = spec.baseline.alternatives(widths.scale)
    wider = spec.baseline.wider_alternatives(widths.line, widths.cavity)
    if not (narrower or wider):
        yield usual
        return
    narrow = bool(wider)
    if not can_follow(plain.whole_run(executor)):
        # With few tunings, a faint mark of the cavity cannot be told from an axion, or from none.
        wider = []
    if usual.shapes or SHAPE_COLUMNS[0] in plain.run.log:
        wider = [baseline for baseline in wider if baseline.uses_trend]
    tried = [_try_filter(plain, usual, usual.spec.baseline, executor, grid)]
    if narrow and tried[0][1].filled:
        message = (
            f"With the usual filter, a line of {tried[0][1].peak:.0f}σ fills most of this short "
            "scan. It may be the cavity's own dip or a signal. More tunings would tell them apart."
        )
        others = (_try_filter(plain, usual, each, executor, grid) for each in narrower)
        clean = [trial for trial in others if trial[1].white and trial[1].peak < CLEAR]
        # A filter that explains the line as a baseline is taken, but it may have removed an axion.
        selection = max(clean, key=lambda trial: trial[1].rate, default=tried[0])[0]
        found = (untrusted if clean else warning)("line-fills-scan", message, tried[0][1].peak)
        selection = _with_reason(selection, "leaves no line", tried[0])
        yield attrs.evolve(selection, checks=(*selection.checks, found))
        return
    for number, baselines in enumerate([wider, [b for b in narrower if b not in wider]]):
        trials = [_try_filter(plain, usual, each, executor, grid) for each in baselines]
        tried += trials
        white = [trial for trial in (trials if number else tried) if trial[1].white]
        for selection, _ in sorted(white, key=lambda trial: -trial[1].rate):
            why = f"keeps the most SNR of those that leave white residuals, of {len(tried)} tried"
            yield _with_reason(selection, why, tried[0])
    if not any(outcome.white for _, outcome in tried):
        why = f"leaves the smallest residuals of {len(tried)} tried, though none leaves white ones"
        yield _with_reason(min(tried, key=lambda trial: trial[1].sigma)[0], why, tried[0])


def _with_reason(selection: Selection, why: str, usual: tuple[Selection, Outcome]) -> Selection:
    chosen = describe(selection.spec.baseline)
    if selection is usual[0] and usual[1].white:
        reason = f"{chosen} is the usual one, and leaves white residuals"
        return attrs.evolve(selection, filter_reason=reason)
    fault = (
        "keeps less" if usual[1].white and not usual[1].filled else "does not follow the baseline"
    )
    reason = f"{chosen} {why}. The usual {describe(usual[0].spec.baseline)} {fault}"
    found = note("filter-choice", f"The filter was chosen from the data: {reason}.")
    return attrs.evolve(selection, filter_reason=reason, checks=(*selection.checks, found))


def describe(baseline: BaselineFilter) -> str:
    """Return a filter's name and settings."""
    settings = model_table(baseline)
    name = settings.pop("name")
    listed = ", ".join(f"{key} = {str(value).lower()}" for key, value in settings.items())
    return f"{name} ({listed})"


def _try_filter(
    plain: Selection,
    usual: Selection,
    baseline: BaselineFilter,
    executor: Executor,
    grid: Grid | None,
) -> tuple[Selection, Outcome]:
    """Return the run with a filter, and how that does on a sample."""
    try:
        if baseline == usual.spec.baseline:
            selection = usual
        elif baseline.uses_trend:
            selection = with_cavity_shapes(with_filter(plain, baseline, grid), executor)
            if TREND not in selection.run.log:
                return usual, Outcome()
        else:
            selection = with_filter(usual, baseline, grid)
        return selection, _evaluate(selection, Executor(workers=executor.workers))
    except (InputError, SpecError):  # this filter does not fit these spectra
        return usual, Outcome()


def _sample(selection: Selection) -> tuple[Selection, Array]:
    """Return the selection with only a sample of its spectra, for the paper's search.

    The blocks are moved together, so that a wide scan costs no more than a narrow one. The array
    holds the places of the spectra's bands in the sample's grid, and in the scan's.
    """
    rows, layout = selection.rows, selection.layout
    count = int(np.clip(_BINS // layout.width, 1, _SPECTRA))
    rows = rows[np.argsort(layout.position[rows], kind="stable")]
    blocks = np.array_split(rows, min(_BLOCKS, count))
    size = count // len(blocks)
    rows = np.concatenate([block[max(len(block) - size, 0) // 2 :][:size] for block in blocks])
    reasons, position = np.full(len(selection.run), "not sampled", object), layout.position.copy()
    steps = np.minimum(np.diff(position[rows], prepend=position[rows[0]]), layout.width)
    reasons[rows], position[rows] = "", np.cumsum(steps)
    grid = attrs.evolve(
        layout.grid,
        start=layout.grid.start + layout.position[rows[0]] * layout.grid.bin_width,
        size=int(steps.sum()) + layout.band,
    )
    sample = attrs.evolve(
        selection,
        spec=attrs.evolve(selection.spec, search=Search()),
        reasons=tuple(reasons),
        layout=attrs.evolve(layout, grid=grid, position=position),
        wide_filter=None,
    )
    return sample, np.array([position[rows], layout.position[rows] - layout.position[rows[0]]])


def _evaluate(selection: Selection, executor: Executor) -> Outcome:
    """Measure a filter's residuals, after masking the lines that could have raised them."""
    sample, (packed, true) = _sample(selection)
    grid = sample.layout.grid
    grand = first = _search_sample(sample, executor)
    for masked in range(_MOST_LINES):
        failing = not masked and not _outcome(grand).white
        if grand.excess.max() < (FAINT if failing else CERTAIN):
            break
        line, width = grand.frequency[grand.excess.argmax()], grand.window.length * grand.step
        block = max(int((packed < (line + width - grid.start) / grid.bin_width).sum()), 1)
        line += (true - packed)[block - 1] * grid.bin_width
        mask = Mask(start=line - _BELOW * width, stop=line + _ABOVE * width)
        sample = attrs.evolve(sample, masks=(*sample.masks, mask))
        grand = _search_sample(sample, executor)
    # A mask may hide a significant deficit. No line can cause one, so it counts against the filter.
    judged = first if first.noise and first.noise.troughs.size else grand
    rate, left = (float(each.snr @ each.snr) * each.widening**2 for each in (first, grand))
    outcome, peak = _outcome(judged), float(first.excess.max())
    filled = outcome.white and peak > CERTAIN and left < _LEAST_JUDGED * rate
    return attrs.evolve(outcome, rate=rate, peak=peak, filled=filled)


def with_each_filter(
    offered: Iterator[Selection], make: Callable[[Selection], Passes]
) -> Iterator[Passes]:
    """Yield the passes with each filter. One that fits no spectrum is an error only if all do."""
    errors, worked = [], False
    for selection in offered:
        try:
            passes = make(selection)
        except AllCutError as error:
            errors.append(error)
        else:
            worked = True
            yield passes
    if not worked:
        raise errors[0]


def first_that_fits(attempts: Iterator[Passes]) -> Passes:
    """Return the first filter's passes that leave the whole run white, or the most sensitive."""
    failed: list[tuple[float, Passes]] = []
    for passes in islice(attempts, _MOST_FILTERS):
        if (outcome := judge_run(passes)).white:
            break
        failed.append((outcome.rate - TINY * outcome.sigma, passes))
    else:
        passes = max(failed, key=lambda attempt: attempt[0])[1]
    names = [describe(other.selection.spec.baseline) for _, other in failed if other is not passes]
    if not names:
        return passes
    text, selection = (
        f"On the whole run, {' and '.join(names)} failed the noise checks",
        passes.selection,
    )
    selection = attrs.evolve(
        selection,
        filter_reason=f"{selection.filter_reason}. {text}",
        checks=(*selection.checks, note("filter-choice", f"{text}.", len(names))),
    )
    return attrs.evolve(passes, selection=selection)


def judge_run(passes: Passes) -> Outcome:
    """Return how a filter did on the whole run. One that the spec states is not judged."""
    if not passes.selection.filter_reason:
        return Outcome(errors=0)
    try:
        spec = attrs.evolve(passes.selection.spec, search=Search())
        grand = grand_spectrum(passes.combination.combined, spec)
    except InputError:
        return Outcome()
    noise = grand.noise or MeasuredNoise()
    # What the selection distrusts is no fault of the filter's.
    distrusted = bool(at_level([*noise.checks, *passes.combination.checks], "untrusted"))
    # The rate counts only what is excluded.
    snr = np.delete(grand.snr, noise.troughs) * (not distrusted)
    white = _outcome(grand).white and not distrusted
    return Outcome(float(snr @ snr), noise.structure, 0 if white else np.inf)


def _outcome(grand: Grand) -> Outcome:
    """Return the largest σ: overall, near the cavity or in a stretch of the scan."""
    noise = grand.noise or MeasuredNoise()
    if noise.stretches.size:
        return Outcome(sigma=max(noise.stretches[2].max(), noise.structure))
    if noise.troughs.size:
        return Outcome(sigma=-float(grand.excess.min()) * grand.widening)
    if noise.structure == 1 and max(noise.spread.value, noise.near.value) < _CLEARLY_HIGH:
        return Outcome(sigma=1, errors=0)
    high = [sigma for sigma in (noise.spread, noise.near) if sigma.above(1, errors=0)]
    errors = max([(sigma.value - 1) / sigma.error for sigma in high], default=0)
    return Outcome(sigma=max([sigma.value for sigma in high], default=1), errors=errors)


def _search_sample(sample: Selection, executor: Executor) -> Grand:
    return grand_spectrum(combine(sample, survey(sample, executor), executor).combined, sample.spec)
