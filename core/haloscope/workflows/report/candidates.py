"""The report's table of candidates."""

from typing import Any

import astropy.units as u
import numpy as np

from haloscope.figures.search import around
from haloscope.figures.style import SCAN_COLOURS, thin
from haloscope.pipeline.result import Result
from haloscope.workflows.report.contents import ranked

# With more rows, or more small plots in them, the file would pass its size limit.
MOST_ROWS = 1000
_MOST_SKETCHES = 1500


def candidate_rows(result: Result) -> list[dict[str, Any]]:
    """Return a row for each of the leading candidates."""
    found = result.stacked_candidates
    gigahertz = found.frequency.to_value(u.GHz)
    couplings = ["unknown" if np.isnan(g) else f"{g:.3g}" for g in found.coupling]
    rows = min(MOST_ROWS, _MOST_SKETCHES // len(result.stacked_grands))
    return [
        {
            "number": number + 1,
            "frequency": f"{gigahertz[number]:.7f}",
            "excess": found.excess[number],
            "coupling": couplings[number],
            "significance": found.global_significance[number],
            "hertz": f"{1e9 * gigahertz[number]:.1f}",
            "recurrent": found.recurrent[number],
            "ringing": found.ringing[number] and not result.verdicts,
            "image": found.image[number : number + 1].any(),
            "verdict": result.verdicts[number] if result.verdicts else None,
            "measurements": _measurements(result, int(found.index[number])),
            "sketches": _sketches(result, int(found.index[number])),
        }
        for number in ranked(result)[:rows].tolist()
    ]


def _measurements(result: Result, index: int) -> list[tuple[int, float]]:
    """Return each rescan's number and highest excess, if it has data in a candidate's bins."""
    bins, grands = result.stacked_grand.around(index), enumerate(result.stacked_grands[1:], 1)
    found = [(number, grand.excess[bins][grand.snr[bins] > 0]) for number, grand in grands]
    return [(number, float(excess.max())) for number, excess in found if excess.size]


def _sketches(result: Result, index: int) -> list[tuple[str, str]]:
    """Return each scan's colour and SVG path around a bin, on one scale in a 120 × 40 box."""
    bins = around(result.stacked_grand, index)
    scans = [
        np.where(grand.snr[bins] > 0, grand.excess[bins], np.nan) for grand in result.stacked_grands
    ]
    top = max(float(np.nanmax([*np.concatenate(scans), 5])), 5)
    paths = []
    for number, excess in enumerate(scans):
        x, y = thin(np.linspace(0, 120, len(bins)), 25 - 23 * excess / top, columns=20)
        begins = ~np.isfinite(np.append(np.nan, y[:-1]))
        points = zip(np.where(begins, "M", "L"), x, y, strict=True)
        path = "".join(f"{pen}{a:.0f} {b:.1f}" for pen, a, b in points if np.isfinite(b))
        paths.append((SCAN_COLOURS[number % len(SCAN_COLOURS)], path))
    return paths
