"""Search methods: how the bins under an axion's line are weighted."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from haloscope.basics.arrays import Array
from haloscope.basics.numerics import kernels
from haloscope.framework.models import Model

# Rebinned bins below the window that a misaligned line can reach.
LEAD = 2


@attrs.frozen(kw_only=True, eq=False)
class Template:
    """The line that a search looks for, and what baseline removal does to it and to the noise.

    A method needs only `share`, `filtered`, `correlation` and `target_snr`.

    Attributes
    ----------
    line, length
        The fraction of the line's power in each combined bin, shape (blocks, rebin). The window is
        `length` of those blocks, after two that lead up to it.
    passed, covariance
        By lag in combined bins: what is left of a signal, and the covariance of the noise.
    target_snr
        The spec's ``search.target_snr``.
    """

    line: Array
    length: int
    passed: Array
    covariance: Array
    target_snr: float

    @property
    def inside(self) -> slice:
        """The blocks in the window."""
        return slice(LEAD, LEAD + self.length)

    @cached_property
    def share(self) -> Array:
        """The fraction of the line's power in each bin of the window: the paper's L̄_q/K^g."""
        return np.asarray(self.line[self.inside].sum(axis=1))

    @cached_property
    def filtered(self) -> Array:
        """The fraction of the line's power in each bin, after baseline removal."""
        return np.asarray(self.summed(self.passed, self.line).sum(axis=1))

    @cached_property
    def correlation(self) -> Array:
        """The noise covariance of the window's bins; the identity for unfiltered white noise."""
        summed = self.summed(self.covariance, np.ones_like(self.line))
        return np.asarray(summed[:, self.inside] / self.line.shape[1])

    def summed(self, kernel: Array, values: Array) -> Array:
        """Return Σ kernel(k′ − k) values(k′), over k in each window bin and k′ in each block."""
        blocks, rebin = values.shape
        reach = (blocks + 1) * rebin
        boxed = kernels.convolve(kernels.resized(kernel, reach), np.ones(rebin))
        starts = reach - (LEAD + np.arange(self.length)) * rebin
        rows = sliding_window_view(boxed, blocks * rebin)[starts]
        return np.asarray(np.einsum("qbr,br->qb", rows.reshape(-1, blocks, rebin), values))


class SearchMethod(Model, ABC):
    """A way to weight the bins under a line. Its fields are the keys of ``[search.options]``.

    The pipeline works out the noise and the SNR of whatever weights it is given, so a poor method
    gives a weak limit, and never a wrong one.

    Attributes
    ----------
    full_resolution
        The window is single bins over 99% of the line, whatever ``search.rebin`` and
        ``search.window`` say.
    whitens
        What is left of the baseline is first measured, and filtered out as noise.
    """

    kind = "method"

    full_resolution: ClassVar[bool] = False
    whitens: ClassVar[bool] = False

    @abstractmethod
    def weights(self, template: Template, weight: Array) -> Array:
        """Return the number by which each bin's Σδ/σ² is multiplied before the window is summed.

        `weight` is each bin's Σ1/σ², of shape (windows, bins); it is zero without data. The answer
        must broadcast to that shape. Its scale does not matter.
        """
