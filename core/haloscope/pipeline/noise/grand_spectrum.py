"""Measuring the noise on the scale of an axion's line, in a way that lines do not change."""

from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import ndtri

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.numerics import kernels
from haloscope.basics.numerics.peaks import neighbourhood, peaks
from haloscope.basics.numerics.robust import mad_std
from haloscope.pipeline.noise.record import SIGNIFICANT, MeasuredNoise, Measurement
from haloscope.pipeline.search.fluctuations import window_total
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import (
    FAINT,
    LIKELY,
    OVERWHELMING,
    STRONG,
    beside,
    is_ringing,
    lines_above,
)
from haloscope.pipeline.spectra.combined import Combined

# Many lines raise the measured σ themselves, so the height that defines a line is raised by at most
# this factor.
_MOST_SCALE = 1.1
# The lobes of a strong line are left out until they fall under this many σ.
_FAINT_LOBE = 0.3
# More than 4 strong lines are not one axion. If all that they might disturb is over this fraction
# of the scan, only their lobes are left out, so that interference cannot stop the measurement.
_MANY_STRONG, _MOST_NEAR = 4, 0.75
# A σ with a larger standard error than this is treated as not measured.
_WORST_ERROR = 0.25
# Values beyond this many σ are left out when σ is measured.
_CLIP = 5.0
# The probability that noise alone gives a significant deficit anywhere in a scan.
_DEFICIT_CHANCE = 2e-4
# A line's negative side lobe may be this many times as deep as predicted, and is always allowed
# this fraction of the line's height.
_LOBE_MARGIN, _LEAST_LOBE = 1.3, 0.35
# A half of the data counts where it has this fraction of the weight.
_LEAST_HALF = 0.2
# The 3 highest peaks may be faint lines, whose side lobes reach 4 windows.
_SUSPECTS, _SUSPECT_WINDOWS = 3, 4
# The side lobes of many faint axions can raise the σ of the negative half to this value.
_LEAST_STRUCTURE = 1.01


class Filtering(NamedTuple):
    """How many grand bins the baseline filter spans, and whether it is a fit to the whole band.

    Through the average baseline, a filter spans a whole band.
    """

    reach: int
    fitted: bool

    @classmethod
    def of(cls, combined: Combined, step: float) -> "Filtering":
        """Return that of a combined spectrum, for grand bins of `step` Hz."""
        bins = len(combined.response.passed) * combined.grid.bin_width.to_value("Hz") / step
        return cls(int(round(bins, 6)), bool(combined.response.local.size))


