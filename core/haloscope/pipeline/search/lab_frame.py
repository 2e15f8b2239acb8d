"""The limit for the halo as a moving laboratory sees it, beside one that assumes a lab at rest."""

import numpy as np

from haloscope.basics.errors import HaloscopeError
from haloscope.framework.spec_loading import load_spec
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.candidates import find_candidates
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.matched_filter import grand_spectrum
from haloscope.pipeline.search.threshold_limit import Limit, set_limit

_AT_REST, _MOVING = "maxwell-rest", "maxwell-lab"
# The two lines are compared over this many windows, in the middle of the scan's exposure.
_WINDOWS = 200


def lab_frame_factor(scan: Scan, whole: Grand, stated: Limit) -> float | None:
    """Return how much weaker a search for the lab-frame line is; None unless the line is at rest.

    It is also None if that search cannot be made, for want of a plugin or of a wide enough band.
    """
    if stated.lineshape != _AT_REST or not stated.extremes():
        return None
    combined, window = scan.combined, whole.response().window
    count, exposure = _WINDOWS * window.rebin * window.length, np.cumsum(combined.weight)
    part = combined.crop(int(np.searchsorted(exposure, exposure[-1] / 2)) - count // 2, count)
    settings, reach = scan.provenance.spec, []
    search = {**scan.provenance.search_given, "spread": "predicted"}
    search = {key: value for key, value in search.items() if key != "false_candidates"}
    search["threshold"] = stated.threshold
    try:
        for name in (_AT_REST, _MOVING):
            table = {
                **settings,
                "search": search,
                "lineshape": settings["lineshape"] | {"name": name},
            }
            spec = load_spec(table, registry=scan.registry)
            grand = grand_spectrum(part, spec)
            limit = set_limit(grand, find_candidates(grand, spec), spec)
            reach.append(np.sum(limit.sensitivity**-4.0) * grand.window.step)
    except HaloscopeError:
        return None
    return float((reach[0] / reach[1]) ** 0.25)
