"""The first pass: IF interference and the average baseline (section IV B of the paper).

Both assume that what stays fixed in IF is not an axion, which fails where the LO hardly moves. So
a spur is cut only if it shows at more than one LO setting, and the average baseline is used
only if no setting has much of the exposure; the signal that it then takes is accounted for.
"""

import astropy.units as u
import attrs
import numpy as np
from scipy import fft

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.numerics import kernels, savgol
from haloscope.basics.numerics.intervals import intervals
from haloscope.basics.numerics.outlier_bound import block_size, ceiling, in_blocks
from haloscope.basics.parallel.executor import Executor
from haloscope.pipeline.spectra.if_survey.spurs import find_spurs, persistent_spurs
from haloscope.pipeline.spectra.precision import outlier_threshold, relative
from haloscope.pipeline.spectra.selection import Selection

# LO settings are dealt in turn into this many sets, so that neighbours fall in different ones.
_SETS = 3
# The smoothing needs this many bins of half-width for each degree, or it follows the noise.
_BINS_A_DEGREE = 3
# LO settings count as one if they lie within a line's width, or within this fraction of the
# smoothing's half-width: the finest structure that it follows.
_FINEST = 4
# A spectrum with more than this fraction of its bins masked is left out of the average, because
# most of its values would be interpolated.
_MOST_BAD = 0.5
# The fraction of the cavity's half-power band that may be flagged as spurs.
_MOST_FLAGGED = 0.8
# This many linewidths from the cavity, its dip is under a thirtieth of its depth.
_CAVITY_REACH = 3


@attrs.frozen(kw_only=True, eq=False)
class Survey:
    """What the spectra have in common in IF. Arrays span a spectrum, with RF rising.

    Attributes
    ----------
    mean
        The mean spectrum; NaN outside the bins surveyed.
    average
        The average baseline that spectra are divided by; all ones if it is left out.
    flagged
        The IF bins cut from every spectrum.
    dwell
        The largest fraction of the exposure taken at one LO setting.
    absorbed, absorbed_noise
        Kernels of the signal, and of the noise covariance, that `average` takes from a spectrum.
    notes
        What was left out, and why.
    """

    mean: Array
    average: Array
    flagged: Array
    dwell: float
    absorbed: Array = attrs.field(factory=lambda: np.zeros(1))
    absorbed_noise: Array = attrs.field(factory=lambda: np.zeros(1))
    notes: tuple[str, ...] = ()

    def for_other_data(self) -> "Survey":
        """Return the survey for use on other spectra, from which it has absorbed nothing."""
        return Survey(mean=self.mean, average=self.average, flagged=self.flagged, dwell=self.dwell)


@attrs.frozen(eq=False)
class _SurveyPlan:
    selection: Selection
    first: int
    count: int
    half_width: int
    degree: int
    bucket: Array

    @property
    def block(self) -> int:
        return block_size(self.half_width, self.count)

    def padded(self, values: Array, outside: float) -> Array:
        """Return values of the bins surveyed, padded to a whole spectrum."""
        after = self.selection.run.bins - self.first - self.count
        return np.pad(values, (self.first, after), constant_values=outside)


