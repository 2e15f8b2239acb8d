"""The first pass: the spectra's averages in IF, their spurs and their shared baselines.

This is section IV B of the paper. It assumes that what stays fixed in IF is not an axion, which
fails where the LO hardly moves. So a spur is cut only if it shows at more than one LO setting.
"""

import astropy.units as u
import attrs
import numpy as np
from scipy import fft

from haloscope.basics.arrays import Array
from haloscope.basics.checks import Check, messages, note, untrusted
from haloscope.basics.errors import InputError
from haloscope.basics.numerics.intervals import intervals
from haloscope.basics.numerics.outlier_bound import block_size, ceiling, in_blocks
from haloscope.basics.parallel.executor import Executor
from haloscope.data.folding import Sidebands
from haloscope.data.run import Spectra, take_windows
from haloscope.framework.receiver.cavity_shape import TREND
from haloscope.framework.shared_baselines import (
    CAVITY,
    SharedBaseline,
    SharedShape,
    WholeRun,
    absorbed_by,
    divided,
    fit_shared,
    shared_models,
)
from haloscope.pipeline.spectra.if_survey.spurs import find_spurs, persistent_spurs
from haloscope.pipeline.spectra.precision import outlier_threshold, relative
from haloscope.pipeline.spectra.selection import Selection
from haloscope.pipeline.spectra.shared.drift import Drift

# LO settings are dealt in turn into this many sets, so that neighbours fall in different ones.
_SETS = 3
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
# The averages by time hold at most this many bins in all, which bounds their memory.
_BINS_BY_TIME = 2**22


@attrs.frozen(kw_only=True, eq=False)
class Survey:
    """What the spectra have in common in IF. Arrays span a spectrum, with RF rising.

    Attributes
    ----------
    mean
        The mean spectrum; NaN outside the bins surveyed.
    average
        The product of the shared baselines that are fixed in IF; all ones if there are none.
    flagged
        The IF bins cut from every spectrum.
    dwell
        The largest fraction of the exposure taken at one LO setting.
    absorbed, absorbed_noise
        Kernels of the signal, and of the noise covariance, that the shared baselines take.
    drift
        The components by which the receiver's shape changes with time, if it does.
    shapes
        Any plugin's shapes that differ between spectra. They are not stored.
    checks
        What was left out, and why.
    """

    mean: Array
    average: Array
    flagged: Array
    dwell: float
    absorbed: Array = attrs.field(factory=lambda: np.zeros(1))
    absorbed_noise: Array = attrs.field(factory=lambda: np.zeros(1))
    checks: tuple[Check, ...] = ()
    drift: Drift | None = None
    shapes: tuple[SharedShape, ...] = ()

    def for_other_data(self) -> "Survey":
        """Return the survey for use on other spectra, from which its averages took nothing."""
        own = self.drift.absorbed if self.drift else np.zeros(1)
        return attrs.evolve(self, absorbed=own, absorbed_noise=own, checks=(), shapes=())

    def divide(self, spectra: Spectra, first: Array) -> Spectra:
        """Return spectra, which begin at their bins `first`, divided by the shared baselines."""
        power = relative(spectra)
        power *= (1 / take_windows(self.average, first, power.shape[1])).astype(power.dtype)
        shapes = (*self.shapes, SharedShape(varying=self.drift)) if self.drift else self.shapes
        return divided(attrs.evolve(spectra, power=power), shapes, first)


