"""Measuring the noise on the scale of an axion's line, in a way that lines do not change."""

import attrs
import numpy as np
from scipy.special import ndtri

from haloscope.basics.arrays import TINY, Array, rebinned
from haloscope.basics.numerics import kernels
from haloscope.basics.numerics.peaks import neighbourhood, peaks
from haloscope.basics.numerics.robust import mad_std
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import FAINT, LIKELY, OVERWHELMING, STRONG, beside, lines_above
from haloscope.pipeline.search.noise.record import SIGNIFICANT, MeasuredNoise, Measurement
from haloscope.pipeline.spectra.combined import Combined

# Many lines raise the measured σ themselves, so it is believed only this far.
_MOST_SCALE = 1.1
# The lobes of a strong line are left out until they fall under this many σ.
_FAINT_LOBE = 0.3
# A spread measured less well than this says nothing.
_WORST_ERROR = 0.25
# Values past this many σ are left out of a spread.
_CLIP = 5.0
# The chance that noise digs one bin of a scan deep enough to be called a trough.
_TROUGH_CHANCE = 2e-4
# A line may dig this many times the trough that is predicted, and at least this share of itself.
_TROUGH_MARGIN, _LEAST_TROUGH = 1.3, 0.35
# A half of the data counts where it has this share of the weight.
_LEAST_HALF = 0.2
# The 3 highest peaks may be faint lines, whose side lobes reach 4 windows.
_SUSPECTS, _SUSPECT_WINDOWS = 3, 4
# The troughs of many faint axions can raise the lower side's spread this far.
_LEAST_STRUCTURE = 1.01


