"""The confidence of a limit over all the stages of a search."""

from statistics import NormalDist

import numpy as np

from haloscope.results.limits.rescan_depth import confidence_of, rescan_depth
from haloscope.results.result import Result


def overall_confidence(result: Result, confidence: float | None = None) -> float:
    """Return the least chance that an axion at the limit passes the scan and every rescan.

    The paper's confidence holds in each stage, and an axion must pass them all, so they multiply.
    The true chance is a little higher, because an axion may also pass in a neighbouring bin.
    `confidence` is the first scan's, if not the result's own.
    """
    first = result.limit.confidence if confidence is None else confidence
    normal = NormalDist()
    # A limit restated at another confidence is on an axion of another strength.
    strength = result.limit.at_confidence(first).target / result.limit.target
    chance = np.full(len(result.grand.snr), first)
    for rescan in result.rescans:
        own = normal.cdf(normal.inv_cdf(confidence_of(rescan)) + (strength - 1) * rescan.target_snr)
        # The rescans of joined results were each made for their own frequencies.
        chance[rescan_depth(result.limit, rescan).deep if rescan.carried else slice(None)] *= own
    return float(chance.min())
