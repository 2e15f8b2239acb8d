"""A frequency axis that is a list of segments, each evenly spaced.

The segments' bins are held end to end in one *stacked* grand spectrum, so that whatever works bin
by bin needs no loop over them. A few empty bins stand for each gap, however wide it is.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.intervals import intervals
from haloscope.pipeline.noise.record import MeasuredNoise
from haloscope.pipeline.search.candidates import Candidates, expected_candidates, rescan_trials
from haloscope.pipeline.search.grand import HEIGHTS, PER_BIN, Grand, Piece, ScanResponse
from haloscope.pipeline.search.threshold_limit import Limit
from haloscope.pipeline.spectra.band import check_scan_size

# Two grids are the same if their bins lie within this fraction of a step of each other.
SAME_BINS = 0.02
# A frequency that lies half way between two bins is moved up by this fraction of one.
TIE = 1e-3
# A hole counts as a gap between two ranges if it is this many windows wide.
_GAP_WINDOWS = 50


@attrs.frozen(eq=False)
class Segment:
    """An evenly spaced stretch of a result's frequencies.

    Attributes
    ----------
    grand, limit
        Its grand spectrum and its limit. Where one scan is alone, they are that scan's own.
    """

    grand: Grand
    limit: Limit


def segments_of(grand: Grand, limit: Limit) -> list[Segment]:
    """Return the segments of a stacked grand spectrum and its limit."""
    if not grand.pieces:
        return [Segment(grand, limit)]
    return [Segment(own, limit.take(bins)) for bins, own in grand.segments()]


def lay_end_to_end(segments: Sequence[Grand]) -> Grand:
    """Return the stack of some segments, by rising frequency, each with its scans' `responses`."""
    pieces = [_piece_of(segments[0])]
    for before, after in pairwise(segments):
        pieces += [*_gap_between(before, after), _piece_of(after)]
    counts = np.sum([expected_candidates(segment, HEIGHTS) for segment in segments], axis=0)
    grand = attrs.evolve(stacked(pieces, segments), crowding=np.ones(len(HEIGHTS)))
    return attrs.evolve(grand, crowding=counts / expected_candidates(grand, HEIGHTS))


def _piece_of(segment: Grand) -> Piece:
    start, size = float(segment.start.to_value(u.Hz)), len(segment.snr)
    return Piece(start=start, step=segment.window.step, size=size, description=segment)


def _gap_between(before: Grand, after: Grand) -> list[Piece]:
    """Return enough empty bins to keep two segments' lines apart, unless one scan spans both."""
    last, first = before.frequency[-1].to_value(u.Hz), after.start.to_value(u.Hz)
    low, high = last + before.window.step / 2, first - after.window.step / 2
    scans = [{response.scan for response in grand.responses} for grand in (before, after)]
    if high - low < SAME_BINS * after.window.step:
        if scans[0] & scans[1]:
            return []
        low, high = (last + first) / 2 + np.array([-TIE, TIE]) * (first - last)
    size = max(
        len(response.profile) + grand.orbital_shift
        for grand in (before, after)
        for response in grand.responses
    )
    return [Piece(start=low + (high - low) / size / 2, step=(high - low) / size, size=size)]


def stacked(layout: Sequence[Piece], segments: Sequence[Grand]) -> Grand:
    """Return one grand spectrum from a segment for each piece of a `layout` that is not a gap."""
    starts = np.cumsum([0, *(piece.size for piece in layout)])
    numbers = [number for number, piece in enumerate(layout) if piece.description]
    placed = [(slice(*starts[n : n + 2]), own) for n, own in zip(numbers, segments, strict=True)]

    def joined(arrays: Sequence[Array | None], fill: float = 0) -> Array:
        values = np.full(starts[-1], fill, float)
        for (bins, _), own in zip(placed, arrays, strict=True):
            values[bins] = fill if own is None else own
        return values

    def indices(each: Sequence[Array]) -> Array:
        return np.concatenate(
            [own + bins.start for (bins, _), own in zip(placed, each, strict=True)]
        )

    responses = [own.responses or (own.response(),) for own in segments]
    before = np.cumsum([0, *map(len, responses)])
    broadest = [
        n + (s.broadest if s.responses else 0) for n, s in zip(before, segments, strict=False)
    ]
    noises = [own.noise or MeasuredNoise() for own in segments]
    each = [own.fluctuations for own in segments]
    fluctuations = next(filter(None, each), None)
    pieces = list(layout)
    for number, own in zip(numbers, segments, strict=True):
        empty: dict[str, Any] = dict.fromkeys(PER_BIN, np.zeros(0))
        description = attrs.evolve(own, **empty, fluctuations=None)
        pieces[number] = attrs.evolve(layout[number], description=description)
    arrays: dict[str, Any] = {n: joined([getattr(own, n) for own in segments]) for n in PER_BIN}
    return attrs.evolve(
        min(segments, key=lambda own: own.window.step),
        **arrays,
        start=layout[0].start * u.Hz,
        recurrent=indices([own.recurrent for own in segments]),
        noise=MeasuredNoise(troughs=indices([noise.troughs for noise in noises])),
        fluctuations=fluctuations
        and attrs.evolve(
            fluctuations,
            noise=joined([own.noise if own else None for own in each]),
            signal=joined([own.signal if own else None for own in each]),
            kept=joined([own.kept if own else None for own in each], 1.0),
        ),
        orbital_loss=max(own.orbital_loss for own in segments),
        orbital_shift=max(own.orbital_shift for own in segments),
        responses=tuple(response for own in responses for response in own),
        broadest=joined(broadest).astype(np.int32),
        pieces=tuple(pieces),
    )


