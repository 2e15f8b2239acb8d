"""The confidence of a limit over all the stages of a search."""

import math
from statistics import NormalDist

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.inference.rescan_depth import ALWAYS_PERSISTENT, confidence_of, rescan_depth
from haloscope.inference.systematics import errors_of_rescans, threshold_factor
from haloscope.pipeline.result import Result


def overall_confidence(
    result: Result, confidence: float | None = None, errors: Array | None = None
) -> float:
    """Return the least chance that an axion at the limit passes the scan and every rescan.

    The paper's confidence holds in each stage, and an axion must pass them all, so they multiply.
    The true chance is a little higher, because an axion may also pass in a neighbouring bin.
    `confidence` is the first scan's, if not the result's own, and `errors` are those in each bin's
    SNR that have been folded into the limit.
    """
    first = result.stacked_limit.confidence if confidence is None else confidence
    normal = NormalDist()
    # A limit restated at another confidence is on an axion of another strength.
    limit = result.stacked_limit
    strength = float(np.min(limit.at_confidence(first).target / limit.target))
    chance = np.full(len(result.stacked_grand.snr), first)
    for rescan, stated in zip(result.rescans, errors_of_rescans(result), strict=True):
        signal, error = strength, 0.0
        if (
            errors is not None
            and (tested := rescan.stacked_grand.covered & result.stacked_grand.covered).any()
        ):
            # The rescan has the whole error of its detector, however little the limit was moved.
            least = errors[tested].min(keepdims=True)
            signal *= float(threshold_factor(result.stacked_limit.threshold, first, least)[0])
            error = stated
        margin = normal.inv_cdf(confidence_of(rescan))
        # An error costs most in a deep rescan, up to the depth at which its threshold stops rising.
        depths = [rescan.target_snr, *[ALWAYS_PERSISTENT + margin] * bool(error)]
        own = min(
            normal.cdf((margin + (signal - 1) * snr) / math.hypot(1, error * signal * snr))
            for snr in depths
        )
        # The rescans of joined results were each made for their own frequencies.
        chance[
            rescan_depth(result.stacked_limit, rescan).deep if rescan.carried else slice(None)
        ] *= own
    return float(chance.min())


def percent_rounded_down(confidence: float) -> float:
    """Return a confidence in per cent, to one decimal. It is never rounded up."""
    return math.floor(1e3 * confidence + 1e-6) / 10
