"""The numbers behind the report's plots that can be zoomed."""

import base64
from typing import Any

import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.segments import SAME_BINS, even_bins
from haloscope.workflows.report.candidates import MOST_ROWS
from haloscope.workflows.report.contents import ranked

# Each curve takes 0.8 MB of the page at most. A longer one keeps each block's least and greatest.
_MOST_VALUES = 150_000


def zoom_data(result: Result) -> dict[str, Any]:
    """Return what zoom.js draws. Curves are little-endian float32 in base 64, with NaN in gaps."""
    grand, limit, found = result.stacked_grand, result.stacked_limit, result.stacked_candidates
    even = even_bins(grand)
    count = even.size
    block = 1 if count <= _MOST_VALUES else -(-2 * count // _MOST_VALUES)
    step, listed = even.step, ranked(result)[:MOST_ROWS]
    coupling = limit.physical(limit.bound).value

    # Each block takes every bin that it overlaps, from the `first` to the `last`.
    places = np.arange(0, count, block) + np.array([[SAME_BINS], [block - SAME_BINS]]) - 0.5
    first, last = np.searchsorted(grand.edges[1:-1], even.start + places * step)

    def packed(values: Array, low: Any, high: Any) -> list[str]:
        ends = [pick(pick.reduceat(values, first), values[last]) for pick in (low, high)]
        ends = ends[1:] if block == 1 else ends
        return [base64.b64encode(end.astype("<f4").tobytes()).decode() for end in ends]

    return {
        "start": even.start + (block - 1) / 2 * step,
        "step": block * step,
        "block": block,
        "threshold": found.threshold,
        "candidates": np.column_stack(
            [found.frequency.to_value(u.Hz)[listed], found.excess[listed].round(3)]
        ).tolist(),
        "around": max(40 * grand.window.length * step, 20 * block * step),
        "excess": packed(np.where(grand.covered, grand.excess, np.nan), np.fmin, np.fmax),
        # A block that holds one open bin is drawn as a gap, and never as excluded.
        "limit": packed(np.where(np.isfinite(coupling), coupling, np.nan), np.minimum, np.maximum),
    }
