"""What a rescan can say about a signal at a limit (section IX B of the paper)."""

from statistics import NormalDist
from typing import NamedTuple

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.inference.later_data import unsound_bins
from haloscope.pipeline.rescan import Rescan
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.exposure import exposure_of
from haloscope.pipeline.search.polarisation import polarisation_factor
from haloscope.pipeline.search.threshold_limit import Limit, unexcluded_bins

# An excess this large is persistent, even where a deep rescan shows it to lie under the limit.
ALWAYS_PERSISTENT = 5.0


class Depth(NamedTuple):
    """In each grand bin, a rescan's R̂* (eq. 42), whether it can reject, and Θ* (eq. 40)."""

    reached: Array
    deep: Array
    threshold: Array


def confidence_of(rescan: Rescan) -> float:
    """Return c₂. It is never under the first scan's, which the final limit quotes."""
    spec = rescan.provenance.spec
    return float(max(spec["rescan"].get("confidence", 0), spec["search"]["confidence"]))


def rescan_depth(limit: Limit, rescan: Rescan) -> Depth:
    """Return how well a rescan tests a signal at `limit`, with that limit's polarisation."""
    bins = np.flatnonzero(rescan.stacked_grand.covered & np.isfinite(limit.sensitivity))
    reached = np.zeros(len(limit.sensitivity))
    reached[bins] = (limit.sensitivity**2 / limit.margin)[bins] * rescan.stacked_grand.snr[bins]
    if limit.exposure.size and bins.size:
        own = exposure_of([rescan.scan], rescan.stacked_grand)
        reached[bins] *= polarisation_factor(own[bins], limit.threshold, limit.confidence)
    deep = reached >= rescan.provenance.spec["rescan"]["min_depth"] * rescan.target_snr
    threshold = np.where(deep, reached, rescan.target_snr)
    threshold -= NormalDist().inv_cdf(confidence_of(rescan))
    for unsound in unsound_bins(rescan.scan, rescan.stacked_grand).values():
        deep &= ~unsound
    return Depth(reached, deep, np.minimum(threshold, ALWAYS_PERSISTENT))


def reopened(result: Result, limit: Limit) -> tuple[Limit, int]:
    """Return a limit on another hypothesis, open wherever no rescan would have rejected that one.

    The number of candidates that are opened again is returned too.
    """
    grand, refuted = result.stacked_grand, []
    for rescan in result.rescans:
        _, deep, threshold = rescan_depth(limit, rescan)
        refuted.append((deep & (rescan.stacked_grand.excess < threshold)) | ~grand.covered)
    rejected = result.stacked_candidates.index[~result.unsettled].tolist()
    again = [i for i in rejected if not any(own[grand.around(i)].all() for own in refuted)]
    bins = unexcluded_bins(attrs.evolve(grand, noise=None), np.array(again, int))
    return attrs.evolve(limit, open=limit.open | bins), len(again)
