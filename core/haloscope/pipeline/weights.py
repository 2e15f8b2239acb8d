"""The ways to weight the rebinned bins under a line (section VII C of the paper)."""

import attrs

from haloscope.arrays import Array


@attrs.frozen(kw_only=True, eq=False)
class Evidence:
    """What a method may use, for a stretch of grand bins.

    Attributes
    ----------
    line
        Each rebinned bin's share of the line, L̄_q/K^g.
    weight
        (R^r)² of the rebinned bins in each window, shape (bins, window).
    """

    line: Array
    weight: Array


def coefficients(method: str, evidence: Evidence) -> Array:
    """Return the multipliers of D^r in each window; they broadcast to (bins, window)."""
    return evidence.line
