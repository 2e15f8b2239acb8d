"""The ways to weight the rebinned bins under a line (section VII C and D of the paper)."""

from collections.abc import Callable, Mapping
from functools import cached_property

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from haloscope.basics.arrays import Array
from haloscope.basics.numerics import kernels
from haloscope.framework.spec_tables import Search
from haloscope.pipeline.spectra.response import Response

# Rebinned bins below the window that a misaligned line can reach.
LEAD = 2


@attrs.frozen(kw_only=True, eq=False)
class Template:
    """A line at one frequency, and what baseline removal does to it, in rebinned bins.

    `line` is its share of each combined bin, shape (blocks, rebin); the window is the `length`
    blocks after the first `LEAD`.
    """

    line: Array
    length: int
    response: Response

    @property
    def inside(self) -> slice:
        """The blocks in the window."""
        return slice(LEAD, LEAD + self.length)

    @cached_property
    def share(self) -> Array:
        """The line's share of each bin of the window, L̄_q/K^g."""
        return np.asarray(self.line[self.inside].sum(axis=1))

    @cached_property
    def signal_loss(self) -> Array:
        """The kernel K applied to the line: from each block into each bin of the window."""
        return self.summed(self.response.signal, self.line)

    @cached_property
    def noise_loss(self) -> Array:
        """The kernel C between the bins of the window."""
        return self.summed(self.response.noise, np.ones_like(self.line))[:, self.inside]

    def summed(self, kernel: Array, values: Array) -> Array:
        """Return Σ kernel(k′ − k) values(k′), over k in each window bin and k′ in each block."""
        blocks, rebin = values.shape
        reach = (blocks + 1) * rebin
        boxed = kernels.convolve(kernels.resized(kernel, reach), np.ones(rebin))
        starts = reach - (LEAD + np.arange(self.length)) * rebin
        rows = sliding_window_view(boxed, blocks * rebin)[starts]
        return np.asarray(np.einsum("qbr,br->qb", rows.reshape(-1, blocks, rebin), values))


def _inverse(values: Array) -> Array:
    return np.asarray(np.divide(1, values, out=np.zeros(values.shape), where=values > 0))


def _maximum_likelihood(template: Template, weight: Array, search: Search) -> Array:
    """Eq. 20."""
    return template.share


def _unweighted(template: Template, weight: Array, search: Search) -> Array:
    """The plain sum of δ^r."""
    return _inverse(weight)


def _wiener(template: Template, weight: Array, search: Search) -> Array:
    """Eq. 25, for a signal at the target SNR."""
    squared = template.share**2 * weight
    squared *= search.target_snr**2 * _inverse(squared.sum(axis=1, keepdims=True))
    return np.asarray(squared / (squared + 1) * _inverse(weight))


def _generalised_least_squares(template: Template, weight: Array, search: Search) -> Array:
    """Eq. 46, with the covariance and the line that the filter leaves."""
    response, rebin = template.response, template.line.shape[1]
    ones = np.ones_like(template.line)
    correlation = template.summed(response.covariance, ones)[:, template.inside] / rebin
    line = template.summed(response.passed, template.line).sum(axis=1)
    # The ridge stops the weights from chasing modes that the filter has removed.
    inverse = np.linalg.inv(correlation + 0.01 * np.eye(template.length))
    root = np.sqrt(weight)
    return np.asarray((root * line) @ inverse * _inverse(root))


_METHODS: Mapping[str, Callable[[Template, Array, Search], Array]] = {
    "ml": _maximum_likelihood,
    "unweighted": _unweighted,
    "wiener": _wiener,
    "gls": _generalised_least_squares,
    "optimal": _maximum_likelihood,
}


def coefficients(template: Template, weight: Array, search: Search) -> Array:
    """Return the multipliers of D^r in windows whose (R^r)² is `weight`, shape (windows, bins)."""
    return np.broadcast_to(_METHODS[search.method](template, weight, search), weight.shape)
