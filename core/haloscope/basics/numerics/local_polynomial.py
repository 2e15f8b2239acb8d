"""A moving polynomial through unevenly spaced, weighted points, which states its own weights."""

from typing import NamedTuple

import numpy as np

from haloscope.basics.arrays import TINY, Array

# This keeps a window solvable if it has fewer points than the polynomial has terms.
_RIDGE = 1e-10


class LocalPolynomial(NamedTuple):
    """A polynomial about each point, as a linear function of the values in a window of points.

    `solution`, of shape (points, terms, window), takes the values at `window` to the coefficients.
    The polynomial's argument is the distance from the point's `x`, over its `scale`.
    """

    x: Array
    scale: Array
    window: Array
    solution: Array

    @classmethod
    def through(
        cls, x: Array, weight: Array, half_width: int, degree: int, left_out: int = 0
    ) -> "LocalPolynomial":
        """Return the fits to the 2 × `half_width` + 1 points around each of the rising `x`.

        The points that are fewer than `left_out` places from a fit's own do not enter it.
        """
        length = min(2 * half_width + 1, len(x))
        window = np.clip(np.arange(len(x)) - half_width, 0, len(x) - length)[:, None]
        window = window + np.arange(length)
        distance = x[window] - x[:, None]
        scale = np.abs(distance).max(axis=1) + TINY
        design = np.polynomial.polynomial.polyvander(distance / scale[:, None], degree)
        counted = np.abs(window - np.arange(len(x))[:, None]) >= left_out
        weight = (weight / (weight.max() + TINY))[window] * counted
        weighted = design.swapaxes(1, 2) * weight[:, None]
        normal = weighted @ design + _RIDGE * np.eye(degree + 1)
        return cls(x, scale, window, np.linalg.inv(normal) @ weighted)

    @property
    def weights(self) -> Array:
        """The weight of each point of the window in the fit's value at its own point."""
        return self.solution[:, 0]

    def at(self, values: Array, x: Array, point: Array) -> Array:
        """Return the fits to the columns of `values`, at each `x` near its own `point`."""
        terms = self.solution.shape[1]
        powers = ((x - self.x[point]) / self.scale[point])[:, None] ** np.arange(terms)
        return np.asarray(
            np.einsum("nt,ntc->nc", powers, (self.solution @ values[self.window])[point])
        )
