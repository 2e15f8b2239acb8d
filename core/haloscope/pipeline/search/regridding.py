"""A scan's grand spectrum at the frequencies of another grid.

Each bin of that grid takes the scan's window that suits it best, with the SNR that this window has
for an axion in that bin.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.errors import InputError
from haloscope.framework.spec import Spec
from haloscope.pipeline.noise.record import MeasuredNoise
from haloscope.pipeline.search.grand import PER_BIN, Grand
from haloscope.pipeline.search.matched_filter import grand_spectrum
from haloscope.pipeline.search.segments import SAME_BINS, TIE, stacked
from haloscope.pipeline.search.threshold_limit import scalloping_sigma
from haloscope.pipeline.spectra.combined import Combined

# A scan's windows are tried at this many shifts, which brings one within a fiftieth of a line.
_SHIFTS = 5
# The offsets within a bin at which an axion's SNR is computed.
_OFFSETS = 16
# A line's side lobes are followed for at most this many bins on each side.
_MOST_LOBE_BINS = 20_000


class Bins(NamedTuple):
    """Evenly spaced rest frequencies, in Hz."""

    start: float
    step: float
    size: int

    @classmethod
    def of(cls, grand: Grand) -> "Bins":
        """Return those that a grand spectrum tests."""
        return cls(float(grand.start.to_value(u.Hz)), grand.window.step, len(grand.snr))

    def position(self, frequency: Any) -> Array:
        """Return the distance of each frequency from the first bin, in bins."""
        return np.asarray((frequency - self.start) / self.step)

    def holds(self, other: "Bins") -> bool:
        """Say whether the `other` bins coincide with these, or with their continuation."""
        first, last = self.position(other.start + np.array([0, other.size]) * other.step)
        return bool(max(abs(first - round(first)), abs(last - first - other.size)) < SAME_BINS)


@attrs.frozen(eq=False)
class Searched:
    """A scan that has been searched by itself."""

    combined: Combined
    spec: Spec
    grand: Grand
    scalloping: float
    _shifted: dict[int, Grand] = attrs.field(factory=dict, init=False)

    @classmethod
    def of(cls, combined: Combined, spec: Spec) -> "Searched":
        """Search a combined spectrum. `scalloping` is as `Limit.scatter`, and mostly zero."""
        grand, search = grand_spectrum(combined, spec), spec.search
        threshold = search.threshold or search.target_snr - NormalDist().inv_cdf(search.confidence)
        return cls(combined, spec, grand, scalloping_sigma(grand, threshold, search.confidence))

    def shifted(self, bins: int) -> Grand:
        """Return its grand spectrum with every window so many combined bins lower."""
        if bins and bins not in self._shifted:
            self._shifted[bins] = grand_spectrum(self.combined.padded(bins, 0), self.spec)
        return self._shifted.get(bins, self.grand)


def on_grid(target: Grand, combined: Combined, spec: Spec) -> Grand:
    """Return a scan's grand spectrum at all the frequencies that `target` tests."""
    scan = Searched.of(combined, spec)
    segments = [_on_segment(segment, scan) for _, segment in target.segments()]
    if not any(segment.covered.any() for segment in segments):
        raise InputError("a scan has no data at any of the frequencies searched")
    if not target.pieces:
        return segments[0]
    grand, own = stacked(target.pieces, segments), scan.grand.noise
    deficits = (grand.noise or MeasuredNoise()).troughs
    return attrs.evolve(grand, noise=own and attrs.evolve(own, troughs=deficits))


def _on_segment(target: Grand, scan: Searched) -> Grand:
    bins = Bins.of(target)
    first, own = regridded(scan, bins)
    ends = (first, bins.size - first - len(own.snr))
    fluctuations = own.fluctuations and attrs.evolve(
        own.fluctuations,
        noise=np.pad(own.fluctuations.noise, ends),
        signal=np.pad(own.fluctuations.signal, ends),
        kept=np.pad(own.fluctuations.kept, ends, constant_values=1),
    )
    arrays: dict[str, Any] = {name: np.pad(getattr(own, name), ends) for name in PER_BIN}
    return attrs.evolve(
        own,
        start=target.start,
        **arrays,
        recurrent=own.recurrent + first,
        noise=own.noise and attrs.evolve(own.noise, troughs=own.noise.troughs + first),
        fluctuations=fluctuations,
    )


def regridded(scan: Searched, bins: Bins) -> tuple[int, Grand]:
    """Return the first of the `bins` in a scan's range, and its grand spectrum from there on."""
    own, own_bins = scan.grand, Bins.of(scan.grand)
    ends = bins.position(own_bins.start + np.array([-0.5, own_bins.size - 0.5]) * own_bins.step)
    first, stop = np.clip(np.ceil(ends), 0, bins.size).astype(int).tolist()
    wanted = Bins(bins.start + first * bins.step, bins.step, stop - first)
    frequency = wanted.start + np.arange(wanted.size) * wanted.step
    nearest = np.clip(np.rint(own_bins.position(frequency) + TIE), 0, own_bins.size - 1).astype(int)
    if bins.holds(own_bins) or not wanted.size:
        values = np.array([getattr(own, name)[nearest] for name in PER_BIN])
    else:
        centre = _best_offset(scan)
        values, offset = _nearest_windows(scan, frequency - centre)
        values[1] *= _relative_snr(scan, offset + centre, bins.step)
        values[:, values[1] <= 0] = 0

    def moved(index: Array) -> Array:
        place = np.rint(wanted.position(own_bins.start + index * own_bins.step)).astype(int)
        return np.unique(place[(place >= 0) & (place < wanted.size)])

    fluctuations = own.fluctuations and attrs.evolve(
        own.fluctuations,
        noise=np.where(values[1] > 0, own.fluctuations.noise[nearest], 0),
        signal=np.where(values[1] > 0, own.fluctuations.signal[nearest], 0),
        kept=own.fluctuations.kept[nearest],
    )
    return first, attrs.evolve(
        _with_step(own, bins.step),
        start=wanted.start * u.Hz,
        **dict(zip(PER_BIN, values, strict=True)),
        recurrent=moved(own.recurrent),
        noise=own.noise and attrs.evolve(own.noise, troughs=moved(own.noise.troughs)),
        fluctuations=fluctuations,
    )