def measure_lines(
    grand: Grand, filtering: Filtering, noise: MeasuredNoise, combined: Combined | None = None
) -> MeasuredNoise:
    """Return `noise` with the grand spectrum's σ and its deficits.

    With the `combined` spectrum, σ is also measured near the cavity, and in the split-half test.
    """
    strong = lines_above(grand, STRONG)
    clear = grand.covered & ~_near_strong(grand, filtering, strong)
    scale = max(float(mad_std(grand.excess[clear])), 1) if clear.any() else 1
    lines = peaks(np.where(clear, grand.excess, 0), LIKELY * min(scale, _MOST_SCALE), grand.reach)
    heights = np.bincount(lines, grand.excess[lines], len(clear))
    fitted = kernels.convolve(heights, grand.profile)[len(grand.profile) // 2 :][: len(clear)]
    rest = grand.excess - fitted
    clear &= ~beside(grand, lines)

    core, wings = (
        (window_total(grand, part, 2) for part in combined.sums[1]) if combined else (0, 0)
    )
    zones = (clear, clear & (core > wings))
    overall, near = (_sigma(rest[bins], grand) for bins in zones)
    # A line too faint to be subtracted can still raise the σ of a short scan.
    faint = lines_above(grand, FAINT)
    suspects = faint[np.argsort(-grand.excess[faint])[:_SUSPECTS]]
    if filtering.fitted:
        suspects = np.union1d(suspects, lines)
    apart = ~neighbourhood(suspects, _SUSPECT_WINDOWS * grand.window.length, len(clear))
    proven = [
        sigma.value
        for sigma, bins in zip((overall, near), zones, strict=True)
        if sigma.above(1)
        and _negative_half_sigma(rest[bins & apart], grand).above(_LEAST_STRUCTURE)
    ]
    return attrs.evolve(
        noise,
        spread=overall,
        near=near,
        structure=max(proven, default=1.0),
        repeats=_split_half_correlation(grand, combined, clear) if combined else Measurement(),
        troughs=_significant_deficits(grand, filtering, np.union1d(strong, lines), scale),
    )


def _near_strong(grand: Grand, filtering: Filtering, strong: Array) -> Array:
    """Return true wherever the `strong` lines may have moved the baseline."""
    near, lobes = np.zeros((2, len(grand.snr)), bool)
    lag = np.abs(np.arange(len(grand.profile)) - len(grand.profile) // 2)
    whole = 2 * filtering.reach + grand.window.length
    for peak, height in zip(strong.tolist(), grand.excess[strong].tolist(), strict=True):
        reach = lag[height * np.abs(grand.profile) > _FAINT_LOBE].max()
        lobes[max(peak - reach, 0) : peak + reach + 1] = True
        if height > OVERWHELMING or filtering.fitted:
            reach = max(reach, whole)
        near[max(peak - reach, 0) : peak + reach + 1] = True
    crowded = near[grand.covered].mean() > _MOST_NEAR
    return lobes if crowded and (~is_ringing(grand, strong)).sum() > _MANY_STRONG else near


def _correlation_error(grand: Grand, count: int) -> float:
    """Return the standard error of a correlation between two sets of `count` grand bins."""
    return float(np.sqrt(grand.bins_alike / max(count, TINY)))


def _sigma(values: Array, grand: Grand) -> Measurement:
    """Return the standard deviation of some grand bins.

    Signals add only positive excess, so the σ of the negative half sets an upper bound.
    """
    error = _correlation_error(grand, len(values)) / np.sqrt(2)
    if error > _WORST_ERROR:
        return Measurement()
    values = values[np.abs(values) <= _CLIP * max(float(mad_std(values)), 1)]
    both, lower = (np.sqrt(np.mean(v**2)) for v in (values, np.minimum(values, 0) * np.sqrt(2)))
    return Measurement(float(min(both, lower + 2 * error)), float(error))


def _negative_half_sigma(values: Array, grand: Grand) -> Measurement:
    """Return the σ of the bins below zero, which axions hardly change."""
    error = _correlation_error(grand, len(values)) * np.sqrt(5) / 2
    if error > 2 * _WORST_ERROR:
        return Measurement()
    # This only confirms a σ that is already significant, so two standard errors are enough.
    rms = np.sqrt(2 * np.mean(np.minimum(values, 0) ** 2))
    return Measurement(float(rms), float(error * 2 / SIGNIFICANT))


def _split_half_correlation(grand: Grand, combined: Combined, clear: Array) -> Measurement:
    """Return the correlation of the even spectra's grand spectrum with the odd ones'."""
    if not combined.odd.size:
        return Measurement()
    whole, odd = (
        np.array([window_total(grand, weighted, 1), window_total(grand, weight, 2)])
        for weighted, weight in ((combined.weighted, combined.weight), combined.odd)
    )
    halves = np.array([odd, whole - odd])
    both = clear & (halves[:, 1].min(axis=0) > _LEAST_HALF * whole[1])
    error = _correlation_error(grand, int(both.sum()))
    if error > _WORST_ERROR * np.sqrt(2):
        return Measurement()
    first, second = halves[:, 0, both] / np.sqrt(halves[:, 1, both])
    norm = np.sqrt((first @ first) * (second @ second) + TINY)
    return Measurement(float(first @ second / norm), error)


def _significant_deficits(grand: Grand, filtering: Filtering, lines: Array, scale: float) -> Array:
    """Return the bins that lie lower than noise and the lines near them can explain."""
    depth = np.zeros(len(grand.snr))
    # A fit's response changes across its band, so a side lobe may be as deep as its line is high.
    predicted = max(-_LOBE_MARGIN * grand.profile.min(), _LEAST_LOBE)
    fraction = 1 if filtering.fitted else predicted
    reach = max(filtering.reach, len(grand.profile) // 2) + grand.window.length
    for peak in lines.tolist():
        around = depth[max(peak - reach, 0) : peak + reach + 1]
        np.maximum(around, fraction * grand.excess[peak], out=around)
    floor = ndtri(_DEFICIT_CHANCE / max(grand.covered.sum(), 1)) * min(scale, 2)
    return np.flatnonzero(grand.excess < floor - depth * _mostly_positive(grand, floor))


def _mostly_positive(grand: Grand, floor: float) -> bool:
    """Say whether the bins beyond the noise are mostly positive, as they are around lines.

    A baseline that fits badly leaves positive and negative residuals equally.
    """
    high, low = grand.excess[grand.excess > -floor], grand.excess[grand.excess < floor]
    profile = grand.profile
    lobes = np.minimum(profile, 0) @ profile / (np.maximum(profile, 0) @ profile)
    kept = (grand.xi * grand.eta)[np.where(grand.covered, grand.excess, -np.inf).argmax()]
    allowed = _LOBE_MARGIN * max(lobes, 1 / max(kept, TINY) - 1, _LEAST_LOBE)
    return bool(low @ low <= allowed * (high @ high))
