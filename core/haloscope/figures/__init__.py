"""The report's figures. Each takes a result and optional matplotlib axes, and returns the axes.

Without axes, a figure is made that pyplot does not know of: ``limit(result).figure.savefig(…)``.
"""

from haloscope.figures.detector import calibration, cuts, history, noise_across_band, parameter
from haloscope.figures.landscape import exclusion
from haloscope.figures.limits import curve, limit
from haloscope.figures.search import (
    candidate,
    candidates_against_threshold,
    depth,
    grand_spectrum,
    histogram,
)
from haloscope.figures.spectra import (
    average_baseline,
    noise_against_time,
    spectrum,
    transfer_function,
    waterfall,
)
from haloscope.figures.vetoes import veto

__all__ = [
    "average_baseline",
    "calibration",
    "candidate",
    "candidates_against_threshold",
    "curve",
    "cuts",
    "depth",
    "exclusion",
    "grand_spectrum",
    "histogram",
    "history",
    "limit",
    "noise_across_band",
    "noise_against_time",
    "parameter",
    "spectrum",
    "transfer_function",
    "veto",
    "waterfall",
]