@attrs.frozen(eq=False)
class _SurveyPlan:
    selection: Selection
    first: int
    count: int
    half_width: int
    degree: int
    bucket: Array
    period: Array

    @property
    def surveyed(self) -> slice:
        return slice(self.first, self.first + self.count)

    @property
    def block(self) -> int:
        return block_size(self.half_width, self.count)

    @property
    def buckets(self) -> int:
        return int(self.bucket.max() // _SETS + 1) * _SETS

    def padded(self, values: Array, outside: float) -> Array:
        """Return values of the bins surveyed, padded to a whole spectrum."""
        after = self.selection.run.bins - self.first - self.count
        return np.pad(values, (self.first, after), constant_values=outside)


def survey(selection: Selection, executor: Executor | None = None) -> Survey:
    """Average the spectra in IF, flag interference and fit the shared baselines.

    Parameters
    ----------
    selection
        The calibrated run, from `select`.
    executor
        How to divide the work; by default, among this machine's cores.
    """
    run, rows, settings = selection.run, selection.rows, selection.spec.interference
    half_width, executor = settings.smoothing[0], executor or Executor()
    models = [model for model in shared_models(selection.spec) if model.stage > CAVITY]
    tuning = (run.lowest_frequency / run.bin_width).to_value(u.one)[rows]
    tuning = np.rint(tuning - tuning.min()).astype(int)
    reach = max(selection.window.rebin * selection.window.length, half_width // _FINEST)
    exposure = run.log["integration_time"].to_value(u.s)[rows]
    exposure = exposure / exposure.sum()

    periods = max((model.time_groups for model in models), default=0)
    plan = _plan_survey(selection, _assign_lo_sets(tuning, 2 * reach), periods)
    (sums, weights), (by_time, time_weights) = _sum_run(plan, executor)
    found, flagged, notes = _flag_spurs(plan, sums, weights)
    known = time_weights > 0
    # An average would follow the axions that a narrow cavity lets in. A trend has allowed for that,
    # and needs the average to take out whatever it has mistaken of the gain.
    bridged = selection.readout.narrow and TREND not in run.log
    whole = attrs.evolve(
        selection.whole_run(executor),
        surveyed=plan.surveyed,
        mean=sums.sum(axis=(0, 1)) / weights.sum(),
        spurs=found | _on_cavity(plan) if bridged else found,
        by_time=by_time[known] / time_weights[known, None],
        by_time_sigma=time_weights[known] ** -0.5,
        dwell=_largest_dwell(tuning, exposure, reach),
        overlap=_overlap(tuning, exposure, selection.layout.band // 2),
    )
    average, shapes = _fit_in_turn(models, whole)
    absorbed, absorbed_noise = absorbed_by(list(shapes.values()))
    notes += [note(name, text) for name, shape in shapes.items() for text in shape.notes]
    return Survey(
        mean=plan.padded(whole.mean, np.nan),
        average=plan.padded(average, 1.0),
        flagged=plan.padded(flagged, False),
        dwell=whole.dwell,
        absorbed=absorbed,
        absorbed_noise=absorbed_noise,
        checks=tuple(notes),
        drift=next((s.varying for s in shapes.values() if isinstance(s.varying, Drift)), None),
        shapes=tuple(s for s in shapes.values() if s.varying and not isinstance(s.varying, Drift)),
    )


def _fit_in_turn(
    models: list[SharedBaseline], whole: WholeRun
) -> tuple[Array, dict[str, SharedShape]]:
    """Fit each model to what the earlier ones left. Return their fixed level, and their shapes."""
    level, shapes = np.ones(len(whole.mean)), {}
    for model in models:
        by_time = whole.by_time / level if whole.by_time.size else whole.by_time
        if shape := fit_shared(
            model, attrs.evolve(whole, mean=whole.mean / level, by_time=by_time)
        ):
            level = level if shape.level is None else level * shape.level
            shapes[model.name] = shape
    return level, shapes


def _plan_survey(selection: Selection, sets: Array, periods: int) -> _SurveyPlan:
    """Choose the bins to survey, and put each spectrum in a bucket by its time and its LO."""
    run, rows, layout, spec = selection.run, selection.rows, selection.layout, selection.spec
    first, count = int(layout.first[rows[0]]), layout.width
    if np.ptp(layout.first[rows]):
        first, count = spec.band.trim, run.bins - 2 * spec.band.trim
    groups, bucket = min(spec.interference.groups, len(rows)), np.zeros(len(run), int)
    bucket[rows] = np.arange(len(rows)) * groups // len(rows) * _SETS + sets
    times = run.log["time"].value[rows] if "time" in run.log else rows
    in_time = rows[np.argsort(times, kind="stable")] if np.isfinite(times).all() else rows
    periods, period = min(periods, len(rows), _BINS_BY_TIME // count), np.full(len(run), -1)
    if periods:
        period[in_time] = np.arange(len(rows)) * periods // len(rows)
    return _SurveyPlan(selection, first, count, *spec.interference.smoothing, bucket, period)


def _sum_run(plan: _SurveyPlan, executor: Executor) -> list[tuple[Array, Array]]:
    """Return the spectra's weighted sums and their weights: by group and set, and by period."""
    buckets = plan.buckets
    weights = np.zeros(buckets + plan.period.max() + 1)
    sums = np.zeros((len(weights), plan.count))
    batches = plan.selection.batches(executor.batch_size)
    for where, part, part_weights in executor.map("Surveying", _sum_batch, plan, batches):
        sums[where] += part
        weights[where] += part_weights
    if not weights.any():
        raise InputError(
            f"{plan.selection.run.origin.name}: in every spectrum, most bins are masked or are "
            "not finite and positive; check that the power is in a linear unit. "
            f"{' '.join(messages(plan.selection.checks, 'warning')[:1])}".strip()
        )
    by_set = sums[:buckets].reshape(-1, _SETS, plan.count), weights[:buckets].reshape(-1, _SETS)
    return [by_set, (sums[buckets:], weights[buckets:])]


def _flag_spurs(plan: _SurveyPlan, sums: Array, weights: Array) -> tuple[Array, Array, list[Check]]:
    """Return the spurs, those of them that are to be cut, and why others are not."""
    settings, smoothing = plan.selection.spec.interference, (plan.half_width, plan.degree)
    sidebands = Sidebands.of(plan.selection.run.log)
    side = sidebands.one_side(plan.selection.run, plan.surveyed)
    found, sums = np.zeros(plan.count, bool), sums[..., side]
    if settings.flag_bins or settings.average_baseline:
        found = find_spurs(sums.sum(axis=1), weights.sum(axis=1), settings, *smoothing)
        found = sidebands.to_rf(found, plan.count)
    if not settings.flag_bins:
        return found, np.zeros_like(found), []
    by_set, correlation = weights.sum(axis=0), plan.selection.readout.correlation
    flagged = persistent_spurs(found[side], sums.sum(axis=0), by_set, correlation, *smoothing)
    found_away = found & ~_on_cavity(plan)
    flagged = sidebands.to_rf(flagged, plan.count) & found_away
    if np.count_nonzero(by_set) == 1:
        message = (
            "The LO hardly moves, so the cut on IF bins would erase an axion and is left out; "
            "interference appears as candidates."
        )
        return found, flagged, [note("fixed-lo", message)]
    lone = len(intervals(found_away & ~flagged))
    message = f"{lone} spurs appear at only one LO setting, as an axion would, and are not cut."
    return found, flagged, [note("lone-spurs", message, lone)] * bool(lone)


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


def _sum_batch(plan: _SurveyPlan, rows: Array) -> tuple[Array, Array, Array]:
    """Return the buckets and periods that a batch adds to, and its sums and weights in each."""
    selection = plan.selection
    spectra = selection.without_dip(selection.run.read(rows, plan.first, plan.count), plan.first)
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

    places = np.array([plan.bucket[rows], plan.buckets + plan.period[rows]])
    places = places[:1] if plan.period.max() < 0 else places
    where = np.unique(places)
    weights = ((places == where[:, None, None]).any(axis=1) * weight).astype(power.dtype)
    return where, weights @ power, weights.sum(axis=1, dtype=float)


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


def flagged_resonance(selection: Selection, flagged: Array) -> list[Check]:
    """Distrust a scan in which the cavity itself was flagged as a spur."""
    run, rows = selection.run, selection.rows
    if "cavity_frequency" not in run.log:
        return []
    centre = ((run.log["cavity_frequency"] - run.lowest_frequency) / run.bin_width).value[rows]
    core = centre[:, None] + np.linspace(-0.5, 0.5, 9) * selection.widths.cavity
    fraction = flagged[np.clip(np.rint(core), 0, len(flagged) - 1).astype(int)].mean()
    message = (
        "Most of the cavity's resonance was flagged as a spur, and the signal left in its wings "
        'cannot be predicted. Try baseline.name = "cavity", or step the LO against the cavity.'
    )
    found = untrusted("flagged-resonance", message, fraction, _MOST_FLAGGED)
    return [found] if fraction > _MOST_FLAGGED else []
