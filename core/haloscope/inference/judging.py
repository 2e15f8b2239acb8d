"""Judging each candidate by the rescans (section IX B of the paper)."""

from collections import Counter
from collections.abc import Iterable
from statistics import NormalDist

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.framework.spec import Spec
from haloscope.inference.later_data import unsound_bins
from haloscope.inference.rescan_depth import Depth, rescan_depth
from haloscope.inference.signal_fit import fit_signal, has_grown
from haloscope.pipeline.rescan import Rescan
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import under_narrow_lines
from haloscope.pipeline.search.candidates import candidates_at
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.images import with_images
from haloscope.pipeline.search.lines import CERTAIN, beside, is_ringing, lines_above
from haloscope.pipeline.search.orbit import largest_shift
from haloscope.pipeline.search.threshold_limit import unexcluded_bins
from haloscope.pipeline.verdicts import NOT_RESCANNED, PERSISTENT, REJECTED, VETOED, Verdict, Veto

# A line that only a rescan sees becomes a candidate if noise would give it this seldom in a rescan.
_NEW_LINE_CHANCE = 1e-3
# The outcome that counts among several vetoes of one line.
_PRECEDENCE = ("kept", VETOED, "undetermined")


def with_rescans(result: Result, rescans: Iterable[Rescan]) -> Result:
    """Return a result with more rescans, and the verdicts and open bins that follow from each."""
    for rescan in rescans:
        spec = rescan.scan.spec
        result, depth = (
            attrs.evolve(result, rescans=(*result.rescans, rescan)),
            rescan_depth(result.stacked_limit, rescan),
        )
        earlier = result.verdicts or (Verdict(status=NOT_RESCANNED),) * len(
            result.stacked_candidates
        )
        verdicts = tuple(
            before
            if before.status in (REJECTED, VETOED)
            else _judge(result, spec, depth, i, before)
            for i, before in zip(result.stacked_candidates.index.tolist(), earlier, strict=True)
        )
        result = _with_new_lines(attrs.evolve(result, verdicts=verdicts))
        result = attrs.evolve(
            result, limit=attrs.evolve(result.stacked_limit, open=_still_open(result, depth))
        )
    return result


def with_vetoes(result: Result, earlier: Iterable[Verdict]) -> Result:
    """Return a result in which each candidate has the vetoes of `earlier` verdicts on its line.

    If those disagree, the candidate is kept.
    """
    grand, verdicts = result.stacked_grand, list(result.verdicts)
    vetoes: dict[int, list[Veto]] = {}
    for old in earlier:
        if old.veto is not None and old.signal is not None:
            near = grand.around(int(grand.index(old.signal.frequency)))
            for i in np.flatnonzero(np.isin(result.stacked_candidates.index, near)).tolist():
                vetoes.setdefault(i, []).append(old.veto)
    for i, tests in vetoes.items():
        if verdicts[i].status == PERSISTENT:
            veto = min(tests, key=lambda own: (_PRECEDENCE.index(own.outcome), own.evidence))
            disputed = veto.outcome != VETOED and any(own.outcome == VETOED for own in tests)
            verdicts[i] = attrs.evolve(
                verdicts[i],
                status=VETOED if veto.outcome == VETOED else PERSISTENT,
                veto=veto,
                advice=veto.evidence + "; another test vetoed it, so test it again" * disputed,
            )
    return attrs.evolve(result, verdicts=tuple(verdicts))


def _judge(result: Result, spec: Spec, depth: Depth, index: int, before: Verdict) -> Verdict:
    """Apply the last rescan's coincidence threshold in each of a candidate's bins."""
    grand, rescan = result.stacked_grand, result.rescans[-1].stacked_grand
    # A narrow line may have moved since the first scan, by more than the neighbours allow for.
    scans = [scan for scan in result.scans if scan.spans(grand.frequency[index])]
    moved = round(largest_shift(grand.segment_at(index), scans, spec.lineshape))
    moved -= grand.response_at(index).reach // 2
    bins = grand.around(index, max(moved, 0))
    bins = bins[grand.covered[bins]]
    if not bins.size:
        return Verdict(status=NOT_RESCANNED, advice="the first scan sets no limit here")
    reached, deep, threshold = (values[bins] for values in depth)
    excess = rescan.excess[bins]
    nearest = int((excess - threshold).argmax())
    verdict = Verdict(
        status=REJECTED,
        excess=float(excess[nearest]) if reached.any() else float("nan"),
        threshold=float(threshold[nearest]) if reached.any() else float("nan"),
        snr=float(reached.min()),
    )
    recurs = reached.any() and np.isin(rescan.recurrent, bins).any()
    if excess[nearest] >= threshold[nearest] or recurs:
        advice = "rescan it again, and with the field changed"
        if result.stacked_candidates.ringing[result.stacked_candidates.index == index].any():
            advice = "it may be only the ringing of a stronger line nearby"
        signal = fit_signal(result, spec, bins)
        if has_grown(result, bins):
            advice = "it is far stronger than in the first scan, so look for interference or misfit"
        return attrs.evolve(
            verdict, status=PERSISTENT, advice=advice, signal=signal, veto=before.veto
        )
    if deep.all() and before.excess >= before.threshold:
        advice = (
            f"not persistent: it had {before.excess:.1f}σ in an earlier rescan, and is now gone"
        )
        return attrs.evolve(verdict, advice=advice, vanished=True)
    if deep.all():
        return verdict
    if (
        before.excess >= before.threshold
        or before.status == PERSISTENT
        or (before.snr and not reached.any())
    ):
        return before
    return attrs.evolve(
        verdict, status=NOT_RESCANNED, advice=_advice(result, index, bins, verdict.snr)
    )