def as_segment(grand: Grand, scan: int) -> Grand:
    """Return one scan's own grand spectrum as a segment of a joint search."""
    own = attrs.evolve(grand.response(), trials=rescan_trials(grand), scan=scan)
    return attrs.evolve(grand, responses=(own,), broadest=np.zeros(len(grand.snr), np.int32))


def covered_ranges(grand: Grand) -> list[list[float]]:
    """Return the first and the last rest frequency, in Hz, of each range that has data."""
    hertz, ranges = grand.frequency.to_value(u.Hz), list[list[float]]()
    in_segment = grand.by_segment(lambda _: True, False)
    for low, high in intervals(in_segment):
        window, last = grand.response_at(low).window, -np.inf
        for first, stop in intervals(grand.covered[low:high]):
            if hertz[low + first] - last > _GAP_WINDOWS * window.length * window.step:
                ranges.append([float(hertz[low + first]), 0])
            ranges[-1][1] = last = float(hertz[low + stop - 1])
    return ranges


def even_bins(grand: Grand) -> Piece:
    """Return the bins of a stack's finest segment, continued over its whole range."""
    if not grand.pieces:
        return _piece_of(grand)
    finest = min((p for p in grand.pieces if p.description), key=lambda p: round(np.log(p.step), 6))
    first, last = grand.pieces[0], grand.pieces[-1]
    ends = np.array([first.start - first.step / 2, last.start + (last.size - 0.5) * last.step])
    # No bin reaches past the ends.
    ends = (ends - finest.start) / finest.step + 0.5
    low, high = np.ceil(ends[0] - SAME_BINS), np.floor(ends[1] + SAME_BINS)
    return attrs.evolve(finest, start=finest.start + low * finest.step, size=int(high - low))


def _under_even_bins(grand: Grand) -> tuple[Piece, Array]:
    """Return the even bins, and the stack's bin at the lower end, middle and upper end of each."""
    even = even_bins(grand)
    check_scan_size(even.size, even.step * u.Hz, "one even grid", "its first segment to its last")
    places = np.arange(even.size) + np.array([[SAME_BINS - 0.5], [TIE], [0.5 - SAME_BINS]])
    under = np.searchsorted(grand.edges, even.start + places * even.step, "right") - 1
    return even, under.clip(0, len(grand.snr) - 1)


def _nearest_even_bin(grand: Grand, index: Array) -> Array:
    even = even_bins(grand)
    place = (grand.frequency.to_value(u.Hz)[index] - even.start) / even.step
    return np.asarray(np.rint(place - TIE).astype(int).clip(0, even.size - 1))


def even_grand(grand: Grand) -> Grand:
    """Return a stack on one even grid. Each bin has the least SNR of those that it overlaps."""
    if not grand.pieces:
        return grand
    even, under = _under_even_bins(grand)
    nearest, snr = under[1], grand.snr[under].min(axis=0)
    arrays: dict[str, Any] = {name: getattr(grand, name)[nearest] * (snr > 0) for name in PER_BIN}
    noise = grand.noise or MeasuredNoise()
    return attrs.evolve(
        grand,
        **(arrays | {"snr": snr}),
        start=even.start * u.Hz,
        window=even.description.window if even.description else grand.window,
        recurrent=_nearest_even_bin(grand, grand.recurrent),
        noise=attrs.evolve(noise, troughs=_nearest_even_bin(grand, noise.troughs)),
        fluctuations=grand.fluctuations and grand.fluctuations.take(nearest),
        responses=tuple(_in_steps(response, even.step) for response in grand.responses),
        broadest=grand.broadest[nearest],
        pieces=(),
    )


def _in_steps(response: ScanResponse, step: float) -> ScanResponse:
    ratio, half = response.step / step, len(response.profile) // 2
    lags = np.arange(-int(half * ratio), int(half * ratio) + 1) / ratio
    profile = np.interp(lags, np.arange(-half, half + 1), response.profile)
    reach = int(np.ceil((response.reach + 1) * ratio - SAME_BINS)) - 1
    return attrs.evolve(response, reach=reach, profile=profile, step=step)


def even_limit(limit: Limit, grand: Grand) -> Limit:
    """Return a stack's limit on one even grid. Each bin takes the weakest that it overlaps."""
    if not grand.pieces:
        return limit
    even, under = _under_even_bins(grand)
    weakest = under[limit.sensitivity[under].argmax(axis=0), np.arange(even.size)]
    return attrs.evolve(
        limit.take(weakest),
        frequency=(even.start + np.arange(even.size) * even.step) << u.Hz,
        open=np.asarray(limit.open[under].any(axis=0)),
    )


def weakest_on_even_grid(values: u.Quantity, grand: Grand) -> u.Quantity:
    """Return the largest of a stack's values that each bin of its even grid overlaps."""
    return values[_under_even_bins(grand)[1]].max(axis=0) if grand.pieces else values


def even_candidates(candidates: Candidates, grand: Grand) -> Candidates:
    """Return a stack's candidates, with the numbers of their bins on the even grid."""
    if not grand.pieces:
        return candidates
    return attrs.evolve(candidates, index=_nearest_even_bin(grand, candidates.index))
