"""Where a rescan's or a veto's data are sound enough to decide on a candidate."""

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.checks import messages
from haloscope.basics.numerics.peaks import neighbourhood
from haloscope.pipeline.noise.assessment import NoiseAssessment
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import (
    CLEAR,
    LIKELY,
    STRONG,
    beside,
    is_ringing,
    lines_above,
    side_lobes,
)

# A side lobe of this many σ lowers a confidence of 95% by about 1%.
_LOBE = 0.1
# A strong line's own side lobes are predicted only to this fraction of its height.
_LOBE_ERROR = 0.3


def unsound_bins(scan: Scan, grand: Grand, own_line: Array | None = None) -> dict[str, Array]:
    """Return the bins in which later data decide nothing, by the reason and what to do about it.

    The side lobes of a line in the bins `own_line` are a part of what is being measured.
    """
    if distrust := messages(NoiseAssessment(scan, grand).distrust, "untrusted"):
        return {
            f"its data are not trusted. {distrust[0].rstrip('.')}": np.ones(len(grand.snr), bool)
        }
    lines = lines_above(grand, CLEAR)
    own = lines[:0] if own_line is None else np.intersect1d(lines, own_line)
    lines = np.setdiff1d(lines[~is_ringing(grand, lines)] if own.size else lines, own)
    lobes = beside(grand, np.flatnonzero(side_lobes(grand, lines, CLEAR) < -_LOBE))
    if scan.response.local.size:
        # A fit to the whole band spreads a strong line over all of it.
        band = len(scan.sample.sensitivity) * scan.combined.grid.bin_width / grand.step
        strong = lines[grand.excess[lines] > STRONG]
        lobes |= neighbourhood(strong, int(band / 2), len(lobes))
    height = grand.excess[own].max(initial=0)
    too_low = grand.excess - side_lobes(grand, own, CLEAR) < -max(LIKELY, _LOBE_ERROR * height)
    deficits = np.flatnonzero(too_low & ~beside(grand, own))
    deficits = np.union1d(deficits, grand.noise.troughs) if grand.noise else deficits
    return {
        "it lay in the side lobe of another line; remove that line, or mask it": lobes,
        "the data lie too low there for noise; check their baseline": beside(grand, deficits),
    }
