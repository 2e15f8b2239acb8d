"""A receiver whose shape in IF changes with time, as a ripple that moves or jumps does.

The spectra are averaged in groups by time, and passed through the usual filter. The principal
components of what is left are the ways in which the shape changes. Each spectrum is then divided by
its own best fit of those components. They span the band, so that fit takes little of a line.
"""

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.numerics import kernels, savgol
from haloscope.data.run import Spectra, take_windows
from haloscope.framework.shared_baselines import DRIFT, SharedBaseline, SharedShape, WholeRun
from haloscope.framework.spectral_response import correlation_of
from haloscope.physics import lorentzian

_DEGREE, _FEWEST_GROUPS, _MOST_COMPONENTS = 4, 8, 6
# A component counts if its variance is this many times the largest that noise would give.
_ABOVE_NOISE = 1.5
# It must fill this fraction of the band, judged in 16 parts. Lines and the cavity fill far less.
_LEAST_FILLED, _PARTS = 0.4, 16
# It must be this alike from one period to the next. Many axions together are not.
_LEAST_CORRELATION = 0.5
# A spectrum's fit is repeated without the bins this many σ from it, which may hold a strong line.
_CLIP, _ROUNDS = 6, 3
# A fit that changes the logarithm of the gain by more than this has failed, and must not overflow.
_MOST_SHAPE = 1
# A fit's band is filtered over this many lines on each side, if the filter has no width of its own.
_LINES = 10


@attrs.frozen(kw_only=True, eq=False)
class Drift:
    """The `components` of the logarithm of the shape, with a row for each.

    `filtered` is what a filter of `half_width` bins leaves of them, and `absorbed` is the kernel of
    what their fit to a spectrum takes from its signal and its noise.
    """

    components: Array
    filtered: Array
    half_width: int
    absorbed: Array

    def __call__(self, spectra: Spectra, first: Array) -> Array:
        """Return each spectrum's best fit."""
        bins, dtype = spectra.power.shape[1], spectra.power.dtype

        def windows(rows: Array) -> Array:
            return np.stack([take_windows(row, first, bins) for row in rows.astype(dtype)], -2)

        residual = _left_by_filter(spectra.power, spectra.bad, self.half_width)
        good, design = ~spectra.bad & np.isfinite(residual), windows(self.filtered)
        residual, usable = np.where(good, residual, 0), good
        for _ in range(_ROUNDS):
            weighted = design * usable[:, None]
            normal = weighted @ design.swapaxes(-1, -2)
            found = np.linalg.pinv(normal) @ (weighted @ residual[..., None])
            left = np.abs(residual - (found.swapaxes(1, 2) @ design)[:, 0])
            usable = good & (left < _CLIP * spectra.scatter[:, None])
            if (usable == good).all():
                break
        shape = (found.swapaxes(1, 2) @ windows(self.components))[:, 0]
        return np.asarray(np.exp(np.clip(shape, -_MOST_SHAPE, _MOST_SHAPE)))


