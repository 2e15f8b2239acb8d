"""Summing a combined spectrum over the windows under a line."""

from collections.abc import Iterator
from typing import NamedTuple

import astropy.units as u
import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from haloscope.basics.arrays import TINY, Array, rebinned
from haloscope.basics.errors import PluginError
from haloscope.basics.numerics import kernels
from haloscope.framework.methods import LEAD, Template
from haloscope.framework.spec import Spec
from haloscope.framework.spectral_response import response_reach
from haloscope.framework.windows import Window, line_width
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.window_response import window_shapes
from haloscope.pipeline.spectra.band import Grid
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.filter_response import Response

# The weights are made afresh whenever the linewidth has changed by this fraction.
_WIDTH_STEP = 0.004
# The fraction of a line that its template holds: the rest cannot move a baseline.
_WHOLE_LINE = 0.999
# Where the filter leaves less than this fraction of a line, or of the noise's variance, its
# first-order response means nothing.
_LEAST_KEPT = 1e-3
# The losses change little within a window, so they are computed at this many points in it.
_LOSS_SAMPLES = 8
# The most values held at once, which bounds the memory.
_CHUNK = 2**21


@attrs.frozen(kw_only=True, eq=False)
class SlidingWindow:
    """A window that slides along a grid, and the line that it looks for.

    Attributes
    ----------
    start, size
        The rest frequency in Hz that the first grand bin tests, and the number of bins.
    blocks
        The rebinned bins in a template.
    """

    spec: Spec
    window: Window
    start: float
    size: int
    blocks: int

    @classmethod
    def along(cls, grid: Grid, window: Window, spec: Spec) -> "SlidingWindow":
        """Return the window's positions on a grid."""
        size = -(-grid.size // window.rebin)
        edge = float((grid.start - grid.bin_width / 2).to_value(u.Hz))
        start = edge + (window.misalignment - 0.5) * window.step
        top = (start + size * window.step) * u.Hz
        tail = line_width(spec.lineshape, top, _WHOLE_LINE).to_value(u.Hz)
        tail += 2 * response_reach(window.blur) * float(grid.bin_width.to_value(u.Hz))
        blocks = LEAD + max(window.length, int(tail / window.step + window.misalignment) + 2)
        return cls(spec=spec, window=window, start=start, size=size, blocks=blocks)

    def frequency(self, index: float) -> float:
        """Return the rest frequency, in Hz, that a grand bin tests."""
        return self.start + index * self.window.step

    def template(self, index: float, response: Response) -> Template:
        """Return the line at a grand bin."""
        line = self.window.mean_line(self.spec.lineshape, self.frequency(index), LEAD, self.blocks)
        return Template(
            line=line,
            length=self.window.length,
            passed=response.passed,
            covariance=response.covariance,
            target_snr=self.spec.search.target_snr,
        )

    def coefficients(self, template: Template, weight: Array) -> Array:
        """Return the method's multipliers for windows of this `weight`, checked."""
        found = np.asarray(self.spec.method.weights(template, weight), float)
        if found.shape not in (weight.shape, weight.shape[1:]) or not np.isfinite(found).all():
            raise PluginError(
                f"search method {self.spec.search.method!r} must return finite weights of shape "
                f"{weight.shape} or {weight.shape[1:]}; where a bin has no data its weight is zero"
            )
        return np.broadcast_to(found, weight.shape)


class WindowValues(NamedTuple):
    """What the sum over each window gives. All are zero where nothing can be searched."""

    excess: Array
    snr: Array
    xi: Array
    eta: Array
    skewness: Array


class WindowSums:
    """The sums of a combined spectrum over every window, where its weights vary smoothly."""

    # A window is searched if its data hold this fraction of the line's weight. With less, the SNR
    # depends too much on an axion's offset within its bin.
    least_filled = 0.5
    # Whether the weights change within a window, so that no window can stand for its neighbours.
    uneven_weights = False

    def __init__(self, combined: Combined, sliding: SlidingWindow) -> None:
        window, blocks = sliding.window, sliding.blocks
        self.window, self.sliding, self.response = window, sliding, combined.response
        self.combined = combined
        self._known: tuple[Template | None, tuple[Array, Array]] = None, (np.zeros(0),) * 2
        self.weight = rebinned(combined.weight, window.rebin, LEAD, blocks)
        self.root = np.sqrt(self.weight)
        self.weighted = rebinned(combined.weighted, window.rebin, LEAD, blocks).sum(axis=1)
        self.total, self.mean_root = self.weight.sum(axis=1), self.root.mean(axis=1)
        self.skew: Array | None = None
        if combined.skew.size:
            self.skew = rebinned(combined.skew, window.rebin, LEAD, blocks).sum(axis=1)
        self.uneven = None
        if window.rebin > 1 and (self.uneven_weights or len(combined.readout.correlation) > 1):
            both = (self.response.noise, self.response.signal)
            self.uneven = [_uneven_weight_terms(self.root, kernel) for kernel in both]
        self.filled = (self.weight > 0).mean(axis=1)
        # A line goes on past the top of the band, into the buffer, and still raises the baseline.
        last = np.maximum.accumulate(np.where(self.filled > 0, np.arange(len(self.filled)), 0))
        self.source = self.mean_root[last] / np.maximum(self.filled[last], 1 / window.rebin)

    def __call__(self, wanted: Array | None = None) -> WindowValues:
        """Return the values of every grand bin, or at least of those `wanted`."""
        sliding, window = self.sliding, self.window
        values = np.zeros((len(WindowValues._fields), sliding.size))
        chunk = max(1, _CHUNK // (sliding.blocks * window.rebin))
        for first, stop in _constant_line_ranges(sliding.start, window.step, sliding.size):
            if self.total[LEAD + first : LEAD + stop + window.length].any():
                template = sliding.template((first + stop) / 2, self.response)
                for low in range(first, stop, chunk):
                    high = min(low + chunk, stop)
                    if wanted is None or wanted[low:high].any():
                        values[:, low:high] = self._sum(low, high, template)
        return WindowValues(*values)

    def _sum(self, first: int, stop: int, template: Template) -> Array:
        """Return the excess, SNR, ξ, η and skewness of grand bins `first` to `stop`."""
        length = self.window.length
        inside, fraction = template.line[template.inside], template.share

        def windows(values: Array) -> Array:
            return sliding_window_view(values, length, axis=0)[LEAD + first : LEAD + stop]

        weight = windows(self.total)
        factor = self.sliding.coefficients(template, weight)
        variance = np.einsum("nq,nq,nq->n", factor, factor, weight)
        mean = np.einsum("nq,nq->n", factor, np.einsum("nrq,qr->nq", windows(self.weight), inside))
        filled = np.einsum("nq,q->n", windows(self.filled), fraction**2) / (fraction @ fraction)
        at = np.flatnonzero((filled >= self.least_filled) & (variance > 0) & (mean > 0))
        out = np.zeros((len(WindowValues._fields), stop - first))
        if not at.size:
            return out

        stride = 1 if self.uneven_weights else max(1, length // _LOSS_SAMPLES)
        some = np.union1d(at[::stride], at[-1:])
        noise, signal = self._losses(first + some, factor[some], template)
        if self.uneven is not None:
            of_noise, of_signal = ([windows(v)[some] for v in terms] for terms in self.uneven)
            noise += _sum_over_block_pairs(factor[some], factor[some], *of_noise)
            signal += _sum_over_block_pairs(factor[some], inside.mean(axis=1), *of_signal)
        xi = np.interp(at, some, np.sqrt(np.maximum(1 - noise / variance[some], TINY)))
        kept = np.interp(at, some, 1 - signal / mean[some])
        sigma = np.sqrt(variance[at]) * xi
        total = np.einsum("nq,nq->n", factor, windows(self.weighted))[at]
        snr, skew = mean[at] * kept / sigma, np.zeros(len(at))
        snr *= self._scalloping(first, factor)[at]
        if self.skew is not None:
            skew = np.einsum("nq,nq->n", factor**3, windows(self.skew))[at] / variance[at] ** 1.5
        searched = (np.minimum(kept, xi**2) > _LEAST_KEPT) & (snr > 0)
        out[:, at] = np.where(searched, [total / sigma, snr, xi, kept / xi, skew], 0)
        return out

    def _scalloping(self, first: int, factor: Array) -> Array:
        """Return the factor on each window's SNR that allows for an axion's offset in its bin."""
        return np.ones(len(factor))

    def shapes(self, template: Template, factor: Array) -> tuple[Array, int, Array]:
        """Return the grand bins' correlation, the neighbours' reach and a line's profile."""
        return window_shapes(template, factor)

    def trials_factor(self, grand: Grand, template: Template, factor: Array) -> Array:
        """Return the trials factor relative to uniform weights, as in `Grand.crowding`."""
        return grand.crowding

    def _kernels(self, template: Template) -> tuple[Array, Array]:
        """Return C between the window's bins, and K from each block of the line into them."""
        if self._known[0] is not template:
            noise = template.summed(self.response.noise, np.ones_like(template.line))
            signal = template.summed(self.response.signal, template.line)
            self._known = template, (noise[:, template.inside], signal)
        return self._known[1]

    def _losses(self, bins: Array, factor: Array, template: Template) -> tuple[Array, Array]:
        """Return wᵀCw and wᵀKs for the windows of some grand bins."""
        blocks, rebin = template.line.shape
        inside = template.inside
        root = sliding_window_view(self.mean_root, blocks)[bins]
        weights = factor * root[:, inside]
        noise_loss, signal_loss = self._kernels(template)
        noise = np.einsum("nq,nq->n", weights @ noise_loss, weights)
        source = sliding_window_view(self.source, blocks)[bins]
        signal = np.einsum("nb,nb->n", weights @ signal_loss, source)
        if self.response.local.size:
            root = sliding_window_view(self.root.ravel(), blocks * rebin)[bins * rebin]
            padded = np.zeros((len(bins), blocks))
            padded[:, inside] = factor
            local = self.response.local_losses(
                (bins - LEAD) * rebin, padded.repeat(rebin, 1) * root, template.line.ravel() * root
            )
            noise, signal = noise + local[0], signal + local[1]
        return noise, signal


def _uneven_weight_terms(root: Array, kernel: Array) -> tuple[Array, Array]:
    """Return the terms that uneven weights add to wᵀKw, within each block and with the next.

    That matters where the weight changes within a block, over lags at which the kernel does too.
    """
    rebin, mean = root.shape[1], root.mean(axis=1)
    lags = np.arange(rebin) - np.arange(rebin)[:, None] + 2 * rebin
    within, onward = (kernels.resized(kernel, 2 * rebin)[lags + shift] for shift in (0, rebin))
    following = np.roll(root, -1, axis=0)
    return (
        np.vecdot(root @ within, root) - within.sum() * mean**2,
        np.vecdot(root @ onward, following) - onward.sum() * mean * following.mean(axis=1),
    )


def _sum_over_block_pairs(first: Array, second: Array, within: Array, onward: Array) -> Array:
    """Return the sum over each window of first × second × the terms for uneven weights."""
    crossed = first[..., :-1] * second[..., 1:] + first[..., 1:] * second[..., :-1]
    same_block = (first * second * within).sum(axis=1)
    return np.asarray(same_block + (crossed * onward[:, :-1]).sum(axis=1))


def _constant_line_ranges(start: float, step: float, size: int) -> Iterator[tuple[int, int]]:
    first = 0
    while first < size:
        stop = min(size, first + max(1, int(_WIDTH_STEP * (start + first * step) / step)))
        yield first, stop
        first = stop
