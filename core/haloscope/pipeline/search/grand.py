"""The rebinned and grand spectra, corrected by ξ and η (section VII of the paper)."""

from collections.abc import Iterator

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity
from numpy.lib.stride_tricks import sliding_window_view

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.numerics import kernels
from haloscope.basics.numerics.robust import clipped_spread
from haloscope.basics.numerics.runs import widen
from haloscope.framework.spec import Spec
from haloscope.framework.windows import Window, full_window, line_width
from haloscope.pipeline.search.weights import LEAD, Template, coefficients
from haloscope.pipeline.search.whitening import whiten
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.response import Response
from haloscope.pipeline.spectra.selection import search_window

# The weights are made afresh whenever the linewidth has changed by this share.
_WIDTH_STEP = 0.004
# Two bins are neighbours if their windows overlap enough to correlate them by this much.
_NEIGHBOUR = 0.05


@attrs.frozen(kw_only=True, eq=False)
class Grand:
    """The corrected grand spectrum. Its arrays hold zero where there is no data.

    Attributes
    ----------
    start
        The axion rest frequency that the first bin tests, in the middle of its misalignment.
    excess
        δ^g/σ̃^g, unit normal on noise (eqs. 20 and 31).
    snr
        R̃^g, the mean excess that a KSVZ axion would give (eqs. 19 and 32).
    xi, eta
        The narrowing of the noise and the loss of SNR from baseline removal.
    window, weights
        The bins summed, and L̄_q in the middle of the scan.
    alignments
        The SNR of axions at evenly spread places in a bin, over its mean there. Each row holds
        that in the bin itself, in the middle, and in its nearest neighbours.
    correlation
        The noise correlation of bins 0, 1, … apart.
    reach
        A candidate's neighbours on each side: the paper's K^g − 1, less any at which the windows
        share next to no weight.
    profile
        An axion's mean excess in the bins around its own, which is in the middle and has 1.
    recurrent
        The bins in which the outlier cut struck again and again.
    knee
        The residual baseline's k₀ in cycles a combined bin, where the optimal search measured it.
    """

    start: Quantity
    excess: Array
    snr: Array
    xi: Array
    eta: Array
    window: Window
    weights: Array
    alignments: Array
    correlation: Array
    reach: int
    profile: Array
    recurrent: Array
    knee: float

    @property
    def step(self) -> Quantity:
        """The spacing of the bins."""
        return self.window.step * u.Hz

    @property
    def frequency(self) -> Quantity:
        """The axion rest frequency that each bin tests."""
        return self.start + np.arange(len(self.snr)) * self.step

    @property
    def covered(self) -> Array:
        """True where there is data."""
        return self.snr > 0

    @property
    def alignment_spread(self) -> float:
        """The RMS of the SNR over the misalignments in a bin, as a share of its mean."""
        return float(self.alignments[:, self.alignments.shape[1] // 2].std())

    @property
    def spread(self) -> float:
        """The measured spread of `excess`, without strong lines. It should be 1."""
        return clipped_spread(self.excess[self.covered])

    @property
    def spread_error(self) -> float:
        """The statistical error of `spread`."""
        return float(np.sqrt((2 * (self.correlation**2).sum() - 1) / (2 * self.covered.sum())))

    def index(self, frequency: Quantity) -> Array:
        """Return the bin that tests each frequency."""
        index = np.rint(((frequency - self.start) / self.step).to_value(u.one)).astype(int)
        if np.any((index < 0) | (index >= len(self.snr))):
            low, high = self.frequency[[0, -1]].to(u.GHz)
            raise InputError(f"{frequency} lies outside the scan, {low:.9g} to {high:.9g}")
        return np.asarray(index)


def rebinned(values: Array, rebin: int, lead: int = 0, trail: int = 0) -> Array:
    """Return `values` in rows of `rebin`, with rows of zeros before and after."""
    padding = (lead * rebin, -len(values) % rebin + trail * rebin)
    return np.pad(values, padding).reshape(-1, rebin)


class _Summer:
    """Sums a combined spectrum over windows, a stretch at a time."""

    def __init__(self, combined: Combined, window: Window, blocks: int, spec: Spec) -> None:
        self.window, self.spec, self.response = window, spec, combined.response
        self.weight = rebinned(combined.weight, window.rebin, LEAD, blocks)
        self.root = np.sqrt(self.weight)
        self.weighted = rebinned(combined.weighted, window.rebin, LEAD, blocks).sum(axis=1)
        self.total, self.mean_root = self.weight.sum(axis=1), self.root.mean(axis=1)
        self.filled = (self.weight > 0).mean(axis=1)
        # A line goes on past the top of the band, into the buffer, and still raises the baseline.
        last = np.maximum.accumulate(np.where(self.filled > 0, np.arange(len(self.filled)), 0))
        self.source = self.mean_root[last] / np.maximum(self.filled[last], 1 / window.rebin)

    def __call__(self, first: int, stop: int, template: Template) -> Array:
        """Return the excess, SNR, ξ and η of grand bins `first` to `stop`."""
        length = self.window.length
        inside, share = template.line[template.inside], template.share

        def windows(values: Array) -> Array:
            return sliding_window_view(values, length, axis=0)[LEAD + first : LEAD + stop]

        weight = windows(self.total)
        factor = coefficients(template, weight, self.spec.search)
        variance = np.einsum("nq,nq,nq->n", factor, factor, weight)
        mean = np.einsum("nq,nq->n", factor, np.einsum("nrq,qr->nq", windows(self.weight), inside))
        filled = np.einsum("nq,q->n", windows(self.filled), share**2) / (share @ share)
        at = np.flatnonzero((filled >= 0.5) & (variance > 0) & (mean > 0))
        out = np.zeros((4, stop - first))
        if not at.size:
            return out

        # The losses change little within a window, so long windows are sampled.
        some = np.union1d(at[:: max(1, length // 8)], at[-1:])
        noise, signal = self._losses(first + some, factor[some], template)
        xi = np.interp(at, some, np.sqrt(np.maximum(1 - noise / variance[some], 1e-12)))
        kept = np.interp(at, some, 1 - signal / mean[some])
        sigma = np.sqrt(variance[at]) * xi
        total = np.einsum("nq,nq->n", factor, windows(self.weighted))[at]
        out[:, at] = np.where(
            kept > 1e-3, [total / sigma, mean[at] * kept / sigma, xi, kept / xi], 0
        )
        return out

    def _losses(self, bins: Array, factor: Array, template: Template) -> tuple[Array, Array]:
        """Return wᵀCw and wᵀKs for the windows of some grand bins."""
        blocks, rebin = template.line.shape
        inside = template.inside
        root = sliding_window_view(self.mean_root, blocks)[bins]
        weights = factor * root[:, inside]
        noise = np.einsum("nq,nq->n", weights @ template.noise_loss, weights)
        source = sliding_window_view(self.source, blocks)[bins]
        signal = np.einsum("nb,nb->n", weights @ template.signal_loss, source)
        if self.response.local.size:
            root = sliding_window_view(self.root.ravel(), blocks * rebin)[bins * rebin]
            spread = np.zeros((len(bins), blocks))
            spread[:, inside] = factor
            local = self.response.local_losses(
                (bins - LEAD) * rebin, spread.repeat(rebin, 1) * root, template.line.ravel() * root
            )
            noise, signal = noise + local[0], signal + local[1]
        return noise, signal


def grand_spectrum(combined: Combined, spec: Spec) -> Grand:
    """Search a combined spectrum for the spec's lineshape."""
    grid, lineshape = combined.grid, spec.lineshape
    plain, knee = combined, float("nan")
    if spec.search.method == "optimal":
        window = full_window(lineshape, grid.middle, grid.bin_width, combined.smear)
        line = window.mean_line(lineshape, grid.middle.to_value(u.Hz), 0, window.length)
        combined, knee, unsure = whiten(combined, line.ravel())
    else:
        window = search_window(spec, grid, combined.smear)
    size = -(-grid.size // window.rebin)
    start = grid.start - grid.bin_width / 2 + (window.misalignment - 0.5) * window.step * u.Hz
    hertz = float(start.to_value(u.Hz))
    tail = line_width(lineshape, (hertz + size * window.step) * u.Hz, 0.999).to_value(u.Hz)
    blocks = LEAD + max(window.length, int(tail / window.step + window.misalignment) + 2)

    def template_at(frequency: float, response: Response) -> Template:
        line = window.mean_line(lineshape, frequency, LEAD, blocks)
        return Template(line=line, length=window.length, response=response)

    def summed(source: Combined, wanted: Array) -> Array:
        """Return the excess, SNR, ξ and η, at least of the bins `wanted`."""
        summer, values = _Summer(source, window, blocks, spec), np.zeros((4, size))
        chunk = max(1, 2**21 // (blocks * window.rebin))
        for first, stop in _stretches(hertz, window.step, size):
            if summer.total[LEAD + first : LEAD + stop + window.length].any():
                template = template_at(hertz + (first + stop) / 2 * window.step, source.response)
                for low in range(first, stop, chunk):
                    high = min(low + chunk, stop)
                    if wanted[low:high].any():
                        values[:, low:high] = summer(low, high, template)
        return values

    values = summed(combined, np.ones(size, bool))
    if combined is not plain:
        unsure = unsure[:: window.rebin]
        values[:, unsure] = summed(plain, unsure & widen(values[1] > 0, window.length))[:, unsure]
    if not values[1].any():
        raise InputError(
            f"no frequency can be searched: the band is narrower than the {lineshape.name!r} line, "
            "or masks or the baseline filter remove all of it"
        )

    middle = hertz + size / 2 * window.step
    template = template_at(middle, combined.response)
    factor = coefficients(template, np.ones((1, window.length)), spec.search)[0]
    correlation, reach, profile = _shapes(template, factor)
    peak = int(template.line[LEAD:].argmax())
    return Grand(
        start=start,
        excess=values[0],
        snr=values[1],
        xi=values[2],
        eta=values[3],
        window=window,
        weights=window.weights(lineshape, middle),
        alignments=_alignments(window, spec, middle, factor, min(reach, 3)),
        correlation=correlation,
        reach=reach,
        knee=knee,
        profile=profile,
        recurrent=np.unique(np.clip((combined.recurrent - peak) // window.rebin, 0, size - 1)),
    )


def _stretches(start: float, step: float, size: int) -> Iterator[tuple[int, int]]:
    first = 0
    while first < size:
        stop = min(size, first + max(1, int(_WIDTH_STEP * (start + first * step) / step)))
        yield first, stop
        first = stop


def _alignments(window: Window, spec: Spec, frequency: float, factor: Array, reach: int) -> Array:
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


def _shapes(template: Template, factor: Array) -> tuple[Array, int, Array]:
    """Return the noise correlation, the neighbours' reach and the response around a line."""
    (blocks, rebin), response = template.line.shape, template.response
    weights = np.pad(factor, (LEAD, blocks - LEAD - len(factor))).repeat(rebin)
    overlap = np.correlate(factor, factor, "full")[len(factor) - 1 :]
    reach = max(1, int(np.flatnonzero(overlap >= _NEIGHBOUR * overlap[0])[-1]))

    def around(values: Array, kernel: Array, bins: int) -> Array:
        full = kernels.convolve(kernels.convolve(values, weights[::-1]), kernel[::-1])
        shape = kernels.resized(full, bins * rebin)[::rebin]
        return np.asarray(shape / shape[bins])

    far = int(max(8 * len(factor), 16, min(2 * kernels.cutoff(response.passed) / rebin, 8000)))
    correlation = around(weights, response.covariance, far)[far:]
    return correlation, reach, around(template.line.ravel(), response.passed, far)
