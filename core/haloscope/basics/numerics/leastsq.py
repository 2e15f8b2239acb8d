"""Levenberg-Marquardt fits of many small problems at once."""

from collections.abc import Callable

import attrs
import numpy as np

from haloscope.basics.arrays import Array


@attrs.frozen(eq=False)
class Fit:
    """The outcome of `fit_batch`, with a row for each problem.

    `cost` is the sum of squared residuals, and `normal` is JᵀJ at the solution.
    """

    parameters: Array
    cost: Array
    normal: Array
    converged: Array


def fit_batch(
    evaluate: Callable[[Array, Array], tuple[Array, Array]],
    guess: Array,
    *,
    lower: Array | float = -np.inf,
    upper: Array | float = np.inf,
    tolerance: float = 1e-7,
    iterations: int = 100,
) -> Fit:
    """Minimise a sum of squares for each row of `guess`, within bounds.

    Parameters
    ----------
    evaluate
        Called with the parameters of the unfinished problems and their row numbers. It returns
        data minus model, shape (rows, points), and the model's derivatives, shape
        (rows, parameters, points).
    guess
        The starting parameters, shape (problems, parameters).
    tolerance
        A problem is finished when a step lowers its cost, or is predicted to, by less than this
        fraction.
    """
    lower, upper = np.broadcast_to(lower, guess.shape), np.broadcast_to(upper, guess.shape)
    best = np.clip(guess.astype(float), lower, upper)

    def linearise(parameters: Array, rows: Array) -> tuple[Array, Array, Array]:
        with np.errstate(all="ignore"):
            residual, jacobian = evaluate(parameters, rows)
            cost = np.vecdot(residual, residual).astype(float)
            normal = (jacobian @ jacobian.swapaxes(1, 2)).astype(float)
            gradient = np.vecdot(jacobian, residual[:, None]).astype(float)
        usable = np.isfinite(cost) & np.isfinite(normal).all(axis=(1, 2))
        return np.where(usable, cost, np.inf), normal, gradient

    cost, normal, gradient = linearise(best, np.arange(len(best)))
    damping = np.full(len(best), 1e-6)
    converged = np.zeros(len(best), bool)
    rows = np.flatnonzero(np.isfinite(cost))
    for _ in range(iterations):
        descent = gradient[rows]
        at_lower, at_upper = best[rows] <= lower[rows], best[rows] >= upper[rows]
        at_bound = (at_lower & (descent < 0)) | (at_upper & (descent > 0))
        step = _damped_step(normal[rows], descent, damping[rows], at_bound)
        predicted = np.einsum("np,np->n", step, descent)
        done = (predicted <= tolerance * cost[rows]) | (damping[rows] > 1e9)
        # The last small step is taken without evaluating it. Leaving it out would bias the result
        # towards the initial guess.
        last = rows[done]
        best[last] = np.clip(best[last] + step[done], lower[last], upper[last])
        cost[last] -= np.minimum(predicted[done], tolerance * cost[last])
        converged[last] = True
        rows, step = rows[~done], step[~done]
        if not rows.size:
            break
        trial = np.clip(best[rows] + step, lower[rows], upper[rows])
        new_cost, new_normal, new_gradient = linearise(trial, rows)
        better = new_cost < cost[rows]
        stalled = better & (cost[rows] - new_cost <= tolerance * new_cost)
        moved = rows[better]
        best[moved], cost[moved] = trial[better], new_cost[better]
        normal[moved], gradient[moved] = new_normal[better], new_gradient[better]
        damping[rows] = np.where(better, np.maximum(damping[rows] / 10, 1e-12), damping[rows] * 10)
        converged[rows[stalled]] = True
        rows = rows[~stalled]
    return Fit(best, cost, normal, converged)


def _damped_step(normal: Array, gradient: Array, damping: Array, fixed: Array) -> Array:
    """Solve the damped normal equations, with the `fixed` parameters left unchanged."""
    diagonal = np.einsum("npp->np", normal)
    scale = np.where(fixed | (diagonal <= 0), 0, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)))
    scaled = normal * scale[:, :, None] * scale[:, None, :]
    scaled = scaled + damping[:, None, None] * np.eye(normal.shape[1])
    return np.asarray(np.linalg.solve(scaled, (gradient * scale)[..., None])[..., 0] * scale)
