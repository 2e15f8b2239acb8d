"""Dividing several scans into segments: where each is alone, and where they overlap."""

from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.intervals import intervals
from haloscope.pipeline.noise.record import MeasuredNoise
from haloscope.pipeline.noise.scaling import scale_notes
from haloscope.pipeline.scan import Scan, distinct_names
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.joint import joint_segment
from haloscope.pipeline.search.lines import CLEAR, lines_above
from haloscope.pipeline.search.regridding import Bins, Searched
from haloscope.pipeline.search.segments import SAME_BINS, as_segment, lay_end_to_end

# A range of rest frequencies, in Hz.
Range = tuple[float, float]


def joint_spectrum(
    scans: Sequence[Scan], finish: Callable[[Grand, Sequence[Scan]], Grand]
) -> Grand:
    """Return the stacked grand spectrum of several scans. `finish` is applied to each segment."""
    searched = [Searched.of(scan.combined, scan.spec) for scan in scans]
    ranges = [_ranges_of(own) for own in searched]
    overlaps = _overlaps(searched, ranges)
    segments = []
    for number, scan in enumerate(scans):
        others = [each for n, own in enumerate(ranges) if n != number for each in own]
        if alone := list(_alone(searched[number].grand, [*overlaps, *others])):
            grand = as_segment(finish(searched[number].grand, [scan]), number)
            segments += [grand.cropped(bins) for bins in alone]
    alone_ends = np.array([[*grand.edges[[0, -1]], grand.window.step] for grand in segments])
    for overlap in overlaps:
        members = [n for n, own in enumerate(ranges) if any(_meet(overlap, each) for each in own)]
        low, high = _up_to_neighbours(overlap, alone_ends.reshape(-1, 3))
        grand = joint_segment({n: searched[n] for n in members}, low, high)
        # In `finish`, the responses are numbered among the members.
        own = tuple(attrs.evolve(r, scan=n) for n, r in enumerate(grand.responses))
        finished = finish(attrs.evolve(grand, responses=own), [scans[n] for n in members])
        segments.append(attrs.evolve(finished, responses=grand.responses))
    return _with_checks(_in_order(segments), searched, distinct_names(scans))


def _meet(one: Range, other: Range) -> bool:
    return one[0] < other[1] and other[0] < one[1]


def _merged(ranges: Sequence[Range], apart: float = 0) -> list[Range]:
    found: list[Range] = []
    for low, high in sorted(ranges):
        if found and low - found[-1][1] <= apart:
            found[-1] = found[-1][0], max(high, found[-1][1])
        else:
            found.append((low, high))
    return found


def _lobes(grand: Grand) -> float:
    """Return how far a line's side lobes reach, in Hz."""
    return len(grand.profile) // 2 * grand.window.step


def _ranges_of(scan: Searched) -> list[Range]:
    """Return the ranges that a scan covers. A hole that side lobes can cross is ignored."""
    bins = Bins.of(scan.grand)
    ends = np.array(intervals(scan.grand.covered)) + np.array([SAME_BINS - 0.5, -SAME_BINS - 0.5])
    return _merged(
        [(a, b) for a, b in (bins.start + ends * bins.step).tolist()], _lobes(scan.grand)
    )


def _overlaps(searched: Sequence[Searched], ranges: Sequence[list[Range]]) -> list[Range]:
    """Return the ranges that two scans or more cover, widened so that no clear line is divided."""
    found, reached = [], -np.inf
    for low, high in sorted(each for own in ranges for each in own):
        found += [(low, min(high, reached))] * (low < reached)
        reached = max(reached, high)
    shared = _merged(found)
    for scan, own in zip(searched, ranges, strict=True):
        grand, mine = scan.grand, [each for each in shared if _meet(each, (own[0][0], own[-1][1]))]
        lines = grand.frequency.value[lines_above(grand, CLEAR)] if mine else np.zeros(0)
        spans = [(at - _lobes(grand), at + _lobes(grand)) for at in lines.tolist()]
        spans = [span for span in spans if any(_meet(span, each) for each in mine)]
        # What is left of a range, if it is shorter than a window, is no segment of its own.
        window = (grand.window.length + 1) * grand.window.step
        ends = [(a, a + window) for a, _ in own] + [(b - window, b) for _, b in own]
        spans += [end for end in ends if any(_meet(end, each) for each in mine)]
        found += [(max(a, c), min(b, d)) for a, b in spans for c, d in own if _meet((a, b), (c, d))]
    return _merged(found)


