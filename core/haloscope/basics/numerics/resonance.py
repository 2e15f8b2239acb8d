"""Fitting S(x) = exp(−iθx) [B + B′x + D/(1 + i(x − c)/h)] to complex sweeps over −1 ≤ x ≤ 1.

A parameter vector holds the real and imaginary parts of B, B′ and D, then c and h: a sloping
background, the resonance circle's diameter, and its centre and half-width. The cable's phase θ is
found apart and undone first. To first order B′ can stand in for it, so fitting both together would
be singular, and a small error in θ does no harm.
"""

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.leastsq import Fit, fit_batch

PARAMETERS = 8


def undo_cable(x: Array, sweeps: Array, cable: Array) -> Array:
    """Return the sweeps times exp(iθx)."""
    angle = cable[:, None].astype(x.dtype) * x
    turn = np.empty(angle.shape, sweeps.dtype)
    turn.real, turn.imag = np.cos(angle), np.sin(angle)
    turn *= sweeps
    return turn


def amplitudes(parameters: Array) -> Array:
    """Return B, B′ and D, shape (3, sweeps)."""
    return np.asarray(parameters[:, 0:6:2] + 1j * parameters[:, 1:6:2]).T


def line_shape(x: Array, centre: Array, half_width: Array) -> Array:
    """Return 1/(1 + i(x − c)/h) for each sweep."""
    detuning = (x - centre[:, None].astype(x.dtype)) / half_width[:, None].astype(x.dtype)
    line = np.empty(detuning.shape, np.result_type(detuning, np.complex64))
    line.real = 1 / (1 + detuning**2)
    line.imag = -detuning * line.real
    return line


def residuals(parameters: Array, x: Array, level: Array) -> tuple[Array, Array]:
    """Return data minus model, and the line, for sweeps whose cable is undone."""
    background, slope, diameter = amplitudes(parameters).astype(level.dtype)[..., None]
    line = line_shape(x, parameters[:, 6], parameters[:, 7])
    return level - background - slope * x - diameter * line, line


def refine(guess: Array, x: Array, level: Array) -> Fit:
    """Fit every sweep from its guess. `x` has the sweeps' shape, and sets the precision."""

    def evaluate(parameters: Array, rows: Array) -> tuple[Array, Array]:
        at = x[rows]
        residual, line = residuals(parameters, at, level[rows])
        slopes = np.empty((len(rows), PARAMETERS, at.shape[1]), level.dtype)
        slopes[:, 0], slopes[:, 1], slopes[:, 2], slopes[:, 4] = 1, 1j, at, line
        np.multiply(slopes[:, 2:5:2], 1j, out=slopes[:, 3:6:2])
        scaled = line * (amplitudes(parameters)[2] / parameters[:, 7]).astype(level.dtype)[:, None]
        np.multiply(scaled, slopes[:, 5], out=slopes[:, 6])
        np.multiply(scaled, 1 - line, out=slopes[:, 7])
        return residual.view(x.dtype), slopes.view(x.dtype)

    # A step that changes χ² by under one is so small that it needs no check.
    return fit_batch(evaluate, guess, tolerance=1 / (2 * x.shape[1]), iterations=60)


def cable_left(parameters: Array) -> Array:
    """Return the θ that would explain the background's slope, where there is a background."""
    background, slope, diameter = amplitudes(parameters)
    size = abs(background) ** 2 + abs(diameter) ** 2 / 1e4
    return np.asarray(-(slope * background.conj()).imag / size)


def _phase_slope(sweeps: Array, outer: int) -> Array:
    """Return θ from the mean phase step over the `outer` points at each end."""
    steps = sweeps[:, 1:] * sweeps[:, :-1].conj()
    turn = steps[:, :outer].sum(axis=1) + steps[:, -outer:].sum(axis=1)
    return np.asarray(-np.angle(turn) * (sweeps.shape[1] - 1) / 2)


def _with_amplitudes(x: Array, level: Array, centre: Array, width: Array) -> tuple[Array, Array]:
    """Solve for the amplitudes of each line; return the parameters and their costs."""
    line, mean_x = line_shape(x, centre, width), x.mean(axis=-1)
    centred = x - mean_x[..., None]
    spread = np.vecdot(centred, centred)
    means = [v.mean(axis=-1) for v in (level, line)]
    slopes = [np.vecdot(centred.astype(v.dtype), v) / spread for v in (level, line)]

    def rest(a: int, b: int) -> Array:
        """Return the inner product of the level (0) or line (1), less their straight parts."""
        straight = x.shape[-1] * means[a].conj() * means[b] + spread * slopes[a].conj() * slopes[b]
        return np.asarray(np.vecdot((level, line)[a], (level, line)[b]) - straight)

    overlap = rest(1, 0)
    diameter = overlap / rest(1, 1).real
    slope = slopes[0] - diameter * slopes[1]
    background = means[0] - diameter * means[1] - slope * mean_x
    parts = np.column_stack([background, slope, diameter]).astype(complex).view(float)
    return np.column_stack([parts, centre, width]), (rest(0, 0) - diameter * overlap.conj()).real


