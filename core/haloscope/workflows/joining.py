"""Combining nights, seasons or experiments from their stored results."""

import numpy as np

from haloscope.results.result import Scan


def shared_spectra(first: Scan, second: Scan) -> int:
    """Return how many spectra two scans have in common, as far as their marks show."""
    if "content_mark" not in first.log or "content_mark" not in second.log:
        return 0
    return len(np.intersect1d(first.log["content_mark"].value, second.log["content_mark"].value))