def _alone(grand: Grand, taken: Sequence[Range]) -> Iterator[slice]:
    """Yield each stretch of a scan's bins that has data, and touches none of the ranges `taken`."""
    bins, free = Bins.of(grand), np.ones(len(grand.snr), bool)
    ends = bins.position(np.reshape(taken, (-1, 2))) + np.array([0.5, 1.5])
    for first, stop in np.floor(ends).clip(0, bins.size).astype(int).tolist():
        free[first:stop] = False
    yield from (slice(a, b) for a, b in intervals(free) if grand.covered[a:b].any())


def _up_to_neighbours(overlap: Range, alone: Array) -> Range:
    """Return an overlap, extended to the last whole bin of any segment that lies next to it.

    `alone` has the lower end, upper end and step of each segment in which one scan is alone.
    """
    (low, high), (starts, stops, steps) = overlap, alone.T
    below = stops[(stops <= low) & (low - stops <= (1 + SAME_BINS) * steps)]
    above = starts[(starts >= high) & (starts - high <= (1 + SAME_BINS) * steps)]
    return float(below.max()) if below.size else low, float(above.min()) if above.size else high


def _in_order(segments: Sequence[Grand]) -> list[Grand]:
    """Return segments by rising frequency, without any empty bins in which two of them overlap."""
    ordered = sorted(segments, key=lambda grand: grand.frequency.value[grand.covered.argmax()])
    for number in range(1, len(ordered)):
        before, after = (grand.frequency.value for grand in ordered[number - 1 : number + 1])
        if before[-1] >= after[0]:
            middle = (
                before[ordered[number - 1].covered][-1] + after[ordered[number].covered][0]
            ) / 2
            stop, first = np.searchsorted(before, middle), np.searchsorted(after, middle, "right")
            ordered[number - 1] = ordered[number - 1].cropped(slice(0, int(stop)))
            ordered[number] = ordered[number].cropped(slice(int(first), len(after)))
    return ordered


def _with_checks(
    segments: list[Grand], searched: Sequence[Searched], names: Sequence[str]
) -> Grand:
    """Return the segments as one grand spectrum, with the checks of each scan and each overlap."""
    noises = [scan.grand.noise or MeasuredNoise() for scan in searched]
    checks = []
    for name, own in zip(names, noises, strict=True):
        checks += [check.about(name) for check in own.checks]
        checks += scale_notes(own, f"In {name}, the noise")
    for segment in (segment for segment in segments if len(segment.responses) > 1):
        checks += segment.noise.checks if segment.noise else ()
        checks += scale_notes(segment.noise, "Where scans overlap, the noise") * (len(segments) > 1)
    grand = segments[0]
    if len(segments) > 1:
        # A stack has no noise scale of its own, so each response takes its segment's.
        grand = lay_end_to_end(segments)
        scales = [segment.widening for segment in segments for _ in segment.responses]
        pairs = zip(grand.responses, scales, strict=True)
        responses = tuple(attrs.evolve(r, widening=r.widening * scale) for r, scale in pairs)
        grand = attrs.evolve(grand, responses=responses)
    stretches = np.hstack([own.stretches for own in noises])
    noise = attrs.evolve(grand.noise or MeasuredNoise(), checks=tuple(checks), stretches=stretches)
    return attrs.evolve(grand, noise=noise)