def measure_lines(grand: Grand, combined: Combined, noise: MeasuredNoise) -> MeasuredNoise:
    """Return `noise` with the grand spectrum's spread, its troughs and the split-half test."""
    strong = lines_above(grand, STRONG)
    clear = grand.covered & ~_near_strong(grand, combined, strong)
    scale = max(float(mad_std(grand.excess[clear])), 1) if clear.any() else 1
    lines = peaks(np.where(clear, grand.excess, 0), LIKELY * min(scale, _MOST_SCALE), grand.reach)
    heights = np.bincount(lines, grand.excess[lines], len(clear))
    fitted = kernels.convolve(heights, grand.profile)[len(grand.profile) // 2 :][: len(clear)]
    rest = grand.excess - fitted
    clear &= ~beside(grand, lines)

    core, wings = (_summed(grand, part, 2) for part in combined.sums[1])
    zones = (clear, clear & (core > wings))
    spread, near = (_spread(rest[bins], grand) for bins in zones)
    # A line too faint to be subtracted can still raise the spread of a short scan.
    faint = lines_above(grand, FAINT)
    suspects = faint[np.argsort(-grand.excess[faint])[:_SUSPECTS]]
    if combined.response.local.size:
        suspects = np.union1d(suspects, lines)
    apart = ~neighbourhood(suspects, _SUSPECT_WINDOWS * grand.window.length, len(clear))
    proven = [
        figure.value
        for figure, bins in zip((spread, near), zones, strict=True)
        if figure.above(1) and _lower_side(rest[bins & apart], grand).above(_LEAST_STRUCTURE)
    ]
    return attrs.evolve(
        noise,
        spread=spread,
        near=near,
        structure=max(proven, default=1.0),
        repeats=_repeats(grand, combined, clear),
        troughs=_troughs(grand, combined, np.union1d(strong, lines), scale),
    )


def _near_strong(grand: Grand, combined: Combined, strong: Array) -> Array:
    near, response = np.zeros(len(grand.snr), bool), combined.response
    lag = np.abs(np.arange(len(grand.profile)) - len(grand.profile) // 2)
    whole = _whole_reach(grand, combined)
    for place, height in zip(strong.tolist(), grand.excess[strong].tolist(), strict=True):
        reach = lag[height * np.abs(grand.profile) > _FAINT_LOBE].max()
        if height > OVERWHELMING or response.local.size:
            reach = whole
        near[max(place - reach, 0) : place + reach + 1] = True
    return near


def _whole_reach(grand: Grand, combined: Combined) -> int:
    """Return how far a line can be felt: through the average baseline, a spectrum's whole band."""
    filter_reach = len(combined.response.passed) // grand.window.rebin
    return max(filter_reach, len(grand.profile) // 2) + grand.window.length


def _summed(grand: Grand, values: Array, power: int) -> Array:
    """Return a combined spectrum's values summed over each window, with the line's weights."""
    blocks = rebinned(values, grand.window.rebin, 0, grand.window.length - 1).sum(axis=1)
    return np.correlate(blocks, grand.weights**power)


def _error(grand: Grand, count: int) -> float:
    """Return the standard error of a correlation between two sets of so many grand bins."""
    return float(np.sqrt(grand.bins_alike / max(count, TINY)))


def _spread(values: Array, grand: Grand) -> Measurement:
    """Return the spread of bins. Faint axions raise only the upper side, so the lower bounds it."""
    error = _error(grand, len(values)) / np.sqrt(2)
    if error > _WORST_ERROR:
        return Measurement()
    values = values[np.abs(values) <= _CLIP * max(float(mad_std(values)), 1)]
    both, lower = (np.sqrt(np.mean(v**2)) for v in (values, np.minimum(values, 0) * np.sqrt(2)))
    return Measurement(float(min(both, lower + 2 * error)), float(error))


def _lower_side(values: Array, grand: Grand) -> Measurement:
    """Return the spread of the bins below zero, which axions hardly change."""
    error = _error(grand, len(values)) * np.sqrt(5) / 2
    if error > 2 * _WORST_ERROR:
        return Measurement()
    # It confirms a spread that is significant already, so it is held to two errors.
    rms = np.sqrt(2 * np.mean(np.minimum(values, 0) ** 2))
    return Measurement(float(rms), float(error * 2 / SIGNIFICANT))


def _repeats(grand: Grand, combined: Combined, clear: Array) -> Measurement:
    """Return the correlation of the even spectra's grand spectrum with the odd ones'."""
    if not combined.odd.size:
        return Measurement()
    whole = np.array([_summed(grand, combined.weighted, 1), _summed(grand, combined.weight, 2)])
    odd = np.array([_summed(grand, combined.odd[0], 1), _summed(grand, combined.odd[1], 2)])
    halves = np.array([odd, whole - odd])
    both = clear & (halves[:, 1].min(axis=0) > _LEAST_HALF * whole[1])
    error = _error(grand, int(both.sum()))
    if error > _WORST_ERROR * np.sqrt(2):
        return Measurement()
    first, second = halves[:, 0, both] / np.sqrt(halves[:, 1, both])
    norm = np.sqrt((first @ first) * (second @ second) + TINY)
    return Measurement(float(first @ second / norm), error)


def _troughs(grand: Grand, combined: Combined, lines: Array, scale: float) -> Array:
    """Return the bins that lie lower than noise and the lines near them can explain."""
    depth = np.zeros(len(grand.snr))
    # A fit's response changes across its band, so there a line may dig as deep as it is high.
    predicted = max(-_TROUGH_MARGIN * grand.profile.min(), _LEAST_TROUGH)
    share = 1 if combined.response.local.size else predicted
    reach = _whole_reach(grand, combined)
    for place in lines.tolist():
        around = depth[max(place - reach, 0) : place + reach + 1]
        np.maximum(around, share * grand.excess[place], out=around)
    floor = ndtri(_TROUGH_CHANCE / grand.covered.sum()) * min(scale, 2)
    return np.flatnonzero(grand.excess < floor - depth * _mostly_positive(grand, floor))


def _mostly_positive(grand: Grand, floor: float) -> bool:
    """Say whether the bins beyond the noise are mostly high, as lines leave them.

    Misfit is even.
    """
    high, low = grand.excess[grand.excess > -floor], grand.excess[grand.excess < floor]
    profile = grand.profile
    lobes = np.minimum(profile, 0) @ profile / (np.maximum(profile, 0) @ profile)
    kept = (grand.xi * grand.eta)[grand.excess.argmax()]
    allowed = _TROUGH_MARGIN * max(lobes, 1 / kept - 1, _LEAST_TROUGH)
    return bool(low @ low <= allowed * (high @ high))
