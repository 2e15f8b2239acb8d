"""Baseline removal and the cut on outliers (section V of the paper)."""

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.intervals import intervals, rows_with_intervals
from haloscope.basics.numerics.outlier_bound import block_size, ceiling, in_blocks
from haloscope.data.folding import without_gap
from haloscope.data.run import Spectra, take_windows
from haloscope.framework.evaluation import estimate
from haloscope.framework.models import Baseline, BaselineFilter, Projection
from haloscope.framework.receiver.broadband import band_levels
from haloscope.framework.receiver.cavity_shape import TREND
from haloscope.framework.spec import Spec
from haloscope.pipeline.spectra.if_survey.first_pass import Survey
from haloscope.pipeline.spectra.monitors.duplicates import content_hashes, mirror_hashes
from haloscope.pipeline.spectra.precision import outlier_threshold
from haloscope.pipeline.spectra.selection import Selection

# If a spectrum's σ is more than this many times the radiometer equation's, the outlier cut is
# scaled to the measured σ. Otherwise it would remove most of the spectrum's bins.
_ALLOWED_SIGMA = 1.4
# A bin this far past the threshold, in σ, is an outlier whatever the exact baseline.
_MARGIN = 0.1
# Each round masks outliers down to this fraction of the largest, so the rounds span a factor 10⁹.
_STEP_DOWN, _ROUNDS = 6, 12


@attrs.frozen(kw_only=True, eq=False)
class Processed:
    """A batch with its baselines removed. Arrays span the analysis band and its buffers.

    Attributes
    ----------
    spectra
        The normalised spectra. Their `bad` marks what the filter ignored.
    baseline
        The filter's estimate and response.
    excess
        δ^p/σ^p, which is unit normal on noise; zero where `unused`.
    unused
        The bins that are left out of the combined spectrum.
    outliers, outlier_excess
        The row and bin of each positive outlier, and its δ^p/σ^p.
    dead
        How many bins of each spectrum were not finite and positive.
    roughness
        Each spectrum's noise from neighbouring bins, over that predicted. Lines hardly move it.
    absolute_level
        Each spectrum's typical raw power.
    marks, mirror_marks
        A hash of each spectrum's raw power, and one that its mirror image has too.
    """

    spectra: Spectra
    baseline: Baseline
    excess: Array
    unused: Array
    outliers: tuple[Array, Array]
    outlier_excess: Array
    dead: Array
    marks: Array = attrs.field(factory=lambda: np.zeros(0))
    mirror_marks: Array = attrs.field(factory=lambda: np.zeros(0))
    absolute_level: Array = attrs.field(factory=lambda: np.zeros(0))
    roughness: Array = attrs.field(factory=lambda: np.zeros(0))


def normalise(selection: Selection, survey: Survey, rows: Array) -> tuple[Spectra, Spectra, Array]:
    """Return spectra divided by the shared baselines and masked, their dead bins and hashes."""
    layout = selection.layout
    first = layout.first[rows]
    raw = selection.run.read(rows, first, layout.width)
    spectra = selection.without_dip(raw, first)
    dead = np.count_nonzero(spectra.bad, axis=1) if spectra.bad.any() else np.zeros(len(rows), int)
    bad = spectra.bad | take_windows(survey.flagged, first, layout.width)
    if (masked := selection.masked(rows, spectra.start, layout.width)) is not None:
        bad |= masked
    return survey.divide(attrs.evolve(spectra, bad=bad), first), raw, dead


def remove_baselines(selection: Selection, survey: Survey, rows: Array) -> Processed:
    """Return the processed spectra of the run's `rows`.

    Parameters
    ----------
    selection
        The calibrated run, from `select`.
    survey
        What its spectra have in common, from `survey`.
    rows
        The spectra's numbers, from 0.
    """
    spectra, raw, dead = normalise(selection, survey, rows)
    hashes, absolute_level = content_hashes(raw), band_levels(raw)
    either_way = mirror_hashes(raw, selection.run, selection.layout.first[rows])
    del raw
    spec = selection.spec
    unused = guarded_bins(spectra.bad, spec.baseline.buffer)
    unused = without_gap(unused, spectra, spec.baseline.buffer, fill=True)
    roughness = spectra.scatter / spectra.sigma
    scale = np.maximum(roughness / _ALLOWED_SIGMA, 1)
    threshold = (outlier_threshold(spectra, spec) * scale).astype(spectra.power.dtype)

    bad, baseline, excess = _fit_without_outliers(spectra, threshold, spec)
    level = baseline.level
    unused = unused | ~(level > 0) if not level.min() > 0 else unused.copy()
    np.copyto(excess, 0, where=unused)
    row, column = np.divmod(np.flatnonzero(bad != spectra.bad), bad.shape[1])
    value = excess[row, column]
    cut, high = np.abs(value) > threshold[row], value > threshold[row]
    unused[row[cut], column[cut]], excess[row[cut], column[cut]] = True, 0
    return Processed(
        spectra=attrs.evolve(spectra, bad=bad),
        baseline=baseline,
        excess=excess,
        unused=unused,
        outliers=(row[high], column[high]),
        outlier_excess=value[high],
        dead=dead,
        marks=hashes,
        mirror_marks=either_way,
        absolute_level=absolute_level,
        roughness=roughness,
    )


