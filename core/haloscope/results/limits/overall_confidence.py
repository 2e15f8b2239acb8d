"""The confidence of a limit over all the stages of a search."""

from statistics import NormalDist

import numpy as np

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
    chances = [first]
    for rescan in result.rescans:
        settings = rescan.provenance.spec
        stated = max(settings["rescan"].get("confidence", 0), settings["search"]["confidence"])
        chances.append(normal.cdf(normal.inv_cdf(stated) + (strength - 1) * rescan.target_snr))
    return float(np.prod(chances))