def survey(selection: Selection, executor: Executor | None = None) -> Survey:
    """Average the spectra in IF, flag interference and find the average baseline.

    Parameters
    ----------
    selection
        The calibrated run, from `select`.
    executor
        How to divide the work; by default, among this machine's cores.
    """
    run, rows, settings = selection.run, selection.rows, selection.spec.interference
    half_width = settings.half_width or selection.layout.buffer
    tuning = (run.lowest_frequency / run.bin_width).to_value(u.one)[rows]
    tuning = np.rint(tuning - tuning.min()).astype(int)
    reach = max(selection.window.rebin * selection.window.length, half_width // _FINEST)
    exposure = run.log["integration_time"].to_value(u.s)[rows]
    exposure = exposure / exposure.sum()

    plan = _plan_survey(selection, half_width, _assign_lo_sets(tuning, 2 * reach))
    sums, weights = _sum_run(plan, executor or Executor())
    mean = sums.sum(axis=(0, 1)) / weights.sum()
    found, flagged, notes = _flag_spurs(plan, sums, weights)
    result = Survey(
        mean=plan.padded(mean, np.nan),
        average=np.ones(run.bins),
        flagged=plan.padded(flagged, False),
        dwell=_largest_dwell(tuning, exposure, reach),
        notes=notes,
    )
    if not settings.average_baseline:
        return result
    if selection.readout.narrow:
        # There the average would follow the axions that a narrow cavity lets in.
        found = found | _on_cavity(plan)
    average = savgol.smooth(mean[None], found[None], half_width, plan.degree)[0]
    overlap = _overlap(tuning, exposure, selection.layout.band // 2)
    return _with_average(result, plan, average, overlap)


def _plan_survey(selection: Selection, half_width: int, sets: Array) -> _SurveyPlan:
    """Choose the bins to survey, and put each spectrum in a bucket by its time and its LO."""
    run, rows, layout, spec = selection.run, selection.rows, selection.layout, selection.spec
    first, count = int(layout.first[rows[0]]), layout.width
    if np.ptp(layout.first[rows]):
        first, count = spec.band.trim, run.bins - 2 * spec.band.trim
    groups, bucket = min(spec.interference.groups, len(rows)), np.zeros(len(run), int)
    bucket[rows] = np.arange(len(rows)) * groups // len(rows) * _SETS + sets
    degree = min(spec.interference.degree, half_width // _BINS_A_DEGREE)
    return _SurveyPlan(selection, first, count, half_width, degree, bucket)


def _sum_run(plan: _SurveyPlan, executor: Executor) -> tuple[Array, Array]:
    """Return the weighted sums of the spectra, and their weights, by group and set."""
    groups = plan.bucket.max() // _SETS + 1
    sums, weights = np.zeros((groups, _SETS, plan.count)), np.zeros((groups, _SETS))
    batches = plan.selection.batches(executor.batch_size)
    for batch_sums, batch_weights in executor.map("Surveying", _sum_batch, plan, batches):
        sums += batch_sums.reshape(sums.shape)
        weights += batch_weights.reshape(weights.shape)
    if not weights.any():
        raise InputError(
            f"{plan.selection.run.origin.name}: in every spectrum, most bins are masked or are "
            "not finite and positive; check that the power is in a linear unit"
        )
    return sums, weights


def _flag_spurs(
    plan: _SurveyPlan, sums: Array, weights: Array
) -> tuple[Array, Array, tuple[str, ...]]:
    """Return the spurs, those of them that are to be cut, and why others are not."""
    settings, smoothing = plan.selection.spec.interference, (plan.half_width, plan.degree)
    found = none = np.zeros(plan.count, bool)
    if settings.flag_bins or settings.average_baseline:
        found = find_spurs(sums.sum(axis=1), weights.sum(axis=1), settings, *smoothing)
    if not settings.flag_bins:
        return found, none, ()
    by_set, correlation = weights.sum(axis=0), plan.selection.readout.correlation
    flagged = persistent_spurs(found, sums.sum(axis=0), by_set, correlation, *smoothing)
    found_away = found & ~_on_cavity(plan)
    flagged &= found_away
    if np.count_nonzero(by_set) == 1:
        note = (
            "The LO hardly moves, so the cut on IF bins would erase an axion and is left out; "
            "interference appears as candidates."
        )
    elif lone := len(intervals(found_away & ~flagged)):
        note = f"{lone} spurs appear at only one LO setting, as an axion would, and are not cut."
    else:
        return found, flagged, ()
    return found, flagged, (note,)


def _on_cavity(plan: _SurveyPlan) -> Array:
    """Return the IF bins on which a narrow cavity stays. A feature there is the cavity's own."""
    selection, bins = plan.selection, plan.first + np.arange(plan.count)
    run, width = selection.run, selection.widths.cavity
    if not width < plan.half_width:
        return np.zeros(plan.count, bool)
    position = (run.log["cavity_frequency"] - run.lowest_frequency) / run.bin_width
    low, high = np.quantile(position.to_value(u.one)[selection.rows], [0.25, 0.75])
    reach = _CAVITY_REACH * width + selection.spec.interference.padding + 1
    return np.asarray((bins > low - reach) & (bins < high + reach) & (high - low < 2 * reach))


def _with_average(result: Survey, plan: _SurveyPlan, average: Array, overlap: Array) -> Survey:
    """Return the survey with its average baseline and what that absorbs, or why it has none."""
    if result.dwell > plan.selection.spec.interference.max_dwell:
        cause = (
            f"{result.dwell:.0%} of the exposure has one LO setting, so it would absorb an axion"
        )
    elif not (average > 0).all():
        cause = "it is not positive in every bin"
    else:
        smoothing = savgol.kernel(plan.half_width, plan.degree)
        absorbed = kernels.convolve(smoothing, overlap)
        return attrs.evolve(
            result,
            average=plan.padded(average, 1.0),
            absorbed=absorbed,
            absorbed_noise=kernels.add(2 * absorbed, -kernels.convolve(smoothing, absorbed)),
        )
    note = f"The average baseline is left out: {cause}."
    return attrs.evolve(result, notes=(*result.notes, note))


def _sum_batch(plan: _SurveyPlan, rows: Array) -> tuple[Array, Array]:
    """Return the weighted sums of a batch's spectra, and of their weights, for each bucket."""
    selection = plan.selection
    spectra = selection.without_dip(selection.run.read(rows, plan.first, plan.count))
    masked = selection.masked(rows, spectra.start, plan.count)
    bad = spectra.bad if masked is None else spectra.bad | masked
    power = relative(spectra)
    weight = spectra.sigma**-2
    for i in np.flatnonzero(bad.any(axis=1)):
        if bad[i].mean() > _MOST_BAD:
            weight[i] = 0
        else:
            _fill_bad_bins(power[i], bad[i], plan.block)

    # Cap what the outlier cut will remove, so that one strong axion cannot distort the average.
    blocks = in_blocks(power, plan.block)
    cap = ceiling(blocks, outlier_threshold(spectra, selection.spec) * spectra.sigma)
    capped = power[:, : cap.shape[1] * plan.block]
    np.minimum(capped, cap.repeat(plan.block, axis=1), out=capped)

    buckets = (plan.bucket.max() // _SETS + 1) * _SETS
    weights = np.zeros((buckets, len(rows)), power.dtype)
    weights[plan.bucket[rows], np.arange(len(rows))] = weight
    return weights @ power, weights.sum(axis=1, dtype=float)


def _fill_bad_bins(power: Array, bad: Array, block: int) -> None:
    """Fill the bad bins by interpolating between means of the good ones."""
    good = np.flatnonzero(~bad)
    block = min(block, len(good))
    blocks = good[: len(good) // block * block].reshape(-1, block)
    power[bad] = np.interp(np.flatnonzero(bad), blocks.mean(axis=1), power[blocks].mean(axis=1))


def _assign_lo_sets(tuning: Array, reach: int) -> Array:
    """Group LO settings that lie within `reach` bins, and deal the groups into sets."""
    sets = np.zeros(len(tuning), int)
    group, began = -1, -np.inf
    order = np.argsort(tuning, kind="stable")
    for i, setting in zip(order.tolist(), tuning[order].tolist(), strict=True):
        if setting - began > reach:
            group, began = group + 1, setting
        sets[i] = group % _SETS
    return sets


def _largest_dwell(tuning: Array, exposure: Array, reach: int) -> float:
    order = np.argsort(tuning)
    tuning, total = tuning[order], np.concatenate([[0], np.cumsum(exposure[order])])
    return float((total[np.searchsorted(tuning, tuning + reach, side="right")] - total[:-1]).max())


def _overlap(tuning: Array, exposure: Array, reach: int) -> Array:
    """Return the fraction of the average in which a spectrum's axion lies shifted by each lag.

    The taper represents the cavity, which passes less of the signal the further it is detuned.
    """
    order = np.argsort(tuning)
    positions = np.cumsum(np.minimum(np.diff(tuning[order], prepend=0), reach + 1))
    fractions = np.bincount(positions, exposure[order]).astype(np.float32)
    size = fft.next_fast_len(len(fractions) + reach + 1, real=True)
    pairs = fft.irfft(np.abs(fft.rfft(fractions, size)) ** 2, size)[np.arange(-reach, reach + 1)]
    return np.asarray(pairs * np.bartlett(2 * reach + 3)[1:-1])


def flagged_resonance(selection: Selection, flagged: Array) -> str:
    """Say so if the cavity itself was flagged as a spur; otherwise return nothing."""
    run, rows = selection.run, selection.rows
    if "cavity_frequency" not in run.log:
        return ""
    centre = ((run.log["cavity_frequency"] - run.lowest_frequency) / run.bin_width).value[rows]
    core = centre[:, None] + np.linspace(-0.5, 0.5, 9) * selection.widths.cavity
    if flagged[np.clip(np.rint(core), 0, len(flagged) - 1).astype(int)].mean() <= _MOST_FLAGGED:
        return ""
    return (
        "Most of the cavity's resonance was flagged as a spur, and the signal left in its wings "
        'cannot be predicted. Try baseline.name = "cavity", or step the LO against the cavity.'
    )