def _fit_without_outliers(
    spectra: Spectra, threshold: Array, spec: Spec
) -> tuple[Array, Baseline, Array]:
    """Return the bins that the filter ignored, its estimate, and the excess over that.

    Outliers are masked and the baseline found again, the largest first: a strong line bends the
    baseline enough to push its neighbours past the threshold.
    """
    bad = _obvious_outliers(spectra, (threshold + _MARGIN) * spectra.sigma, spec) | spectra.bad
    found = estimate(spec.baseline, attrs.evolve(spectra, bad=bad))
    level, response = _writable(found.level, spectra), found.response
    excess = standardise(spectra, level)
    active = np.arange(len(threshold))
    for _ in range(_ROUNDS):
        some_rows = slice(None) if len(active) == len(threshold) else active
        row, column = _beyond_threshold(excess[some_rows], bad[some_rows], threshold[active])
        row = active[row]
        size = np.abs(excess[row, column])
        if not row.size:
            break
        largest = np.zeros(len(threshold))
        np.maximum.at(largest, row, size)
        strong = size > largest[row] / _STEP_DOWN
        bad[row[strong], column[strong]] = True
        active = np.unique(row)
        some = attrs.evolve(spectra.take(active), bad=bad[active])
        found = estimate(spec.baseline, some)
        level[active] = found.level
        if isinstance(response, Projection) and isinstance(found.response, Projection):
            response = attrs.evolve(response, jacobian=np.array(response.jacobian))
            response.jacobian[active] = found.response.jacobian
        excess[active] = standardise(some, level[active])
    return bad, Baseline(level, response), excess


def filter_again(processed: Processed, baseline: BaselineFilter) -> Processed:
    """Return a processed batch with another filter's baselines, and the same bins left out."""
    found = estimate(baseline, processed.spectra)
    level = _writable(found.level, processed.spectra)
    excess = standardise(processed.spectra, level)
    outlier_excess = np.nan_to_num(excess[processed.outliers])
    unused = processed.unused | ~(level > 0)
    np.copyto(excess, 0, where=unused)
    return attrs.evolve(
        processed,
        baseline=Baseline(level, found.response),
        excess=excess,
        unused=unused,
        outlier_excess=outlier_excess,
    )


def _beyond_threshold(excess: Array, bad: Array, threshold: Array) -> tuple[Array, Array]:
    """Return the row and bin of each good value past its row's threshold, on either side."""
    over = excess > threshold[:, None]
    over |= excess < -threshold[:, None]
    return np.divmod(np.flatnonzero(np.greater(over, bad, out=over)), excess.shape[1])


def _obvious_outliers(spectra: Spectra, margin: Array, spec: Spec) -> Array:
    """Return the bins that are clear outliers before filtering, which saves most refits."""
    bins = spectra.power.shape[1]
    if not spec.baseline.buffer and "loaded_q" in spectra.log and TREND not in spectra.log:
        # A fit can follow the bump of a narrow cavity, which would look like outliers here.
        return np.zeros(spectra.bad.shape, bool)
    block = block_size(spec.interference.half_width or bins, bins)
    blocks, over = in_blocks(spectra.power, block), np.zeros(spectra.bad.shape, bool)
    np.greater(blocks, ceiling(blocks, margin)[..., None], out=in_blocks(over, block))
    return over


def standardise(spectra: Spectra, level: Array) -> Array:
    """Return (power/baseline − 1)/σ.

    A strong line can drag the baseline beside it to zero. The divisor is held at half the least
    power, so that the line stays the largest excess.
    """
    excess: Array = spectra.power - level
    # A spectrum's first bin is an upper bound on its minimum, and is quicker to read.
    if not (level.min(axis=1) > spectra.power[:, 0] / 2).all():
        level = np.maximum(level, spectra.power.min(axis=1, keepdims=True) / 2)
    excess /= level
    excess *= (1 / spectra.sigma).astype(excess.dtype)[:, None]
    return excess


def _writable(level: Array, spectra: Spectra) -> Array:
    owned = level.flags.writeable and not np.may_share_memory(level, spectra.power)
    return level.astype(spectra.power.dtype, copy=not owned)


def guarded_bins(bad: Array, buffer: int) -> Array:
    """Return `bad` with a guard beside each wide gap, as wide as the gap or half the buffer.

    There a local filter depends more on the bins that remain, and removes more of a line than its
    response states.
    """
    gap = max(buffer // 7, 8)
    wide = rows_with_intervals(bad, gap) if buffer else np.zeros(0, int)
    if not wide.size:
        return bad
    guarded = bad.copy()
    for row in wide:
        for start, stop in intervals(bad[row], gap):
            guard = min(stop - start, buffer // 2)
            guarded[row, max(start - guard, 0) : stop + guard] = True
    return guarded