@attrs.frozen
class DriftBaseline(SharedBaseline):
    """A few components for what the average baseline leaves in IF, if there are any."""

    name = "drift"
    stage = DRIFT
    time_groups = 32

    def fit(self, whole: WholeRun) -> SharedShape | None:
        spec, (groups, bins) = whole.spec, whole.by_time.shape
        half_width = spec.baseline.buffer or min(round(_LINES * whole.line), bins // 8)
        smoothing = max(round(whole.line), _DEGREE - 1)
        moving = spec.interference.average_baseline and whole.dwell <= spec.interference.max_dwell
        if not moving or groups < _FEWEST_GROUPS or half_width < 2 * smoothing:
            return None
        bad = np.broadcast_to(whole.spurs, whole.by_time.shape)
        smooth = savgol.smooth(whole.by_time, bad, smoothing, _DEGREE)
        if not (smooth > 0).all():
            return None
        shapes = np.log(smooth / smooth.mean(axis=1, keepdims=True))
        filtered = np.nan_to_num(_left_by_filter(smooth, bad, half_width)) * ~whole.spurs
        kernel = savgol.kernel(smoothing, _DEGREE)
        passed = kernels.convolve(kernel, kernels.complement(savgol.kernel(half_width, _DEGREE)))
        in_time = _significant_histories(whole, filtered, passed)
        if not len(in_time):
            return None
        weights = in_time / whole.by_time_sigma
        weights /= np.linalg.norm(weights @ filtered, axis=1, keepdims=True)
        ends = (0, 0), (whole.surveyed.start, whole.run.bins - whole.surveyed.stop)
        drift = Drift(
            components=np.pad(weights @ shapes, ends, mode="edge"),
            filtered=np.pad(weights @ filtered, ends),
            half_width=half_width,
            absorbed=_taken_by_fit(whole, weights @ filtered),
        )
        # Each component is an average too. The period with most weight in them loses most signal.
        average = whole.from_mean(whole.mean, kernel)
        return SharedShape(
            varying=drift,
            absorbed=kernels.add(drift.absorbed, _leverage(in_time)[-1] * average.absorbed),
            absorbed_noise=kernels.add(drift.absorbed, len(in_time) * average.absorbed_noise),
            notes=[
                "The receiver's shape in IF changes with time. Each spectrum was divided by its "
                f"own fit of {len(in_time)} such component{'s' * (len(in_time) > 1)}."
            ],
        )


def _left_by_filter(power: Array, bad: Array, half_width: int) -> Array:
    level = savgol.smooth(power, bad, half_width, _DEGREE)
    return np.asarray(power / np.where(level > 0, level, np.nan) - 1)


def _leverage(histories: Array) -> Array:
    """Return how many times an average's absorption the first 1, 2, … components have, at most."""
    return np.asarray(np.cumsum(histories**2, axis=0).max(axis=1) * histories.shape[1])


def _significant_histories(whole: WholeRun, filtered: Array, passed: Array) -> Array:
    """Return each component's unit vector over the groups. `passed` has filtered their noise."""
    groups, bins = filtered.shape
    scaled = filtered / whole.by_time_sigma[:, None]
    variance, histories = np.linalg.eigh(scaled @ scaled.T)
    correlation = correlation_of(whole.spec.spectrometer, whole.run.bin_width)
    covariance = kernels.convolve(kernels.convolve(passed, passed), correlation)
    modes = bins * covariance.max() ** 2 / (covariance @ covariance)
    # This is the Marchenko-Pastur edge. The noise may be larger than stated, as the median shows.
    noise = max(bins * covariance.max(), np.median(variance)) * (1 + np.sqrt(groups / modes)) ** 2
    histories = histories.T[variance > _ABOVE_NOISE * noise][::-1]
    parts = np.add.reduceat((histories @ scaled) ** 2, np.arange(_PARTS) * bins // _PARTS, axis=1)
    filled = parts.sum(axis=1) ** 2 / (_PARTS * (parts**2).sum(axis=1) + TINY)
    slow = np.vecdot(histories[:, 1:], histories[:, :-1])
    histories = histories[(filled > _LEAST_FILLED) & (slow > _LEAST_CORRELATION)][:_MOST_COMPONENTS]
    return np.asarray(
        histories[_leverage(histories) * whole.dwell <= whole.spec.interference.max_dwell]
    )


def _taken_by_fit(whole: WholeRun, filtered: Array) -> Array:
    """Return the kernel of the projection on some unit vectors, where the spectra have weight."""
    run, bins = whole.run, filtered.shape[1]
    rows = whole.rows[np.linspace(0, len(whole.rows) - 1, 8).astype(int)]
    weight = np.ones((1, bins))
    if np.isfinite(whole.cavity):
        start = run.lowest_frequency[rows] + whole.surveyed.start * run.bin_width
        weight = lorentzian(run.outline(rows, start.to(u.Hz), bins)).astype(float)
    # Only the part of the band that is searched is fitted.
    around = whole.spec.band.around_cavity
    fitted = min(bins, 2 * (around + whole.spec.baseline.buffer)) if around else bins
    reach = min(round(2 * _LINES * whole.line), bins - 1)
    products = kernels.autocorrelation((weight[:, None] * filtered).reshape(-1, bins), reach)
    return np.asarray(products / (weight**2).sum() * bins / fitted)
