"""One grand spectrum from several scans, whose grids, bins and filters may differ.

Each scan is searched with its own response, at the frequencies that the first one tests. Then
R = √ΣR_i² and x = ΣR_i x_i / R, R being the SNR and x the excess.
"""

from collections.abc import Sequence

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.errors import InputError
from haloscope.framework.spec import Spec
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.matched_filter import grand_spectrum
from haloscope.pipeline.search.noise.record import MeasuredNoise
from haloscope.pipeline.search.noise.scaling import scale_to_measured_noise
from haloscope.pipeline.spectra.band import check_scan_size
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.few_averages import Fluctuations

# A scan's windows are tried at this many shifts, which brings one within a fiftieth of a line.
_SHIFTS = 5
# The offsets within a bin over which an axion's SNR is averaged.
_OFFSETS = 16


def spanning(lead: Combined, others: Sequence[Combined]) -> Combined:
    """Return a combined spectrum padded to span the others too."""
    grids = [part.grid for part in (lead, *others)]
    width, start = lead.grid.bin_width, lead.grid.start
    low = min(float((grid.start - start) / width) for grid in grids)
    high = max(float((grid.start + grid.size * grid.bin_width - start) / width) for grid in grids)
    check_scan_size(high - low, width, "the joint scan", "its lowest part to its highest")
    return lead.padded(-round(low), round(high) - lead.grid.size)


def joint_spectrum(parts: Sequence[tuple[str, Combined, Spec]]) -> Grand:
    """Return the grand spectrum of named scans. The first must span them all."""
    (_, lead, spec), names = parts[0], [name for name, _, _ in parts]
    first = grand_spectrum(lead, spec)
    grands = [first, *(on_grid(first, combined, own) for _, combined, own in parts[1:])]
    weight = np.maximum(sum(grand.snr**2 for grand in grands), TINY**2)

    def mean(name: str) -> Array:
        return np.asarray(sum(grand.snr**2 * getattr(grand, name) for grand in grands) / weight)

    joint = attrs.evolve(
        first,
        excess=sum(grand.snr * grand.excess for grand in grands) / np.sqrt(weight),
        snr=np.where(weight > TINY**2, np.sqrt(weight), 0),
        xi=mean("xi"),
        eta=mean("eta"),
        recurrent=np.unique(np.concatenate([grand.recurrent for grand in grands])),
        fluctuations=_strongest([grand.fluctuations for grand in grands]),
    )
    # Structure that repeats from one scan to the next shows only in their sum.
    joint = scale_to_measured_noise(
        joint, np.zeros(1), np.zeros(1), lead, MeasuredNoise(), spec.search
    )
    noise = joint.noise or MeasuredNoise()
    noises = [grand.noise or MeasuredNoise() for grand in grands]
    named = list(zip(names, noises, strict=True))
    deficits = np.unique(np.concatenate([own.troughs for own in (noise, *noises)]))
    doubts = tuple(f"{name}: {text}" for name, own in named for text in own.distrust)
    notes = tuple(
        f"In {name}, the noise is taken as {own.widening * own.correlated:.3f} times that "
        f"predicted, because {', and '.join(own.reasons)}."
        for name, own in named
        if own.reasons
    )
    noise = attrs.evolve(noise, troughs=deficits, distrust=doubts + noise.distrust, parts=notes)
    return attrs.evolve(joint, noise=noise)


def _strongest(each: Sequence[Fluctuations | None]) -> Fluctuations | None:
    """Return the largest fluctuations of any scan in each bin, which errs to a weaker limit."""
    known = [own for own in each if own is not None]
    if not known:
        return None
    noise, signal = np.max([(own.noise, own.signal) for own in known], axis=0)
    return attrs.evolve(known[0], noise=noise, signal=signal, kept=np.ones(len(noise)))


def on_grid(target: Grand, combined: Combined, spec: Spec) -> Grand:
    """Return a scan's grand spectrum at the frequencies that `target` tests."""
    own, wanted = grand_spectrum(combined, spec), target.frequency.to_value(u.Hz)
    rebin, width = own.window.rebin, combined.grid.bin_width.to_value(u.Hz)
    position = (wanted - own.start.to_value(u.Hz)) / width
    inside = np.flatnonzero((position > -rebin) & (position < combined.grid.size))
    shifts = np.unique(-np.rint(position[inside]).astype(int) % rebin)
    if len(shifts) > _SHIFTS:
        shifts = np.arange(_SHIFTS) * rebin // _SHIFTS
    names, nearest = ("excess", "snr", "xi", "eta"), np.full(len(wanted), np.inf)
    values = np.zeros((len(names), len(wanted)))
    for shift in shifts.tolist():
        grand = grand_spectrum(combined.padded(shift, 0), spec) if shift else own
        shifted = position[inside] + shift
        index = np.clip(np.rint(shifted / rebin), 0, len(grand.snr) - 1).astype(int)
        offset = (shifted - index * rebin) * width
        better = np.abs(offset) < np.abs(nearest[inside])
        nearest[inside[better]] = offset[better]
        values[:, inside[better]] = [getattr(grand, name)[index[better]] for name in names]
    if not values[1].any():
        raise InputError("a scan has no data at any of the frequencies searched")
    values[1, inside] *= _relative_snr(own, spec, nearest[inside], target.window.step)
    values[:, values[1] <= 0] = 0

    def moved(index: Array) -> Array:
        frequency = own.start + index * own.step
        bins = np.rint(((frequency - target.start) / target.step).to_value(u.one))
        return np.unique(np.clip(bins, 0, len(wanted) - 1).astype(int))

    noise = own.noise and attrs.evolve(own.noise, troughs=moved(own.noise.troughs))
    excess, snr, xi, eta = values
    at = np.clip(np.rint(position / rebin), 0, len(own.snr) - 1).astype(int)
    if (fluctuations := own.fluctuations) is not None:
        noise_skew, signal = (
            np.where(snr > 0, v[at], 0) for v in (fluctuations.noise, fluctuations.signal)
        )
        fluctuations = attrs.evolve(
            fluctuations, noise=noise_skew, signal=signal, kept=fluctuations.kept[at]
        )
    return attrs.evolve(
        target,
        excess=excess,
        snr=snr,
        xi=xi,
        eta=eta,
        recurrent=moved(own.recurrent),
        noise=noise,
        fluctuations=fluctuations,
    )


def _relative_snr(grand: Grand, spec: Spec, offset: Array, step: float) -> Array:
    """Return the SNR of axions across a bin of width `step`, `offset` Hz from a grand bin's own."""
    window, middle = grand.window, grand.frequency[len(grand.snr) // 2].to_value(u.Hz)
    table = np.linspace(-1, 1, 2 * _OFFSETS + 1) * max(np.abs(offset).max(), TINY)
    offsets = table[:, None] + ((np.arange(_OFFSETS) + 0.5) / _OFFSETS - 0.5) * step
    offsets = offsets.ravel() + (window.misalignment - 0.5) * window.step
    sums = window.aligned_weights(spec.lineshape, middle, offsets) @ grand.weights
    ratio = sums.reshape(len(table), -1).mean(axis=1) / (grand.weights @ grand.weights)
    # The filter removes about the same power from the line at every offset.
    kept = min(np.median((grand.xi * grand.eta)[grand.covered]), 1)
    return np.asarray(1 + (np.interp(offset, table, ratio) - 1) / kept)
