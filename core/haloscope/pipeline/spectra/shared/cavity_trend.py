"""The cavity's shape along the scan, which gives each spectrum's own fit a prior.

Each spectrum is first fitted alone. The parameters are then smoothed against tuning, and against
time if the scan passes a tuning more than once. Their variance about that trend, less the fits' own
errors, is the prior's. A steady shape thus costs almost no signal, and one that wanders is free.
"""

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.numerics import kernels
from haloscope.basics.numerics.robust import mad_std
from haloscope.data.folding import FOLDED
from haloscope.data.run import Run
from haloscope.framework.models import Spectrometer
from haloscope.framework.receiver import cavity_shape as shape
from haloscope.framework.receiver.noise_shape import SHAPE_COLUMNS
from haloscope.framework.shared_baselines import CAVITY, SharedBaseline, SharedShape, WholeRun
from haloscope.framework.spectral_response import STEPS, bin_response_of, correlation_of
from haloscope.pipeline.spectra.shared.trend_smoothing import (
    HALF_WIDTHS,
    Trend,
    excess_variance,
    group_means,
    local_variance,
    smooth,
)

# The blur of a bin, in half-widths squared, up to which a second-order allowance is good to 1%.
_MOST_BLUR = 0.05
# The noise of a half-width's mean, up to which the logarithm of a block is close to Gaussian.
_MOST_NOISE = 0.05
# A block this many σ from a fit holds a line or a spur. The fit is repeated without it.
_CLIP, _ROUNDS = 5, 6
# A spectrum whose parameters lie this many σ from the trend is fitted freely, unless an axion could
# be the cause. So is one whose trend rests on few others, as at the ends of the scan.
_OUTLIER, _MOST_LEVERAGE = 5, 0.1
# A trend in time is looked for if the scan visits a tuning this often on average, and is used if it
# leaves this fraction of the variance or less.
_REVISITS, _WORTHWHILE = 1.5, 0.8
# A prior is never narrower than this fraction of the fit's own variance, which keeps it finite.
_TIGHTEST = 1e-3
# What the spectra of one tuning share counts only beyond this many of its standard errors.
_CLEAR = 1.5
# A stretch gets a prior of its own where its variance is this many times the run's. That prior is
# wider by the same factor, since a stretch measures it poorly.
_WANDERS = 4
_BATCH_BINS = 2**19


