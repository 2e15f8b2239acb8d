"""What the sum over a window does to the noise and to a line, in the bins around them."""

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics import kernels
from haloscope.framework.methods import LEAD, Template
from haloscope.framework.spec import Spec
from haloscope.framework.windows import Window

# Two bins are neighbours if their windows overlap enough to correlate them by this much.
_NEIGHBOUR = 0.05
# A line's lobes are followed for eight windows, or two periods of the filter's cutoff, by when
# they have died away; and for at least and at most these many bins.
_LOBE_WINDOWS, _FEWEST_LOBE_BINS, _MOST_LOBE_BINS = 8, 16, 8000


def alignments(window: Window, spec: Spec, frequency: float, factor: Array, reach: int) -> Array:
    """Return `Grand.alignments`. Where few spectra overlap, grid offsets do not average out."""
    offsets = window.offsets()[:, None] - np.arange(-reach, reach + 1) * window.step
    shifted = [attrs.evolve(window, smear=(shift,)) for shift in window.smear]
    aligned = [each.aligned_weights(spec.lineshape, frequency, offsets.ravel()) for each in shifted]
    sums = (np.array(aligned) @ factor).reshape(-1, 2 * reach + 1)
    return np.asarray(sums / sums[:, reach].mean())


def window_shapes(template: Template, factor: Array) -> tuple[Array, int, Array]:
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
