"""The search with a cavity that is narrower than the axion's line, and so picks out a part of it.

The combined spectrum's weight is then a comb, with a tooth at each tuning. An axion's offset within
its bin matters, and the windows that hold one tooth all test the same data.
"""

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

from haloscope.basics.arrays import TINY, Array, rebinned
from haloscope.basics.numerics import kernels
from haloscope.framework.methods import LEAD, Template
from haloscope.pipeline.search.grand import HEIGHTS, Grand
from haloscope.pipeline.search.window_sums import SlidingWindow, WindowSums
from haloscope.pipeline.spectra.combined import Combined

# The offsets within a grand bin at which the SNR is computed.
_OFFSETS = 3
# The trials factor is estimated at up to 1000 grand bins, with 20 draws of the noise at each, which
# gives it to 4% or better. A window of over 45 bins is sampled at fewer, to bound the memory.
_MOST_SITES, _DRAWS, _TRIAL_VALUES = 1000, 20, 2**22
# A correlation this near to 1 is 1 but for rounding.
_ROUNDING = 1e-14


class NarrowCavitySums(WindowSums):
    """The sums of a combined spectrum over every window, where its weights form a comb."""

    least_filled = 0
    uneven_weights = True

    def __init__(self, combined: Combined, sliding: SlidingWindow) -> None:
        super().__init__(combined, sliding)
        self.fine = self.weight
        if combined.parts.size:
            fine, steps = combined.parts * combined.weight[:, None], combined.parts.shape[1]
            self.fine = rebinned(fine.ravel(), self.window.rebin * steps, LEAD, sliding.blocks)

    def _scalloping(self, first: int, factor: Array) -> Array:
        """Return the SNR at the worst offset in each grand bin, over that which the sum assumes."""
        start = LEAD + first
        weight = sliding_window_view(self.fine, self.window.length, axis=0)[start:][: len(factor)]
        window, sliding, parts = self.window, self.sliding, weight.shape[1]
        edges = np.arange(window.length * parts + 1) * window.step / parts
        steps = parts // window.rebin
        offsets = window.offsets(_OFFSETS * steps)
        fractions = window.shares(sliding.spec.lineshape, sliding.frequency(first), edges, offsets)
        fractions = fractions.reshape(len(offsets), window.length, parts)
        even = factor @ fractions.sum(axis=2).T
        actual = np.einsum("nq,nrq,oqr->no", factor, weight, fractions, optimize=True)
        coarse = weight.reshape(len(weight), window.rebin, steps, -1).mean(axis=2)
        line = fractions.mean(axis=0).reshape(window.length, window.rebin, steps).sum(axis=2)
        usual = np.einsum("nq,nrq,qr->n", factor, coarse, line, optimize=True)
        worst = (actual / np.maximum(even, TINY * even.max())).min(axis=1) * even.mean(axis=1)
        return np.asarray(np.divide(worst, usual, out=np.zeros(len(usual)), where=usual > 0))

    def shapes(self, template: Template, factor: Array) -> tuple[Array, int, Array]:
        correlation, reach, profile = super().shapes(self._on_comb(template), factor)
        # One tuning can dominate every window that holds it, and should give one candidate.
        return correlation, max(reach, self.window.length - 1), profile

    def trials_factor(self, grand: Grand, template: Template, factor: Array) -> Array:
        on_comb = self._on_comb(template)
        return _trials_factor(self.combined.weight, grand, factor, template, on_comb)

    def _on_comb(self, template: Template) -> Template:
        """Return the template with the mean covariance that sums over the comb have.

        The filter correlates bins that lie far apart, but if one has weight, the other has little.
        """
        both = kernels.autocorrelation(np.sqrt(self.combined.weight), len(template.covariance) // 2)
        return attrs.evolve(template, covariance=template.covariance * both / both.max())


def _trials_factor(
    weight: Array, grand: Grand, factor: Array, own: Template, mean: Template
) -> Array:
    """Return the relative trials factor, from how often noise gives a peak above each height.

    It is found as in `expected_candidates`, but with each bin's own correlations. `own` has the
    filter's covariance, and `mean` that of `_on_comb`, which the count for uniform weights assumes.
    """
    rebin, reach, random = grand.window.rebin, grand.reach, np.random.default_rng(0)
    near, span = np.arange(-reach, reach + 1), np.arange(-reach, reach + len(factor))
    windows = sliding_window_view(np.pad(factor, 2 * reach), len(span))[::-1].copy()
    count = min(_TRIAL_VALUES // (len(near) * len(factor)) + 1, _MOST_SITES)
    sites = random.choice(np.flatnonzero(grand.covered), count)
    noise = random.standard_normal((count, _DRAWS, len(span)))

    def chance(blocks: Array, kernel: Array, counted: Array) -> Array:
        covariance, root = _block_covariance(kernel, rebin, len(span)), np.sqrt(blocks)[:, None]
        values, vectors = np.linalg.eigh(covariance)
        drawn = noise @ (vectors * np.sqrt(np.maximum(values, 0))).T
        terms = sliding_window_view(root, len(factor), axis=2) * factor
        variance = np.vecdot(terms @ covariance[: len(factor), : len(factor)], terms)
        sigma = np.sqrt(np.maximum(variance, TINY * np.abs(variance).max(axis=2, keepdims=True)))
        excess = (root * drawn) @ windows.T / sigma
        shared = ((root * windows[reach]) @ covariance * root) @ windows.T
        rho = shared / (sigma * sigma[..., [reach]])
        bars = (excess - rho * excess[..., [reach]]) / np.maximum(1 - rho, _ROUNDING)
        bar = np.where((counted & (near != 0))[:, None], bars, -np.inf).max(axis=2).ravel()
        return np.asarray(np.minimum(ndtr(-bar), ndtr(-HEIGHTS)[:, None]).mean(axis=1))

    blocks = np.pad(rebinned(weight, rebin, 0, len(factor)).sum(axis=1), reach)
    around, covered = sites[:, None] + reach, np.pad(grand.covered, reach)
    actual = chance(blocks[around + span], own.covariance, covered[around + near])
    uniform = chance(np.ones((1, len(span))), mean.covariance, near[None] != 0)
    return np.asarray(np.divide(actual, uniform, out=np.ones(len(HEIGHTS)), where=uniform > 0))


def _block_covariance(kernel: Array, rebin: int, blocks: int) -> Array:
    """Return the covariance matrix of consecutive sums of `rebin` bins, given that of the bins."""
    summed = kernels.convolve(kernel, np.convolve(np.ones(rebin), np.ones(rebin)))
    lagged = kernels.resized(summed, (blocks - 1) * rebin)[::rebin]
    return sliding_window_view(lagged, blocks)[::-1].copy()