def least_relative_snr(scan: Searched, step: float) -> float:
    """Return the least SNR that `regridded` gives a bin of width `step`, over the scan's mean."""
    ends = _best_offset(scan) + np.array([-0.5, 0.5]) * scan.combined.grid.bin_width.to_value(u.Hz)
    return float(_relative_snr(scan, ends, step).min())


def _best_offset(scan: Searched) -> float:
    """Return how far, in Hz, the axions for which a window is best lie from those that it tests.

    A window of wide bins is placed to hold the most power, and not to give the most SNR.
    """
    if not scan.scalloping:
        return 0.0
    width = scan.combined.grid.bin_width.to_value(u.Hz)
    centres = np.linspace(-1, 1, 4 * _OFFSETS + 1) * scan.grand.window.step
    ends = _relative_snr(scan, centres + np.array([[-0.5], [0.5]]) * width, 0)
    return float(centres[ends.min(axis=0).argmax()])


def _nearest_windows(scan: Searched, frequency: Array) -> tuple[Array, Array]:
    """Return the values of the window nearest to each frequency, and the distance to it in Hz."""
    rebin, width = scan.grand.window.rebin, scan.combined.grid.bin_width.to_value(u.Hz)
    position = (frequency - scan.grand.start.to_value(u.Hz)) / width
    shifts = np.unique(-np.rint(position + TIE).astype(int) % rebin)
    if len(shifts) > _SHIFTS:
        shifts = np.arange(_SHIFTS) * rebin // _SHIFTS
    values, nearest = np.zeros((len(PER_BIN), len(position))), np.full(len(position), np.inf)
    for shift in shifts.tolist():
        grand = scan.shifted(shift)
        index = np.rint((position + shift + TIE) / rebin).clip(0, len(grand.snr) - 1).astype(int)
        offset = (position + shift - index * rebin) * width
        better = np.abs(offset) < np.abs(nearest)
        nearest[better] = offset[better]
        values[:, better] = [getattr(grand, name)[index[better]] for name in PER_BIN]
    return values, nearest


def _relative_snr(scan: Searched, offset: Array, step: float) -> Array:
    """Return the SNR of axions across a bin of width `step`, `offset` Hz from a grand bin's own.

    It is their mean, or the least of them if the scan's bins are so wide that the offset matters.
    """
    grand, window = scan.grand, scan.grand.window
    middle = grand.frequency[len(grand.snr) // 2].to_value(u.Hz)
    table = np.linspace(-1, 1, 4 * _OFFSETS + 1) * max(np.abs(offset).max(), TINY)
    offsets = table[:, None] + ((np.arange(_OFFSETS) + 0.5) / _OFFSETS - 0.5) * step
    offsets = offsets.ravel() + (window.misalignment - 0.5) * window.step
    sums = window.aligned_weights(scan.spec.lineshape, middle, offsets) @ grand.weights
    across = np.min if scan.scalloping else np.mean
    ratio = across(sums.reshape(len(table), -1), axis=1) / (grand.weights @ grand.weights)
    # The filter removes about the same power from the line at every offset.
    kept = min(np.median((grand.xi * grand.eta)[grand.covered]), 1)
    return np.asarray(1 + (np.interp(offset, table, ratio) - 1) / kept)


def _with_step(grand: Grand, step: float) -> Grand:
    """Return a grand spectrum with the fields that describe a line restated in bins of `step`."""
    window, ratio = grand.window, grand.window.step / step
    if ratio == 1:
        return grand
    length, half = int(np.ceil(window.length * ratio - SAME_BINS)), len(grand.profile) // 2
    reach = max(int(np.ceil((grand.reach + 1) * ratio - SAME_BINS)) - 1, 1)
    far = max(min(int(half * ratio), _MOST_LOBE_BINS), 3 * length, 2 * reach, 16)
    lags = np.arange(-far, far + 1) / ratio
    return attrs.evolve(
        grand,
        window=attrs.evolve(
            window,
            bin_width=step * u.Hz,
            rebin=1,
            length=length,
            misalignment=0.5 + (window.misalignment - 0.5) * ratio,
        ),
        weights=grand.weights[np.minimum(np.arange(length) / ratio, window.length - 1).astype(int)],
        correlation=np.interp(
            lags[far:], np.arange(len(grand.correlation)), grand.correlation, 0, 0
        ),
        reach=reach,
        profile=np.interp(lags, np.arange(-half, half + 1), grand.profile, 0, 0),
    )
