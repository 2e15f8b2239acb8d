"""Summing a combined spectrum over the windows under a line."""

from collections.abc import Iterator

import astropy.units as u
import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.errors import PluginError
from haloscope.basics.numerics import kernels
from haloscope.framework.methods import LEAD, Template
from haloscope.framework.spec import Spec
from haloscope.framework.spectral_response import response_reach
from haloscope.framework.windows import Window, line_width
from haloscope.pipeline.spectra.band import Grid
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.filter_response import Response

# The weights are made afresh whenever the linewidth has changed by this share.
_WIDTH_STEP = 0.004
# The share of a line that its template holds: the rest cannot move a baseline.
_WHOLE_LINE = 0.999
# A window is searched if its data hold this share of the line's weight. With less, the SNR
# depends too much on where in its bin an axion lies.
_LEAST_FILLED = 0.5
# Where the filter leaves less than this share of a line, its first-order response means nothing.
_LEAST_KEPT = 1e-3
# The losses change little within a window, so they are computed at this many places in it.
_LOSS_SAMPLES = 8
# The most values held at once, which bounds the memory.
_CHUNK = 2**21
# The places in a grand bin at which the SNR beside a narrow cavity is tried.
_PLACES = 3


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
        """Return the window's places on a grid."""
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
        return Template(
            line=self.window.mean_line(
                self.spec.lineshape, self.frequency(index), LEAD, self.blocks
            ),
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

    def sum(self, combined: Combined, wanted: Array | None = None) -> Array:
        """Return the excess, SNR, ξ, η and skewness of every grand bin, or of those `wanted`."""
        summer, values = _Summer(combined, self), np.zeros((5, self.size))
        chunk = max(1, _CHUNK // (self.blocks * self.window.rebin))
        for first, stop in _stretches(self.start, self.window.step, self.size):
            if summer.total[LEAD + first : LEAD + stop + self.window.length].any():
                template = self.template((first + stop) / 2, combined.response)
                for low in range(first, stop, chunk):
                    high = min(low + chunk, stop)
                    if wanted is None or wanted[low:high].any():
                        values[:, low:high] = summer(low, high, template)
        return values


def rebinned(values: Array, rebin: int, lead: int = 0, trail: int = 0) -> Array:
    """Return `values` in rows of `rebin`, with rows of zeros before and after."""
    padding = (lead * rebin, -len(values) % rebin + trail * rebin)
    return np.pad(values, padding).reshape(-1, rebin)


class _Summer:
    """Sums a combined spectrum over windows, a stretch at a time."""

    def __init__(self, combined: Combined, sliding: SlidingWindow) -> None:
        window, blocks = sliding.window, sliding.blocks
        self.window, self.sliding, self.response = window, sliding, combined.response
        self._known: tuple[Template | None, tuple[Array, Array]] = None, (np.zeros(0),) * 2
        self.weight = rebinned(combined.weight, window.rebin, LEAD, blocks)
        self.root = np.sqrt(self.weight)
        self.weighted = rebinned(combined.weighted, window.rebin, LEAD, blocks).sum(axis=1)
        self.total, self.mean_root = self.weight.sum(axis=1), self.root.mean(axis=1)
        self.skew = (
            rebinned(combined.skew, window.rebin, LEAD, blocks).sum(axis=1)
            if combined.skew.size
            else None
        )
        self.narrow, self.uneven = combined.readout.narrow, None
        if window.rebin > 1 and (self.narrow or len(combined.readout.correlation) > 1):
            self.uneven = [
                _uneven(self.root, k) for k in (self.response.noise, self.response.signal)
            ]
        self.fine = self.weight
        if combined.parts.size:
            fine = (combined.parts * combined.weight[:, None]).ravel()
            self.fine = rebinned(fine, window.rebin * combined.parts.shape[1], LEAD, blocks)
        self.filled = (self.weight > 0).mean(axis=1)
        # A line goes on past the top of the band, into the buffer, and still raises the baseline.
        last = np.maximum.accumulate(np.where(self.filled > 0, np.arange(len(self.filled)), 0))
        self.source = self.mean_root[last] / np.maximum(self.filled[last], 1 / window.rebin)

    def __call__(self, first: int, stop: int, template: Template) -> Array:
        """Return the excess, SNR, ξ, η and skewness of grand bins `first` to `stop`."""
        length = self.window.length
        inside, share = template.line[template.inside], template.share

        def windows(values: Array) -> Array:
            return sliding_window_view(values, length, axis=0)[LEAD + first : LEAD + stop]

        weight = windows(self.total)
        factor = self.sliding.coefficients(template, weight)
        variance = np.einsum("nq,nq,nq->n", factor, factor, weight)
        mean = np.einsum("nq,nq->n", factor, np.einsum("nrq,qr->nq", windows(self.weight), inside))
        filled = np.einsum("nq,q->n", windows(self.filled), share**2) / (share @ share)
        at = np.flatnonzero(((filled >= _LEAST_FILLED) | self.narrow) & (variance > 0) & (mean > 0))
        out = np.zeros((5, stop - first))
        if not at.size:
            return out

        some = np.union1d(at[:: 1 if self.narrow else max(1, length // _LOSS_SAMPLES)], at[-1:])
        noise, signal = self._losses(first + some, factor[some], template)
        if self.uneven is not None:
            of_noise, of_signal = ([windows(v)[some] for v in links] for links in self.uneven)
            noise += _linked(factor[some], factor[some], *of_noise)
            signal += _linked(factor[some], inside.mean(axis=1), *of_signal)
        xi = np.interp(at, some, np.sqrt(np.maximum(1 - noise / variance[some], TINY)))
        kept = np.interp(at, some, 1 - signal / mean[some])
        sigma = np.sqrt(variance[at]) * xi
        total = np.einsum("nq,nq->n", factor, windows(self.weighted))[at]
        snr, skew = mean[at] * kept / sigma, np.zeros(len(at))
        if self.narrow:
            snr *= self._least_share(first, factor, windows(self.fine))[at]
        if self.skew is not None:
            skew = np.einsum("nq,nq->n", factor**3, windows(self.skew))[at] / variance[at] ** 1.5
        searched = (kept > _LEAST_KEPT) & (snr > 0)
        out[:, at] = np.where(searched, [total / sigma, snr, xi, kept / xi, skew], 0)
        return out

    def _least_share(self, first: int, factor: Array, weight: Array) -> Array:
        """Return the SNR at the worst place in each grand bin, over that which `mean` assumes.

        Beside a narrow cavity, the weight changes so quickly that an axion's place matters.
        """
        window, sliding, parts = self.window, self.sliding, weight.shape[1]
        edges = np.arange(window.length * parts + 1) * window.step / parts
        steps = parts // window.rebin
        offsets = window.offsets(_PLACES * steps)
        shares = window.shares(sliding.spec.lineshape, sliding.frequency(first), edges, offsets)
        shares = shares.reshape(len(offsets), window.length, parts)
        even = factor @ shares.sum(axis=2).T
        actual = np.einsum("nq,nrq,oqr->no", factor, weight, shares, optimize=True)
        coarse = weight.reshape(len(weight), window.rebin, steps, -1).mean(axis=2)
        line = shares.mean(axis=0).reshape(window.length, window.rebin, steps).sum(axis=2)
        usual = np.einsum("nq,nrq,qr->n", factor, coarse, line, optimize=True)
        worst = (actual / np.maximum(even, TINY * even.max())).min(axis=1) * even.mean(axis=1)
        return np.asarray(np.divide(worst, usual, out=np.zeros(len(usual)), where=usual > 0))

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
            spread = np.zeros((len(bins), blocks))
            spread[:, inside] = factor
            local = self.response.local_losses(
                (bins - LEAD) * rebin, spread.repeat(rebin, 1) * root, template.line.ravel() * root
            )
            noise, signal = noise + local[0], signal + local[1]
        return noise, signal


def _uneven(root: Array, kernel: Array) -> tuple[Array, Array]:
    """Return what a kernel links in each block, and with the next, beyond that of even blocks.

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


def _linked(first: Array, second: Array, within: Array, onward: Array) -> Array:
    """Return the sum over each window of the links between two sets of values."""
    crossed = first[..., :-1] * second[..., 1:] + first[..., 1:] * second[..., :-1]
    return np.asarray(
        (first * second * within).sum(axis=1) + (crossed * onward[:, :-1]).sum(axis=1)
    )


def _stretches(start: float, step: float, size: int) -> Iterator[tuple[int, int]]:
    first = 0
    while first < size:
        stop = min(size, first + max(1, int(_WIDTH_STEP * (start + first * step) / step)))
        yield first, stop
        first = stop
