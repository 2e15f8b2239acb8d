"""What the sum over a window does to the noise and to a line, in the bins around them."""

import attrs
import numpy as np
from scipy.special import owens_t

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.numerics import kernels
from haloscope.framework.methods import LEAD, Template
from haloscope.framework.spec import Spec
from haloscope.framework.windows import Window
from haloscope.pipeline.search.summing import rebinned

# Two bins are neighbours if their windows overlap enough to correlate them by this much.
_NEIGHBOUR = 0.05
# A line's lobes are followed for eight windows, or two periods of the filter's cutoff, by when
# they have died away; and for at least and at most these many bins.
_LOBE_WINDOWS, _FEWEST_LOBE_BINS, _MOST_LOBE_BINS = 8, 16, 8000


# The threshold at which crowding is counted. It changes little between 3 and 5.
_USUAL_THRESHOLD = 3.5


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


def on_uneven_weights(template: Template, weight: Array) -> Template:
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


def crowding(weight: Array, window: Window, factor: Array, covered: Array) -> float:
    """Return `Grand.crowding`, from how often noise crosses a threshold between two bins."""

    def crossings(blocks: Array) -> Array:
        variance = np.correlate(blocks, factor**2)
        shared = np.correlate(blocks, np.append(0, factor[1:] * factor[:-1]))[:-1]
        rho = shared / np.maximum(np.sqrt(variance[1:] * variance[:-1]), TINY * variance.max())
        rho = np.clip(rho, 0, 1)
        return np.asarray(owens_t(_USUAL_THRESHOLD, np.sqrt((1 - rho) / (1 + rho))))

    actual = crossings(rebinned(weight, window.rebin, 0, window.length).sum(axis=1))
    return float(actual[covered].mean() / crossings(np.ones(window.length + 1))[0])
