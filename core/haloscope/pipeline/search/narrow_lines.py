"""Lines that are far narrower than the axion's, and so are radio interference and not that axion.

A bin of the combined spectrum is such a line if it stands clear of the noise while the bins on both
sides of it are far lower than an axion's line would leave them.
"""

from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.numerics import kernels
from haloscope.basics.numerics.distributions import normal_score
from haloscope.basics.numerics.peaks import peaks
from haloscope.data.formats.text.ecsv import Column, to_qtable
from haloscope.framework.models import Mask
from haloscope.framework.spec import Spec
from haloscope.framework.spectral_response import STEPS, response_reach
from haloscope.framework.windows import line_width, recorded_line_cdf
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import CERTAIN
from haloscope.pipeline.spectra.combined import Combined

# Each side of a peak is this many bins, which begin past the spectrometer's response to a tone.
_SIDE = 3
# The two can be told apart only if an axion's higher side has this fraction of its peak.
_RESOLVED = 0.5
# A narrow line's sides have under half of what an axion's would, and lie this many σ below that.
_UNLIKE_AN_AXION = 3.5
# A line's mask reaches as far as it leaks this many σ into a bin, or is seen at the second figure.
_LEAK, _SEEN = 0.5, 3.0


@attrs.frozen(kw_only=True, eq=False)
class NarrowLines:
    """The narrow lines that were masked, by rising frequency.

    Attributes
    ----------
    frequency, excess
        The centre of each line's highest bin in the combined spectrum, and its height in σ.
    start, stop
        The outer edges of the bins that were masked.
    """

    frequency: Quantity
    excess: Array
    start: Quantity
    stop: Quantity

    def __len__(self) -> int:
        return len(self.excess)

    def masks(self, bin_width: Quantity) -> tuple[Mask, ...]:
        """Return a mask for each line. Its ends lie just inside its outermost bins."""
        ends = zip(self.start + bin_width / 4, self.stop - bin_width / 4, strict=True)
        return tuple(Mask(start=start, stop=stop) for start, stop in ends)

    def bins(self, grand: Grand) -> Array:
        """Return true in each grand bin whose rest frequencies lie under a mask."""
        low, high = (
            ((end - grand.start) / grand.step).to_value(u.one) for end in (self.start, self.stop)
        )
        size = len(grand.snr)
        first, stop = (
            np.clip(end, 0, size).astype(int) for end in (np.floor(low + 0.5), np.ceil(high + 0.5))
        )
        return (
            np.cumsum(np.bincount(first, None, size + 1) - np.bincount(stop, None, size + 1))[:-1]
            > 0
        )

    def columns(self) -> list[Column]:
        """Return the columns of their table."""
        return [
            Column("frequency", self.frequency.value, "%.3f", "centre of the highest bin", "Hz"),
            Column("excess", self.excess, "%.2f", "in that bin of the combined spectrum, in sigma"),
            Column("start", self.start.value, "%.3f", "lower edge of the mask", "Hz"),
            Column("stop", self.stop.value, "%.3f", "upper edge of the mask", "Hz"),
        ]

    def to_table(self) -> Any:
        """Return the lines as an astropy QTable."""
        return to_qtable(self.columns(), {})


def find_narrow_lines(combined: Combined, spec: Spec) -> NarrowLines | None:
    """Return the narrow lines in a combined spectrum; None if it has none, or cannot tell."""
    excess, weight, readout = combined.excess, combined.weight, combined.readout
    core = int(np.ceil(response_reach(readout.blur))) + (len(combined.smear) > 1)
    index = peaks(excess, CERTAIN, core + 1)
    if readout.narrow or not index.size or (ratio := _axion_side(combined, spec, core)) < _RESOLVED:
        return None
    sigma = np.full(len(index), TINY**0.5)
    if combined.skew.size:
        sigma = np.maximum(combined.skew[index] / weight[index] ** 1.5 / 2, sigma)
    clear = normal_score(excess[index], sigma) > CERTAIN
    index, sigma = index[clear], sigma[clear]
    # Both sides are put in units of the peak's σ.
    sides = index[:, None, None] + np.outer([-1, 1], core + 1 + np.arange(_SIDE))
    inside = (sides >= 0) & (sides < len(excess))
    sides = np.where(inside, sides, 0)
    relative = np.where(inside, weight[sides], 0) / weight[index, None, None]
    total = np.maximum(relative.sum(axis=-1), TINY)
    height = (np.sqrt(relative) * excess[sides]).sum(axis=-1) / total
    expected, sigma = ratio * excess[index, None], sigma[:, None]
    # With few averages a signal scales the noise up with it, so the logarithms are compared.
    deficit = (np.log1p(sigma * expected) - np.log1p(np.maximum(sigma * height, -0.5))) / sigma
    error = np.sqrt(ratio**2 + readout.correlation.sum() / total)
    index = index[((height < expected / 2) & (deficit > _UNLIKE_AN_AXION * error)).all(axis=1)]
    if not index.size:
        return None
    below, above = _mask_reach(combined, index, core)
    grid = combined.grid
    frequency, width = (grid.start + index * grid.bin_width).to(u.Hz), grid.bin_width.to(u.Hz)
    start, stop = frequency - (below + 0.5) * width, frequency + (above + 0.5) * width
    return NarrowLines(frequency=frequency, excess=excess[index], start=start, stop=stop)


def _axion_side(combined: Combined, spec: Spec, core: int) -> float:
    """Return the higher side of the axion's filtered line over its peak, at the worst offset."""
    middle, width = combined.grid.middle, combined.grid.bin_width.to_value(u.Hz)
    margin = 2 * (core + _SIDE + 1)
    count = int(line_width(spec.lineshape, middle, 0.99).value / width) + 2 * margin
    edges = (np.arange(count + 1) - margin + np.arange(4)[:, None] / 4) * width
    cdf = recorded_line_cdf(
        spec.lineshape, edges, middle.to_value(u.Hz), width, combined.readout.blur
    )
    passed, ratios = kernels.resized(combined.response.passed, count), []
    for line in np.diff(cdf):
        line = kernels.convolve(line, passed[::-1])
        sides = line.argmax() + np.outer([-1, 1], core + 1 + np.arange(_SIDE))
        ratios.append(line[sides].mean(axis=1).max() / line.max())
    return float(min(ratios))


def _mask_reach(combined: Combined, index: Array, core: int) -> Array:
    """Return how many bins to mask below each line and above it."""
    excess, response = np.pad(combined.excess, core + 1), combined.readout.blur
    reach = np.zeros(len(index), int)
    if response.size:
        # At worst the tone lies half a bin towards the bin that it leaks into.
        outward = np.maximum.accumulate(response[: len(response) // 2 - STEPS // 2 + 1])[::-1]
        leaks = np.outer(excess[index + core + 1], outward[::STEPS] / outward[0])
        reach = (leaks > _LEAK).sum(axis=1)
    beside = excess[index + core + 1 + np.outer([-1, 1], 1 + np.arange(core + 1))[..., None]]
    return np.asarray(np.maximum(reach, np.cumprod(beside > _SEEN, axis=1).sum(axis=1)))
