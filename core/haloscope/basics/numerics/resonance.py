"""Fitting S(x) = exp(−iθx) [B + B′x + D/(1 + i(x − c)/h)] to complex sweeps over −1 ≤ x ≤ 1.

A parameter vector holds the real and imaginary parts of B, B′ and D, then c and h: a sloping
background, the resonance circle's diameter, and its centre and half-width. The cable's phase θ is
estimated separately and removed first. To first order a change in B′ has the same effect as a
change in θ, so fitting both together would be singular, and a small error in θ does no harm.
"""

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.leastsq import Fit, fit_batch

PARAMETERS = 8


def undo_cable(x: Array, sweeps: Array, cable: Array) -> Array:
    """Return the sweeps times exp(iθx)."""
    angle = cable[:, None].astype(x.dtype) * x
    rotated = np.empty(angle.shape, sweeps.dtype)
    np.cos(angle, out=rotated.real)
    np.sin(angle, out=rotated.imag)
    rotated *= sweeps
    return rotated


def amplitudes(parameters: Array) -> Array:
    """Return B, B′ and D, shape (3, sweeps)."""
    return np.asarray(parameters[:, 0:6:2] + 1j * parameters[:, 1:6:2]).T


def line_shape(x: Array, centre: Array, half_width: Array) -> Array:
    """Return 1/(1 + i(x − c)/h) for each sweep."""
    below = (centre[:, None].astype(x.dtype) - x) / half_width[:, None].astype(x.dtype)
    line = np.empty(below.shape, np.result_type(below, np.complex64))
    line.real = absorption = 1 / (1 + below**2)
    np.multiply(below, absorption, out=line.imag)
    return line


def residuals(parameters: Array, x: Array, sweeps: Array) -> tuple[Array, Array]:
    """Return data minus model, and the line shape, for sweeps with the cable phase removed."""
    background, slope, diameter = amplitudes(parameters).astype(sweeps.dtype)[..., None]
    line = line_shape(x, parameters[:, 6], parameters[:, 7])
    return sweeps - background - slope * x - diameter * line, line


def refine(guess: Array, x: Array, sweeps: Array) -> Fit:
    """Fit every sweep from its guess. `x` has the sweeps' shape, and sets the precision."""

    def evaluate(parameters: Array, rows: Array) -> tuple[Array, Array]:
        at = x[rows]
        residual, line = residuals(parameters, at, sweeps[rows])
        slopes = np.empty((len(rows), PARAMETERS, at.shape[1]), sweeps.dtype)
        slopes[:, 0], slopes[:, 1], slopes[:, 2], slopes[:, 4] = 1, 1j, at, line
        np.multiply(slopes[:, 2:5:2], 1j, out=slopes[:, 3:6:2])
        scaled = line * (amplitudes(parameters)[2] / parameters[:, 7]).astype(sweeps.dtype)[:, None]
        np.multiply(scaled, slopes[:, 5], out=slopes[:, 6])
        np.multiply(scaled, 1 - line, out=slopes[:, 7])
        return residual.view(x.dtype), slopes.view(x.dtype)

    # A step that changes χ² by under one is so small that it needs no check.
    return fit_batch(evaluate, guess, tolerance=1 / (2 * x.shape[1]), iterations=60)


def cable_left(parameters: Array) -> Array:
    """Return the remaining cable phase θ that would explain the background's slope, if any."""
    background, slope, diameter = amplitudes(parameters)
    size = abs(background) ** 2 + abs(diameter) ** 2 / 1e4
    return np.asarray(-(slope * background.conj()).imag / size)


def _phase_slope(sweeps: Array, outer: int) -> Array:
    """Return θ from the mean phase step over the `outer` points at each end."""
    ends = sweeps[:, : outer + 1], sweeps[:, -outer - 1 :]
    total = sum(np.vecdot(end[:, :-1], end[:, 1:]) for end in ends)
    return np.asarray(-np.angle(total) * (sweeps.shape[1] - 1) / 2)


def _solve_amplitudes(x: Array, sweeps: Array, centre: Array, width: Array) -> tuple[Array, Array]:
    """Solve for the amplitudes of each line; return the parameters and their costs."""
    line, mean_x = line_shape(x, centre, width), x.mean(axis=-1)
    centred = x - mean_x[..., None]
    sum_xx = np.vecdot(centred, centred)
    means = [v.mean(axis=-1) for v in (sweeps, line)]
    slopes = [np.vecdot(centred.astype(v.dtype), v) / sum_xx for v in (sweeps, line)]

    def detrended_product(a: int, b: int) -> Array:
        """Return the inner product of the sweep (0) or line (1), less their linear trends."""
        straight = x.shape[-1] * means[a].conj() * means[b] + sum_xx * slopes[a].conj() * slopes[b]
        return np.asarray(np.vecdot((sweeps, line)[a], (sweeps, line)[b]) - straight)

    overlap = detrended_product(1, 0)
    diameter = overlap / detrended_product(1, 1).real
    slope = slopes[0] - diameter * slopes[1]
    background = means[0] - diameter * means[1] - slope * mean_x
    parts = np.column_stack([background, slope, diameter]).astype(complex).view(float)
    cost = (detrended_product(0, 0) - diameter * overlap.conj()).real
    return np.column_stack([parts, centre, width]), cost


