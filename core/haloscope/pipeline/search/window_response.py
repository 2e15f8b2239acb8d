"""What the sum over a window does to the noise and to a line, in the bins around them."""

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.numerics import kernels
from haloscope.framework.methods import LEAD, Template
from haloscope.framework.spec import Spec
from haloscope.framework.windows import Window
from haloscope.pipeline.search.grand import HEIGHTS, Grand
from haloscope.pipeline.search.window_sums import rebinned

# Two bins are neighbours if their windows overlap enough to correlate them by this much.
_NEIGHBOUR = 0.05
# A line's lobes are followed for eight windows, or two periods of the filter's cutoff, by when
# they have died away; and for at least and at most these many bins.
_LOBE_WINDOWS, _FEWEST_LOBE_BINS, _MOST_LOBE_BINS = 8, 16, 8000
# So many places, and draws of the noise at each, count the crowding to 4% or better. A window of
# over 45 bins gets fewer places, to bound the memory.
_MOST_PLACES, _DRAWS, _TRIAL_VALUES = 1000, 20, 2**22
# A correlation this near to 1 is 1 but for rounding.
_ROUNDING = 1e-14


def alignments(window: Window, spec: Spec, frequency: float, factor: Array, reach: int) -> Array:
    """Return `Grand.alignments`. Where few spectra overlap, their grids' shifts do not average."""
    offsets = window.offsets()[:, None] - np.arange(-reach, reach + 1) * window.step
    aligned = [
        attrs.evolve(window, smear=(shift,)).aligned_weights(
            spec.lineshape, frequency, offsets.ravel()
        )
        for shift in window.smear
    ]
    sums = (np.array(aligned) @ factor).reshape(-1, 2 * reach + 1)
    return np.asarray(sums / sums[:, reach].mean())


def with_uneven_weights(template: Template, weight: Array) -> Template:
    """Return the template with the mean covariance that its sums see beside a narrow cavity.

    The filter links bins that lie far apart, but if one of them has weight, the other has little.
    """
    both = kernels.autocorrelation(np.sqrt(weight), len(template.covariance) // 2)
    return attrs.evolve(template, covariance=template.covariance * both / both.max())


def shapes(template: Template, factor: Array) -> tuple[Array, int, Array]:
    """Return the noise correlation, the neighbours' reach and the response around a line."""
    blocks, rebin = template.line.shape
    weights = np.pad(factor, (LEAD, blocks - LEAD - len(factor))).repeat(rebin)
    overlap = np.correlate(factor, factor, "full")[len(factor) - 1 :]
    reach = max(1, int(np.flatnonzero(overlap >= _NEIGHBOUR * overlap[0])[-1]))

    def around(values: Array, kernel: Array, bins: int) -> Array:
        full = kernels.convolve(kernels.convolve(values, weights[::-1]), kernel[::-1])
        shape = kernels.resized(full, bins * rebin)[::rebin]
        return np.asarray(shape / shape[bins])

    ringing = min(2 * kernels.cutoff(template.passed) / rebin, _MOST_LOBE_BINS)
    far = int(max(_LOBE_WINDOWS * len(factor), _FEWEST_LOBE_BINS, ringing))
    correlation = around(weights, template.covariance, far)[far:]
    return correlation, reach, around(template.line.ravel(), template.passed, far)


def skew_factor(template: Template, factor: Array, correlation: Array) -> float:
    """Return the skewness of a window's sum, over what it would be for plain, independent bins."""
    plain = factor.repeat(template.line.shape[1])
    filtered = kernels.convolve(plain, template.passed)
    before, after = ((v**3).sum() / (v @ v) ** 1.5 for v in (plain, filtered))
    # Correlated bins are fewer independent ones, each with the same skew.
    together = correlation @ kernels.autocorrelation(plain, len(correlation) // 2) / (plain @ plain)
    return float(max(after / before, 0) * np.sqrt(together))


def crowding(weight: Array, grand: Grand, factor: Array, own: Template, mean: Template) -> Array:
    """Return `Grand.crowding`, from how often noise makes a bin pass and exceed its neighbours.

    It is found as in `expected_candidates`, but with each bin's own correlations. `own` has the
    filter's covariance, and `mean` that of `with_uneven_weights`, on which the even count rests.
    """
    rebin, reach, random = grand.window.rebin, grand.reach, np.random.default_rng(0)
    near, span = np.arange(-reach, reach + 1), np.arange(-reach, reach + len(factor))
    windows = sliding_window_view(np.pad(factor, 2 * reach), len(span))[::-1].copy()
    count = min(_TRIAL_VALUES // (len(near) * len(factor)) + 1, _MOST_PLACES)
    places = random.choice(np.flatnonzero(grand.covered), count)
    noise = random.standard_normal((count, _DRAWS, len(span)))

    def chance(blocks: Array, kernel: Array, counted: Array) -> Array:
        covariance, root = _of_blocks(kernel, rebin, len(span)), np.sqrt(blocks)[:, None]
        values, vectors = np.linalg.eigh(covariance)
        drawn = noise @ (vectors * np.sqrt(np.maximum(values, 0))).T
        terms = sliding_window_view(root, len(factor), axis=2) * factor
        variance = np.vecdot(terms @ covariance[: len(factor), : len(factor)], terms)
        sigma = np.sqrt(np.maximum(variance, TINY * variance.max(axis=2, keepdims=True)))
        excess = (root * drawn) @ windows.T / sigma
        shared = ((root * windows[reach]) @ covariance * root) @ windows.T
        rho = shared / (sigma * sigma[..., [reach]])
        bars = (excess - rho * excess[..., [reach]]) / np.maximum(1 - rho, _ROUNDING)
        bar = np.where((counted & (near != 0))[:, None], bars, -np.inf).max(axis=2).ravel()
        return np.asarray(np.minimum(ndtr(-bar), ndtr(-HEIGHTS)[:, None]).mean(axis=1))

    blocks = np.pad(rebinned(weight, rebin, 0, len(factor)).sum(axis=1), reach)
    around, covered = places[:, None] + reach, np.pad(grand.covered, reach)
    actual = chance(blocks[around + span], own.covariance, covered[around + near])
    return np.asarray(actual / chance(np.ones((1, len(span))), mean.covariance, near[None] != 0))


def _of_blocks(kernel: Array, rebin: int, blocks: int) -> Array:
    """Return the covariance matrix of consecutive sums of `rebin` bins, given that of the bins."""
    summed = kernels.convolve(kernel, np.convolve(np.ones(rebin), np.ones(rebin)))
    lagged = kernels.resized(summed, (blocks - 1) * rebin)[::rebin]
    return sliding_window_view(lagged, blocks)[::-1].copy()