def _pole(x: Array, level: Array, previous: Array) -> Array:
    """Solve S·(x − pole) = a + bx + cx² for the pole, weighting by the `previous` one's line."""
    weight = 1 / np.abs(x - previous[:, None].astype(level.dtype))
    design = np.empty((len(x), 7, x.shape[1]), x.dtype)
    design[:, 0], design[:, 1], design[:, 2] = weight, weight * x, weight * x * x
    design[:, 3], design[:, 4] = weight * level.real, weight * level.imag
    np.multiply(design[:, 3:5], x[:, None], out=design[:, 5:])
    sums = (design[:, :5] @ design.swapaxes(1, 2)).astype(float)
    quadratic = sums[:, :3, :3] + 1e-9 * np.eye(3) * sums[:, :1, :1]
    # The products of S and Sx, in real and imaginary parts, less what a quadratic explains.
    rest = sums[:, 3:, 3:] - sums[:, 3:, :3] @ np.linalg.solve(quadratic, sums[:, :3, 3:])
    overlap = rest[:, 0, 2] + rest[:, 1, 3] + 1j * (rest[:, 0, 3] - rest[:, 1, 2])
    return np.asarray(overlap / (rest[:, 0, 0] + rest[:, 1, 1]))


def quick_guess(x: Array, sweeps: Array, *, through: bool) -> tuple[Array, Array]:
    """Return parameters and θ from a linearised fit.

    A sweep `through` the cavity has little background, so its θ is the phase that the line does
    not explain.
    """
    points = x.shape[1]
    cable, pole = _phase_slope(sweeps, max(2, points // 5)), np.full(len(x), 1j)
    # A third of the points is enough for the first, rough pole.
    for some in (slice(None, None, 3 if points >= 90 else 1), slice(None)):
        pole = _pole(x[:, some], undo_cable(x[:, some], sweeps[:, some], cable), pole)
        if through:
            line = line_shape(x, pole.real, pole.imag)
            cable = _phase_slope(sweeps * line.conj() / np.abs(line), points // 2)
        else:
            level = undo_cable(x[:, some], sweeps[:, some], cable)
            cable = cable + cable_left(_with_amplitudes(x[:, some], level, pole.real, pole.imag)[0])
    guess = _with_amplitudes(x, undo_cable(x, sweeps, cable), pole.real, pole.imag)[0]
    if not through:
        # The depth, and so β, feels an error in θ in first order, so take out the last of it.
        cable = cable + cable_left(guess)
        guess[:, 2:4] = 0
    return guess, cable


def searched_guesses(x: Array, sweep: Array) -> tuple[Array, Array]:
    """Return a grid's best start at each of several θ; it finds a narrow or faint line."""
    points = len(x)
    regular = np.interp(np.linspace(-1, 1, points), x, sweep)
    delays = np.fft.fftfreq(16 * points, 2 / (points - 1))
    strongest = -2 * np.pi * delays[np.abs(np.fft.fft(regular, 16 * points)).argmax()]
    # The resonance's own phase biases both estimates.
    wings = _phase_slope(regular[None], max(2, points // 5))[0]
    cables = np.array([strongest, 0.0, *(wings + np.arange(-1.5, 0.6, 0.25))])
    widths = np.geomspace(1 / points, 2, 12)
    starts = []
    for level in undo_cable(x, sweep, cables):
        away = np.abs(level - np.median(level.real) - 1j * np.median(level.imag))
        marks = [np.abs(sweep), -np.abs(sweep), away]
        centres = [x[np.convolve(m - m.mean(), np.ones(3), "same").argmax()] for m in marks]
        grid = np.meshgrid([*centres, -1.2, -0.5, 0, 0.5, 1.2], [*widths, *-widths])
        guesses, costs = _with_amplitudes(x, level, *(axis.ravel() for axis in grid))
        starts.append(guesses[np.nan_to_num(costs, nan=np.inf).argmin()])
    return np.array(starts), cables
