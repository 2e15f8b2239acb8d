"""The holes in a limit, each with what made it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.intervals import dilate, intervals
from haloscope.pipeline.scan import Scan, under_narrow_lines
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import beside
from haloscope.pipeline.search.threshold_limit import Limit


class Hole(NamedTuple):
    """The rest frequencies, in Hz, between which nothing is excluded, and why."""

    start: float
    stop: float
    cause: str


def find_holes(scans: Sequence[Scan], grand: Grand, limit: Limit, unsettled: Array) -> list[Hole]:
    """Return each stretch within the segments in which nothing is excluded, by rising frequency.

    `unsettled` has the bins of the candidates that are open.
    """
    left = ~np.isfinite(limit.bound) & grand.by_segment(_within_data, False)
    edges, holes = grand.edges, list[Hole]()
    for cause, bins in _causes(scans, grand, unsettled) if left.any() else ():
        holes += [Hole(float(edges[a]), float(edges[b]), cause) for a, b in intervals(left & bins)]
        left &= ~bins
        if not left.any():
            break
    return sorted(holes)


def _within_data(grand: Grand) -> Array:
    covered = grand.covered
    return np.asarray(np.maximum.accumulate(covered) & np.maximum.accumulate(covered[::-1])[::-1])


def _causes(scans: Sequence[Scan], grand: Grand, unsettled: Array) -> Iterator[tuple[str, Array]]:
    """Yield each cause with its bins. A bin is put down to the first that has it."""
    hertz, empty = grand.frequency.to_value(u.Hz), ~grand.covered

    def touching(flags: Array) -> Array:
        """Return the stretches without data that hold any of these bins."""
        number = np.cumsum(np.diff(empty, prepend=False) & empty) * empty
        return np.isin(number, number[dilate(flags, 1) & empty]) & empty

    def between(ranges: Sequence[tuple[u.Quantity, u.Quantity]]) -> Array:
        found = np.zeros(len(hertz), bool)
        for start, stop in ranges:
            low, high = np.searchsorted(hertz, [start.to_value(u.Hz), stop.to_value(u.Hz)])
            found[max(low - 1, 0) : high + 1] = True
        return touching(found)

    yield "candidate", dilate(beside(grand, unsettled), grand.orbital_shift)
    narrow = under_narrow_lines(grand, scans)
    yield "narrow line", narrow | touching(narrow)
    if grand.noise:
        yield "deficit or baseline misfit", beside(grand, grand.noise.troughs)
    yield "side lobe of a line", grand.covered
    injections = [(own.low, own.high) for scan in scans for own in scan.hardware_injections]
    yield "hardware injection", between(injections)
    masks = [mask for scan in scans for mask in scan.provenance.spec.get("masks", ())]
    yield "mask", between([(u.Quantity(m["start"]), u.Quantity(m["stop"])) for m in masks])
    unspanned = ~np.any([scan.spans(grand.frequency) for scan in scans], axis=0)
    yield "cut spectra", touching(unspanned & _anywhere(scans, hertz, _cut_bands))
    yield "no spectrum", touching(unspanned)
    yield "spur in IF", touching(_anywhere(scans, hertz, _spurs))
    yield "dead, masked or unusable bins", empty


def _anywhere(scans: Sequence[Scan], hertz: Array, ranges_of: Callable[[Scan], Array]) -> Array:
    """Return true at each frequency that lies in a range of any scan."""
    starts, stops = np.hstack([ranges_of(scan) for scan in scans])
    first, last = np.searchsorted(hertz, starts) - 1, np.searchsorted(hertz, stops) + 1
    size = len(hertz) + 2
    change = np.bincount(first.clip(0), None, size) - np.bincount(last, None, size)
    return np.asarray(np.cumsum(change)[: len(hertz)] > 0)


def _lowest_frequency(scan: Scan) -> Array:
    """Return the frequency in Hz of each spectrum's lowest bin."""
    first, sample = scan.log["first_frequency"].to_value(u.Hz), scan.sample
    lowest = (sample.start - sample.first * scan.combined.grid.bin_width).to_value(u.Hz)
    return np.asarray(np.nan_to_num(first + lowest - first[sample.row]))


def _spurs(scan: Scan) -> Array:
    """Return where each spur lay in the spectra."""
    width, lowest = scan.combined.grid.bin_width.to_value(u.Hz), _lowest_frequency(scan)[scan.used]
    ends = np.reshape(intervals(scan.survey.flagged), (-1, 2)).T * width
    return np.asarray((ends[..., None] + np.unique(lowest)).reshape(2, -1))


def _cut_bands(scan: Scan) -> Array:
    lowest = _lowest_frequency(scan)[~scan.used]
    span = len(scan.survey.flagged) * scan.combined.grid.bin_width.to_value(u.Hz)
    return np.array([lowest, lowest + span])