def tuning_groups(tuning: Array, line: float, cavity: float) -> Array:
    """Return rising numbers for groups of tunings, so close that they share an axion's signal."""
    return np.unique((tuning - tuning.min()) // ((line + cavity) / 2), return_inverse=True)[1]


def can_follow(whole: WholeRun) -> bool:
    """Say whether a run has the tunings, the resolution and the averages for a trend."""
    if not np.isfinite(whole.cavity) or FOLDED in whole.run.log:
        return False
    log, half_width = _with_noise(whole).log.take(whole.rows), whole.cavity / 2
    tuning = (log["cavity_frequency"] / whole.run.bin_width).to_value(u.one)
    return bool(
        tuning_groups(tuning, whole.line, whole.cavity).max() >= 2 * HALF_WIDTHS[0]
        and log[shape.BLUR][0] / half_width**2 <= _MOST_BLUR
        and np.median(log[shape.BIN_VARIANCE]) / half_width <= _MOST_NOISE**2
    )


@attrs.frozen
class TrendBaseline(SharedBaseline):
    """The trend of the cavity's shape, for a filter that fits each spectrum about it."""

    name = "cavity-trend"
    stage = CAVITY

    def fit(self, whole: WholeRun) -> SharedShape | None:
        if shape.TREND in whole.run.log:  # from an earlier scan
            columns = _fit_columns(whole)
            return SharedShape(varying=shape.estimated_shape, columns=columns)
        if not (whole.spec.baseline.uses_trend and can_follow(whole)):
            return None
        run, rows = _with_noise(whole), whole.rows
        if "time" in run.log and np.isfinite(run.log["time"][rows]).all():
            rows = rows[np.argsort(run.log["time"][rows], kind="stable")]
        own, measured = _fit_each(attrs.evolve(whole, run=run, rows=rows))
        # The fitted centre is used, because an error in the logged one would blur a steep trend.
        tuning = (run.log["cavity_frequency"] / run.bin_width).to_value(u.one)[rows]
        tuning = tuning - tuning.min() + own[:, 2] * whole.cavity / 2
        weight = (measured[:, 0] < shape.FREE[0] / 4) / run.log[shape.BIN_VARIANCE].value[rows]
        if np.count_nonzero(weight) < len(rows) / 2:
            return None
        cell = tuning_groups(tuning, whole.line, whole.cavity)
        visit = np.cumsum(np.diff(cell, prepend=cell[0]) != 0)
        trends = _follow(tuning, cell, visit, own, weight)
        mean = np.asarray(sum(trend.values for trend in trends))
        variance = _prior_variance(own - mean, measured, visit, weight, trends)
        columns = _fit_columns(whole)
        leverage = np.minimum(sum(trend.full_leverage for trend in trends), 1)
        of_group = (variance + measured) / np.bincount(cell)[cell, None]
        step = (own - mean) * variance / (variance + measured)
        step[_outliers(own - mean, variance + measured)] = 0
        found = {
            shape.TREND: shape.allowed(mean),
            shape.VARIANCE: variance,
            shape.TREND_ERROR: leverage[:, None] * of_group,
            shape.ESTIMATE: shape.allowed(mean + step),
        }
        for name, values in found.items():
            columns[name] = np.tile(np.median(values, axis=0), (len(run), 1)) << u.one
            columns[name][rows] = values
        held = float(np.median(measured[:, 0] / (measured[:, 0] + variance[:, 0])))
        typical = np.sqrt(np.median(variance, axis=0))
        return SharedShape(
            varying=shape.estimated_shape,
            columns=columns,
            absorbed=held * _absorbed(whole, trends),
            notes=[
                "The cavity's shape was followed along the scan. From one spectrum to the next, a "
                f"varies by {typical[0]:.1g}, b by {typical[1]:.1g}, the centre by "
                f"{typical[2] / 2:.1%} of a linewidth and the width by {typical[3]:.1%}."
            ],
        )


def _with_noise(whole: WholeRun) -> Run:
    return whole.run.with_columns(_fit_columns(whole))


def _fit_columns(whole: WholeRun) -> dict[str, u.Quantity]:
    run = whole.run
    return fit_columns(
        run.log["bin_noise"].value, whole.spec.spectrometer, run.bin_width, whole.cavity
    )


def fit_columns(
    sigma: Array, spectrometer: Spectrometer, bin_width: u.Quantity, cavity: float
) -> dict[str, u.Quantity]:
    """Return the columns that the fit needs, for this σ and a `cavity` of so many bins."""
    response, blur = bin_response_of(spectrometer, bin_width), 1 / 12
    if response.size:
        blur = float(response @ ((np.arange(len(response)) - len(response) // 2) / STEPS) ** 2)
    variance = sigma**2 * correlation_of(spectrometer, bin_width).sum()
    block, every = max(cavity / 2 // shape.BLOCKS_A_HALF_WIDTH, 1), np.ones(len(sigma))
    found = {shape.BIN_VARIANCE: variance, shape.BLUR: blur * every, shape.BLOCK: block * every}
    return {name: values << u.one for name, values in found.items()}


def _half_band(whole: WholeRun) -> int:
    return min(round(whole.spec.baseline.linewidths * whole.cavity), whole.run.bins // 2)


def _fit_each(whole: WholeRun) -> tuple[Array, Array]:
    """Return each spectrum's own parameters, and their variances."""
    size = whole.executor.batch_size or max(_BATCH_BINS // (2 * _half_band(whole)), 1)
    batches = np.split(whole.rows, range(size, len(whole.rows), size))
    shared = attrs.evolve(whole, executor=attrs.evolve(whole.executor, progress=None))
    found = np.concatenate(list(whole.executor.map("Fitting", _fit_batch, shared, batches)), axis=1)
    return found[0], found[1]


def _fit_batch(whole: WholeRun, rows: Array) -> Array:
    run, trim = whole.run, whole.spec.band.trim
    count = min(2 * _half_band(whole), run.bins - 2 * trim)
    centre = (run.log["cavity_frequency"][rows] - run.lowest_frequency[rows]) / run.bin_width
    first = np.clip(np.rint(centre.to_value(u.one)) - count // 2, trim, run.bins - trim - count)
    spectra = run.read(rows, first.astype(int), count)
    blocks = shape.in_blocks(spectra, getattr(whole.spec.baseline, "degree", 4))
    # The measurement of the noise's shape is the starting point.
    mean, free = np.zeros((len(rows), 4)), np.tile(shape.FREE, (len(rows), 1))
    if SHAPE_COLUMNS[0] in spectra.log:
        mean[:, :2] = np.transpose([spectra.log[name].value for name in SHAPE_COLUMNS])
    found, active = np.empty((2, len(rows), 4)), np.arange(len(rows))
    for _ in range(_ROUNDS):
        fit = shape.fit_blocks(blocks, mean[active], free[active], mean[active])
        covariance = np.linalg.pinv(fit.normal, hermitian=True, rcond=1e-14)
        variance = np.einsum("spp->sp", covariance)[:, :4]
        found[:, active] = fit.parameters[:, :4], np.where(variance > 0, variance, shape.FREE)
        left = shape.block_residuals(blocks, fit.parameters)
        bar = np.maximum(_CLIP * np.maximum(mad_std(left), 1), left.max(axis=1) / 3)
        again = (left > bar[:, None]).any(axis=1)
        if not again.any():
            break
        blocks = blocks._replace(weight=blocks.weight * (left <= bar[:, None]))
        blocks, active = shape.Blocks(*(values[again] for values in blocks)), active[again]
    return found


def _follow(tuning: Array, cell: Array, visit: Array, own: Array, weight: Array) -> list[Trend]:
    """Return the trend against tuning, and that of its residuals against time if they have one."""
    trends = [smooth(tuning, cell, tuning, own, weight)]
    if visit.max() > _REVISITS * cell.max():
        left = own - trends[0].values
        later = smooth(visit.astype(float), visit, tuning, left, weight)
        before, after = (
            mad_std(group_means(visit, weight, v[:, :2]).T) for v in (left, left - later.values)
        )
        if (after**2 < _WORTHWHILE * (1 - 2 * np.median(later.leverage)) * before**2).any():
            trends.append(later)
    return trends


def _prior_variance(
    left: Array, measured: Array, visit: Array, weight: Array, trends: list[Trend]
) -> Array:
    """Return each spectrum's prior variances, from the residuals `left` about the trend.

    The n spectra of one visit to a tuning may share a departure. Each has a prior of its own, so
    those must be √n times as wide, or what they all leave of it would add up to a false line.
    """
    used, count = weight > 0, np.bincount(visit, weight > 0)
    # A trend follows a part of each residual, and so makes it smaller.
    followed = min(sum(np.median(trend.leverage) for trend in trends), 0.5)
    means = group_means(visit, weight, left) / np.sqrt(1 - followed)
    left = left / np.sqrt(1 - followed / np.maximum(count[visit], 1))[:, None]
    of_means = group_means(visit, weight**2, measured)
    of_means *= (np.bincount(visit, weight**2) / (np.bincount(visit, weight) + TINY) ** 2)[:, None]
    root = np.sqrt(count)[count > 0, None]
    single = excess_variance(left[used], measured[used])
    shared = excess_variance(means[count > 0] * root, of_means[count > 0] * root**2, _CLEAR)
    variance = np.maximum(np.maximum(single, shared), _TIGHTEST * measured)
    # The shape may wander, or turn faster than the trend follows, in only a part of the scan.
    local = local_variance(means * np.sqrt(count)[:, None])[visit]
    variance = np.where(local > _WANDERS * (variance + measured), _WANDERS * local, variance)
    outlier = _outliers(left, variance + measured) & (left[:, 0] < 0)
    variance[outlier] = np.maximum(variance[outlier], shape.FREE)
    for trend in trends:
        alone = trend.leverage > max(2 * np.median(trend.leverage), _MOST_LEVERAGE)
        variance[alone, :2] = shape.FREE[:2]
    return np.asarray(np.minimum(variance, np.maximum(shape.FREE, single)))


def _outliers(left: Array, variance: Array) -> Array:
    return np.asarray((left**2 > _OUTLIER**2 * variance).any(axis=1))


def _absorbed(whole: WholeRun, trends: list[Trend]) -> Array:
    """Return the kernel of what the trends take of a signal, if every prior held to them."""
    left = np.ones(1)
    for trend in trends:
        taken = trend.absorbed(whole.cavity, _half_band(whole))
        left = kernels.convolve(left, kernels.complement(taken))
    return kernels.complement(left)