def _with_new_lines(result: Result) -> Result:
    """Return a result with an open candidate at each line that only its last rescan shows."""
    grand, rescan, found = (
        result.stacked_grand,
        result.rescans[-1].stacked_grand,
        result.stacked_candidates,
    )
    threshold = -NormalDist().inv_cdf(_NEW_LINE_CHANCE / rescan.covered.sum())
    lines = lines_above(rescan, threshold)
    lines = lines[~is_ringing(rescan, lines) & ~_near_open(result, rescan)[lines]]
    if not lines.size:
        return result
    verdicts = dict(zip(found.index.tolist(), result.verdicts, strict=True))
    for line in lines.tolist():
        rejected = np.intersect1d(found.index, grand.around(line))
        excess = float(rescan.excess[line])
        advice = f"rescan it: it appeared in rescan {len(result.rescans)}, at {excess:.1f}σ"
        verdicts[int(rejected[0]) if rejected.size else line] = Verdict(
            status=NOT_RESCANNED, advice=advice, excess=excess, threshold=threshold
        )
    index = sorted(verdicts)
    found = candidates_at(grand, np.array(index), found.threshold)
    found = with_images(found, grand, result.parts)
    return attrs.evolve(result, candidates=found, verdicts=tuple(verdicts[i] for i in index))


def _near_open(result: Result, rescan: Grand) -> Array:
    """Return true in the bins where a rescan's line belongs to a candidate that is still open."""
    index = result.stacked_candidates.index[result.unsettled]
    return np.asarray(
        beside(rescan, index)
        | unexcluded_bins(attrs.evolve(result.stacked_grand, noise=None), index)
    )


def _still_open(result: Result, depth: Depth) -> Array:
    """Return the bins that still cannot be excluded after the last rescan.

    The negative side lobes of a rejected line are excluded where the rescan was deep enough.
    """
    grand, index = result.stacked_grand, result.stacked_candidates.index
    in_side_lobe = (
        result.stacked_limit.open & unexcluded_bins(grand, index, CERTAIN) & grand.covered
    )
    in_side_lobe &= ~beside(grand, index[~result.unsettled])
    refuted = depth.deep & (result.rescans[-1].stacked_grand.excess < depth.threshold)
    remain = unexcluded_bins(attrs.evolve(grand, noise=None), index[result.unsettled])
    masked = under_narrow_lines(grand, result.parts)
    return np.asarray(remain | (in_side_lobe & ~refuted) | masked)


def _advice(result: Result, index: int, bins: Array, reached: float) -> str:
    rescan = result.rescans[-1]
    near = rescan.scan.covering(result.stacked_grand.frequency[index])
    cuts = Counter(reason for reason in np.array(rescan.scan.reasons)[near] if reason)
    if cuts:
        counts = ", ".join(f"{count} by {reason}" for reason, count in cuts.items())
        return f"repeat it: spectra were cut ({counts})"
    if not reached:
        return "measure it: the rescan has no data in some or all of its bins"
    for reason, unsound in unsound_bins(rescan.scan, rescan.stacked_grand).items():
        if unsound[bins].any():
            return f"repeat it: {reason}"
    depth = f"it reached SNR {reached:.2f} of {rescan.target_snr:.2f}"
    if result.stacked_limit.exposure.size:
        return f"repeat it as planned, with a time column: {depth} for a fixed polarisation"
    return f"repeat it for {(rescan.target_snr / reached) ** 2:.2g} times as long: {depth}"
