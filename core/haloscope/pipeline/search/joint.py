"""One segment from the scans that overlap there, whose grids, bins and filters may differ.

Each scan is searched with its own response and its own noise, and is brought onto a grid that suits
the finest of them. Then R = √ΣR_i² and x = ΣR_i x_i / R, R being the SNR and x the excess. The work
for a scan is in proportion to its own range.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import TINY, Array
from haloscope.pipeline.noise.grand_spectrum import Filtering, measure_lines
from haloscope.pipeline.noise.record import MeasuredNoise
from haloscope.pipeline.noise.scaling import choose_scale
from haloscope.pipeline.search.candidates import expected_candidates, rescan_trials
from haloscope.pipeline.search.grand import HEIGHTS, Grand, ScanResponse
from haloscope.pipeline.search.regridding import Bins, Searched, regridded
from haloscope.pipeline.search.segments import SAME_BINS
from haloscope.pipeline.spectra.band import check_scan_size
from haloscope.pipeline.spectra.few_averages import Fluctuations

# Where an axion's offset in a scan's bin matters, the joint grid has this many bins in that one.
_DIVISIONS = 5
# Scans can share one allowance for that offset if their scalloping differs by less than this.
_SAME_SCALLOPING = 0.02
# A scan matters in a bin if it has this fraction of the SNR².
_MATTERS = 0.1


class _Placed(NamedTuple):
    """A scan, the joint bins in its range, and its grand spectrum in those."""

    scan: Searched
    bins: slice
    grand: Grand


def joint_segment(numbered: Mapping[int, Searched], low: float, high: float) -> Grand:
    """Return the grand spectrum from `low` to `high` Hz of some scans, by their numbers."""
    scans = list(numbered.values())
    bins, finest = _joint_bins(scans, low, high)
    placed = []
    for scan in scans:
        first, grand = regridded(scan, bins)
        placed.append(_Placed(scan, slice(first, first + len(grand.snr)), grand))

    def total(terms: Iterable[Array]) -> Array:
        found = np.zeros(bins.size)
        for own, term in zip(placed, terms, strict=True):
            found[own.bins] += term
        return found

    weight = total(own.grand.snr**2 for own in placed)
    shares = [own.grand.snr**2 / np.maximum(weight[own.bins], TINY**2) for own in placed]
    each = list(zip((own.grand for own in placed), shares, strict=True))
    joint = attrs.evolve(
        placed[finest].grand,
        start=bins.start * u.Hz,
        excess=total(np.sqrt(share) * grand.excess for grand, share in each),
        snr=np.sqrt(weight),
        xi=total(share * grand.xi for grand, share in each),
        eta=total(share * grand.eta for grand, share in each),
        recurrent=_all_bins(placed, [own.grand.recurrent for own in placed]),
        fluctuations=_largest_fluctuations(placed, bins.size),
        crowding=np.ones(len(HEIGHTS)),
        responses=tuple(map(_response, placed, numbered)),
        broadest=_broadest(placed, shares, bins.size),
    )
    if scans[finest].scalloping and not bins.holds(Bins.of(scans[finest].grand)):
        # The SNR already is the least of any axion in each bin.
        joint = attrs.evolve(joint, alignments=np.ones((1, 1)))
    counts = sum(
        expected_candidates(own.scan.grand, HEIGHTS) * share.sum() * bins.step / _width(own.scan)
        for own, share in zip(placed, shares, strict=True)
    )
    joint = attrs.evolve(joint, crowding=counts / expected_candidates(joint, HEIGHTS))
    shared = joint.covered & (total(share > 1 - _MATTERS for share in shares) == 0)
    joint = _scaled_where_shared(joint, placed, shared)
    noises = [own.grand.noise or MeasuredNoise() for own in placed]
    noise, own_deficits = joint.noise or MeasuredNoise(), [own.troughs for own in noises]
    deficits = np.union1d(noise.troughs, _all_bins(placed, own_deficits))
    return attrs.evolve(joint, noise=attrs.evolve(noise, troughs=deficits))


def _width(scan: Searched) -> float:
    return float(scan.grand.covered.sum() * scan.grand.window.step)


def _joint_bins(scans: Sequence[Searched], low: float, high: float) -> tuple[Bins, int]:
    """Return the bins that span a range, and the number of the scan that they are laid on."""
    each, scalloping = [Bins.of(scan.grand) for scan in scans], [s.scalloping for s in scans]
    finest = min(range(len(scans)), key=lambda i: (round(np.log(each[i].step), 6), -scalloping[i]))
    start, step, _ = each[finest]
    if not (all(map(each[finest].holds, each)) and np.ptp(scalloping) < _SAME_SCALLOPING):
        coarse = [own.step for own, matters in zip(each, scalloping, strict=True) if matters]
        step /= int(np.ceil(_DIVISIONS * step / min(coarse) - 1e-6)) if coarse else 1
    low = np.floor((low - start) / step + 0.5 + SAME_BINS)
    high = np.ceil((high - start) / step + 0.5 - SAME_BINS)
    check_scan_size(high - low, step * u.Hz, "the joint scan", "its lowest part to its highest")
    return Bins(start + low * step, step, int(high - low)), finest


def _all_bins(placed: Sequence[_Placed], indices: Sequence[Array]) -> Array:
    moved = [index + own.bins.start for own, index in zip(placed, indices, strict=True)]
    return np.unique(np.concatenate(moved))


def _response(own: _Placed, number: int) -> ScanResponse:
    alone = own.scan.grand
    return ScanResponse(
        window=alone.window,
        weights=alone.weights,
        widening=alone.widening,
        reach=own.grand.reach,
        profile=own.grand.profile,
        trials=rescan_trials(alone),
        scan=number,
        step=own.grand.window.step,
    )


def _broadest(placed: Sequence[_Placed], shares: Sequence[Array], size: int) -> Array:
    """Return `Grand.broadest`. Among scans of equal reach, the most sensitive is taken."""
    best, number = np.zeros(size), np.zeros(size, np.int32)
    for i, (own, share) in enumerate(zip(placed, shares, strict=True)):
        score = share + own.grand.reach * (share >= _MATTERS)
        number[own.bins][score > best[own.bins]] = i
        best[own.bins] = np.maximum(best[own.bins], score)
    return number


def _largest_fluctuations(placed: Sequence[_Placed], size: int) -> Fluctuations | None:
    """Return the largest fluctuations of any scan in each bin, which errs to a weaker limit."""
    largest, found = np.zeros((2, size)), None
    for own in placed:
        if (known := own.grand.fluctuations) is not None:
            largest[:, own.bins] = np.maximum(largest[:, own.bins], [known.noise, known.signal])
            found = known
    return found and attrs.evolve(found, noise=largest[0], signal=largest[1], kept=np.ones(size))


def _scaled_where_shared(joint: Grand, placed: Sequence[_Placed], shared: Array) -> Grand:
    """Return the joint spectrum, scaled to the noise that it has where no one scan dominates.

    Structure that repeats from one scan to the next shows only in their sum.
    """
    sharing = [own for own in placed if (shared[own.bins] & own.grand.covered).any()]
    if not sharing:
        return attrs.evolve(joint, noise=MeasuredNoise())
    broadest = max(sharing, key=lambda own: own.grand.bins_alike)
    arrays = {name: getattr(joint, name) * shared for name in ("excess", "snr", "xi", "eta")}
    overlap = attrs.evolve(broadest.grand, **arrays)
    filters = [Filtering.of(own.scan.combined, joint.window.step) for own in sharing]
    filtering = Filtering(max(f.reach for f in filters), any(f.fitted for f in filters))
    noise = measure_lines(overlap, filtering, MeasuredNoise())
    noise, loss = choose_scale(noise, overlap, 1, broadest.scan.spec.search)
    excess = np.where(shared, joint.excess / noise.widening, joint.excess)
    snr = np.where(shared, joint.snr / loss, joint.snr)
    return attrs.evolve(joint, excess=excess, snr=snr, noise=noise)
