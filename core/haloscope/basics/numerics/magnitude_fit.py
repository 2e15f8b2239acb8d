"""Fitting a resonance to the magnitude of a sweep that has no phase.

A resonance on any constant complex background has |S|² = b + (c + dy)/(1 + y²), where y is the
detuning in half-widths. The background's magnitude may also slope.
"""

from typing import NamedTuple

import numpy as np

from haloscope.basics.arrays import Array

# The fit starts from the best of this many centres and half-widths.
_CENTRES, _WIDTHS = 41, 12


class MagnitudeFit(NamedTuple):
    """The centre, half-width, b, c, d and the background's slope, with their covariance."""

    parameters: Array
    covariance: Array
    residual: Array
    converged: bool


def magnitude(parameters: Array, x: Array) -> Array:
    """Return the model's |S| at frequencies `x`, which run from −1 to 1."""
    centre, width, b, c, d, slope = parameters
    y = (x - centre) / width
    return np.asarray(
        np.sqrt(np.maximum(b + (c + d * y) / (1 + y * y), 1e-12)) * (1 + slope * (x - centre))
    )


def fit_magnitude(x: Array, measured: Array) -> MagnitudeFit:
    """Fit one sweep, whose largest magnitude is about 1."""
    from scipy.optimize import least_squares

    starts = []
    for centre in [*np.linspace(-1, 1, _CENTRES), x[measured.argmax()], x[measured.argmin()]]:
        for width in np.geomspace(2 / len(x), 1, _WIDTHS):
            y = (x - centre) / width
            design = np.column_stack([np.ones(len(x)), 1 / (1 + y * y), y / (1 + y * y)])
            terms = np.linalg.lstsq(design, measured**2)[0]
            starts.append((np.sum((design @ terms - measured**2) ** 2), [centre, width, *terms, 0]))
    start = min(starts, key=lambda entry: entry[0])[1]
    found = least_squares(lambda p: magnitude(p, x) - measured, start, x_scale="jac")
    variance = 2 * found.cost / (len(x) - len(start))
    covariance = np.linalg.pinv(found.jac.T @ found.jac, rcond=1e-20) * variance
    return MagnitudeFit(found.x, covariance, found.fun, bool(found.success))