def _solve_pole(x: Array, sweeps: Array, previous: Array) -> Array:
    """Solve S·(x − pole) = a + bx + cx² for the pole, weighting by the `previous` one's line."""
    weight = 1 / np.abs(x - previous[:, None].astype(sweeps.dtype))
    design = np.empty((len(x), 7, x.shape[1]), x.dtype)
    design[:, 0], design[:, 1], design[:, 2] = weight, weight * x, weight * x * x
    design[:, 3], design[:, 4] = weight * sweeps.real, weight * sweeps.imag
    np.multiply(design[:, 3:5], x[:, None], out=design[:, 5:])
    sums = (design[:, :5] @ design.swapaxes(1, 2)).astype(float)
    quadratic = sums[:, :3, :3] + 1e-9 * np.eye(3) * sums[:, :1, :1]
    # The products of S and Sx, in real and imaginary parts, less what a quadratic explains.
    products = sums[:, 3:, 3:] - sums[:, 3:, :3] @ np.linalg.solve(quadratic, sums[:, :3, 3:])
    overlap = products[:, 0, 2] + products[:, 1, 3] + 1j * (products[:, 0, 3] - products[:, 1, 2])
    return np.asarray(overlap / (products[:, 0, 0] + products[:, 1, 1]))


def quick_guess(x: Array, sweeps: Array, *, through: bool) -> tuple[Array, Array]:
    """Return parameters and θ from a linearised fit.

    A transmission sweep (`through` the cavity) has little background, so its θ is taken from the
    phase that the line does not explain.
    """
    points = x.shape[1]
    cable, pole = _phase_slope(sweeps, max(2, points // 5)), np.full(len(x), 1j)
    # A third of the points is enough for the first, rough pole.
    for subset in (slice(None, None, 3 if points >= 90 else 1), slice(None)):
        pole = _solve_pole(x[:, subset], undo_cable(x[:, subset], sweeps[:, subset], cable), pole)
        if through:
            # This has the phase of 1/line, but for a constant.
            inverse = x - pole[:, None].astype(sweeps.dtype)
            cable = _phase_slope(sweeps * inverse * (1 / np.abs(inverse)), points // 2)
        else:
            corrected = undo_cable(x[:, subset], sweeps[:, subset], cable)
            rough = _solve_amplitudes(x[:, subset], corrected, pole.real, pole.imag)[0]
            cable = cable + cable_left(rough)
    guess = _solve_amplitudes(x, undo_cable(x, sweeps, cable), pole.real, pole.imag)[0]
    if not through:
        # An error in θ changes the depth, and so β, at first order. Remove what remains of it.
        cable = cable + cable_left(guess)
        guess[:, 2:4] = 0
    return guess, cable


def searched_guesses(x: Array, sweep: Array) -> tuple[Array, Array]:
    """Return the best starting point on a grid, for each of several θ.

    This is slower than `quick_guess`, but finds a narrow or faint line.
    """
    points = len(x)
    regular = np.interp(np.linspace(-1, 1, points), x, sweep)
    delays = np.fft.fftfreq(16 * points, 2 / (points - 1))
    strongest = -2 * np.pi * delays[np.abs(np.fft.fft(regular, 16 * points)).argmax()]
    # The resonance's own phase biases both estimates.
    wings = _phase_slope(regular[None], max(2, points // 5))[0]
    cables = np.array([strongest, 0.0, *(wings + np.arange(-1.5, 0.6, 0.25))])
    widths = np.geomspace(1 / points, 2, 12)
    starts = []
    for corrected in undo_cable(x, sweep, cables):
        distance = np.abs(corrected - np.median(corrected.real) - 1j * np.median(corrected.imag))
        indicators = [np.abs(sweep), -np.abs(sweep), distance]
        centres = [x[np.convolve(v - v.mean(), np.ones(3), "same").argmax()] for v in indicators]
        grid = np.meshgrid([*centres, -1.2, -0.5, 0, 0.5, 1.2], [*widths, *-widths])
        guesses, costs = _solve_amplitudes(x, corrected, *(axis.ravel() for axis in grid))
        starts.append(guesses[np.nan_to_num(costs, nan=np.inf).argmin()])
    return np.array(starts), cables
