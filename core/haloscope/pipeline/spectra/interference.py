"""The first pass: IF interference and the average baseline (section IV B of the paper).

Both assume that what stays put in IF is not an axion, which fails where the LO hardly moves. So
a feature is cut only if it shows at more than one LO setting, and the average baseline is used
only if no setting has much of the exposure; the signal that it then takes is accounted for.
"""

import astropy.units as u
import attrs
import numpy as np
from scipy import fft

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.executor import Executor
from haloscope.basics.numerics import kernels, savgol
from haloscope.basics.numerics.ceiling import block_size, ceiling, in_blocks
from haloscope.basics.numerics.robust import median_spread
from haloscope.basics.numerics.runs import runs, widen
from haloscope.framework.spec_tables import Interference
from haloscope.pipeline.spectra.precision import relative
from haloscope.pipeline.spectra.selection import Selection

# LO settings are dealt in turn into this many sets, so that neighbours fall in different ones.
_SETS = 3
# The significance that a feature must keep without the set in which it is strongest.
_SUPPORT = 2.5


@attrs.frozen(kw_only=True, eq=False)
class Survey:
    """What the spectra share in IF. Arrays span a spectrum, with RF rising.

    Attributes
    ----------
    mean
        The mean spectrum; NaN outside the bins surveyed.
    average
        The average baseline that spectra are divided by; all ones if it is left out.
    flagged
        The IF bins cut from every spectrum.
    dwell
        The largest share of the exposure taken at one LO setting.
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
class _Task:
    selection: Selection
    first: int
    count: int
    block: int
    bucket: Array


def survey(selection: Selection, executor: Executor | None = None) -> Survey:
    """Average the spectra in IF, flag interference and find the average baseline."""
    executor = executor or Executor()
    run, rows, layout = selection.run, selection.rows, selection.layout
    settings, trim = selection.spec.interference, selection.spec.band.trim
    half_width = settings.half_width or layout.buffer
    degree = min(settings.degree, half_width // 3)
    first, count = int(layout.first[rows[0]]), layout.width
    if np.ptp(layout.first[rows]):
        first, count = trim, run.bins - 2 * trim

    tuning = (run.lowest_frequency / run.bin_width).to_value(u.one)[rows]
    tuning = np.rint(tuning - tuning.min()).astype(int)
    reach = max(selection.window.rebin * selection.window.length, half_width // 4)
    groups = min(settings.groups, len(rows))
    bucket = np.zeros(len(run), int)
    bucket[rows] = np.arange(len(rows)) * groups // len(rows) * _SETS + _sets(tuning, 2 * reach)

    task = _Task(selection, first, count, block_size(half_width, count), bucket)
    sums, weights = np.zeros((groups, _SETS, count)), np.zeros((groups, _SETS))
    batches = selection.batches(executor.batch_size)
    for batch_sums, batch_weights in executor.map("Surveying", _add_batch, task, batches):
        sums += batch_sums.reshape(sums.shape)
        weights += batch_weights.reshape(weights.shape)
    if not weights.any():
        raise InputError(
            f"{run.origin.name}: in every spectrum, most bins are masked or are not finite and "
            "positive; check that the power is in a linear unit"
        )
    mean = sums.sum(axis=(0, 1)) / weights.sum()

    exposure = run.log["integration_time"].to_value(u.s)[rows]
    exposure = exposure / exposure.sum()
    dwell = _dwell(tuning, exposure, reach)
    found, flagged, notes = np.zeros(count, bool), np.zeros(count, bool), []
    if settings.flag_bins or settings.average_baseline:
        lists = [
            _flag(total / weight, weight**-0.5, settings, half_width, degree)
            for total, weight in zip(sums.sum(axis=1), weights.sum(axis=1), strict=True)
            if weight
        ]
        found = merge_lists(np.array(lists), 2 * settings.padding + 1)
    if settings.flag_bins:
        flagged = _at_several_settings(found, sums.sum(0), weights.sum(0), half_width, degree)
        if np.count_nonzero(weights.sum(0)) == 1:
            notes.append(
                "The LO hardly moves, so the cut on IF bins would erase an axion and is left out; "
                "interference appears as candidates."
            )
        elif (found != flagged).any():
            notes.append(
                f"{len(runs(found & ~flagged))} IF features show at only one LO setting, as an "
                "axion would, and are not cut."
            )

    def whole(values: Array, outside: float) -> Array:
        return np.pad(values, (first, run.bins - first - count), constant_values=outside)

    result = Survey(
        mean=whole(mean, np.nan),
        average=np.ones(run.bins),
        flagged=whole(flagged, False),
        dwell=dwell,
        notes=tuple(notes),
    )
    if not settings.average_baseline:
        return result
    average = savgol.smooth(mean[None], found[None], half_width, degree)[0]
    if dwell > settings.max_dwell or not (average > 0).all():
        cause = (
            f"{dwell:.0%} of the exposure has one LO setting, so it would absorb an axion"
            if dwell > settings.max_dwell
            else "it is not positive in every bin"
        )
        return attrs.evolve(result, notes=(*notes, f"The average baseline is left out: {cause}."))
    smoothing = savgol.kernel(half_width, degree)
    absorbed = kernels.convolve(smoothing, _overlap(tuning, exposure, layout.band // 2))
    return attrs.evolve(
        result,
        average=whole(average, 1.0),
        absorbed=absorbed,
        absorbed_noise=kernels.add(2 * absorbed, -kernels.convolve(smoothing, absorbed)),
    )


def merge_lists(lists: Array, smallest: int) -> Array:
    """Merge the groups' flagged bins: their union, less minimal features on one list only."""
    merged = np.asarray(lists.any(axis=0))
    for start, stop in runs(merged):
        if stop - start <= smallest and lists[:, start:stop].any(axis=1).sum() == 1 < len(lists):
            merged[start:stop] = False
    return merged


def _add_batch(task: _Task, rows: Array) -> tuple[Array, Array]:
    """Return the weighted sums of a batch's spectra, and of their weights, for each bucket."""
    selection = task.selection
    spectra = selection.run.read(rows, task.first, task.count)
    masked = selection.masked(rows, spectra.start, task.count)
    bad = spectra.bad if masked is None else spectra.bad | masked
    power = relative(spectra)
    weight = spectra.sigma**-2
    for i in np.flatnonzero(bad.any(axis=1)):
        if bad[i].mean() > 0.5:
            weight[i] = 0
        else:
            _bridge(power[i], bad[i], task.block)

    # Cap what the outlier cut will remove, so that one strong axion cannot mark the average.
    blocks = in_blocks(power, task.block)
    cap = ceiling(blocks, selection.spec.interference.outlier_threshold * spectra.sigma)
    capped = power[:, : cap.shape[1] * task.block]
    np.minimum(capped, cap.repeat(task.block, axis=1), out=capped)

    buckets = (task.bucket.max() // _SETS + 1) * _SETS
    share = np.zeros((buckets, len(rows)), power.dtype)
    share[task.bucket[rows], np.arange(len(rows))] = weight
    return share @ power, share.sum(axis=1, dtype=float)


def _bridge(power: Array, bad: Array, block: int) -> None:
    """Fill the bad bins by interpolating between means of the good ones."""
    good = np.flatnonzero(~bad)
    block = min(block, len(good))
    blocks = good[: len(good) // block * block].reshape(-1, block)
    power[bad] = np.interp(np.flatnonzero(bad), blocks.mean(axis=1), power[blocks].mean(axis=1))


def _flag(mean: Array, sigma: float, settings: Interference, half_width: int, degree: int) -> Array:
    """Flag bins and smooth again until nothing changes.

    The strongest features go first, because they bend the baseline past the threshold nearby.
    """
    flagged, bar = np.zeros(len(mean), bool), np.inf
    if len(mean) > 200:
        sigma = max(sigma, float(median_spread(np.diff(mean) / mean[1:])) / np.sqrt(2) / 1.1)
    for _ in range(15):
        level = savgol.smooth(mean[None], flagged[None], half_width, degree)[0]
        excess = np.nan_to_num(np.abs(mean - level) / (sigma * mean))
        bar = max(settings.threshold, min(bar, excess.max()) / 4)
        before, flagged = flagged, widen(excess > bar, settings.padding)
        if bar == settings.threshold and (before == flagged).all():
            break
    return flagged


def _at_several_settings(
    found: Array, sums: Array, weights: Array, half_width: int, degree: int
) -> Array:
    """Return the features that stay significant without their strongest set of LO settings."""
    sums, weights = sums[weights > 0], weights[weights > 0]
    kept = np.zeros_like(found)
    if len(weights) < 2 or not found.any():
        return kept
    means = sums / weights[:, None]
    level = savgol.smooth(means, np.broadcast_to(found, means.shape), half_width, degree)
    excess = np.nan_to_num(means / level - 1)
    for start, stop in runs(found):
        feature = excess[:, start:stop]
        total = weights @ feature
        shape = np.where(np.abs(total) >= np.abs(total).max() / 2, np.sign(total), 0)
        height = feature @ shape / np.sqrt(np.count_nonzero(shape) or 1)
        rest = np.arange(len(weights)) != (height * np.sqrt(weights)).argmax()
        kept[start:stop] = height[rest] @ weights[rest] > _SUPPORT * np.sqrt(weights[rest].sum())
    return kept


def _sets(tuning: Array, reach: int) -> Array:
    """Group LO settings that lie within `reach` bins, and deal the groups into sets."""
    sets = np.zeros(len(tuning), int)
    group, began = -1, -np.inf
    for i in np.argsort(tuning, kind="stable"):
        if tuning[i] - began > reach:
            group, began = group + 1, tuning[i]
        sets[i] = group % _SETS
    return sets


def _dwell(tuning: Array, exposure: Array, reach: int) -> float:
    order = np.argsort(tuning)
    tuning, total = tuning[order], np.concatenate([[0], np.cumsum(exposure[order])])
    return float((total[np.searchsorted(tuning, tuning + reach, side="right")] - total[:-1]).max())


def _overlap(tuning: Array, exposure: Array, reach: int) -> Array:
    """Return the share of the average in which a spectrum's axion lies shifted by each lag.

    The taper stands for the cavity, which lets less of it in the further it is tuned away.
    """
    order = np.argsort(tuning)
    places = np.cumsum(np.minimum(np.diff(tuning[order], prepend=0), reach + 1))
    shares = np.bincount(places, exposure[order]).astype(np.float32)
    size = fft.next_fast_len(len(shares) + reach + 1, real=True)
    pairs = fft.irfft(np.abs(fft.rfft(shares, size)) ** 2, size)[np.arange(-reach, reach + 1)]
    return np.asarray(pairs * np.bartlett(2 * reach + 3)[1:-1])
