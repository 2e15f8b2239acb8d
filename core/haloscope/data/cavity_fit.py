"""Fitting a cavity's frequency, loaded Q and coupling to network-analyser sweeps."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, choose
from haloscope.basics.numerics import resonance
from haloscope.basics.numerics.leastsq import Fit
from haloscope.basics.numerics.magnitude_fit import fit_magnitude, magnitude
from haloscope.basics.numerics.robust import mad_std
from haloscope.basics.parallel.executor import Executor, in_threads

KINDS = ("transmission", "reflection", "notch")
# Fewer points at a time would spend more in Python, where only one thread can work.
_POINTS_A_CHUNK = 250_000


@attrs.frozen(kw_only=True, eq=False)
class CavityFit:
    """Fitted resonances, with a row for each sweep. Values are NaN where the fit failed.

    Attributes
    ----------
    frequency, loaded_q, coupling
        ν_c, Q_L and β, each with its standard error. A transmission sweep does not give β.
    frequency_error, loaded_q_error, coupling_error
        Those errors. Frequencies are in Hz.
    delay
        The cable's delay.
    residual
        The RMS of data minus model, over the diameter of the resonance circle.
    misfit
        The residual over the point-to-point noise: near 1 if the model describes the sweep.
    feature, feature_frequency
        The significance in σ, and the place, of the strongest narrow feature in the residual.
    failure
        Why the fit cannot be used, or an empty string.
    """

    frequency: Quantity
    frequency_error: Quantity
    loaded_q: Array
    loaded_q_error: Array
    coupling: Array
    coupling_error: Array
    delay: Quantity
    residual: Array
    misfit: Array
    feature: Array
    feature_frequency: Quantity
    failure: Array


def fit_cavity(
    frequency: Quantity, response: Array, kind: str, *, workers: int = 1, coupled: str | None = None
) -> CavityFit:
    """Fit S = exp(−2πiτν) [B(ν) + D/(1 + 2iQ_L(ν − ν_c)/ν_c)] to each sweep.

    B is a sloping background and τ the cable's delay. With d = ``|D/B(ν_c)|``, a reflection sweep
    gives β = d/(2 − d), so that over- and undercoupling differ, and a notch gives β = d/(1 − d).
    A mismatched line turns a notch's circle, so there d is the real part of −D/B (Khalil et al.,
    arXiv:1108.3117).

    Parameters
    ----------
    frequency
        Rising or falling, of shape (points,) or (sweeps, points).
    response
        The complex S-parameter, or only its magnitude, of shape (points,) or (sweeps, points).
    kind
        ``"transmission"``, ``"reflection"`` or ``"notch"``.
    workers
        The threads to use.
    coupled
        ``"over"`` or ``"under"``. A reflection sweep with no phase gives β only if this says
        whether β is above or below 1.
    """
    kind = choose("kind", kind, KINDS)
    if not (isinstance(frequency, Quantity) and frequency.unit.is_equivalent(u.Hz)):
        raise InputError("frequency needs a unit such as Hz")
    sweeps = np.atleast_2d(np.asarray(response))
    if sweeps.shape[1] < 12 or not (np.iscomplexobj(sweeps) or not (sweeps < 0).any()):
        raise InputError("a sweep needs at least 12 points: complex ones, or linear magnitudes")
    if frequency.shape not in (sweeps.shape, sweeps.shape[1:]):
        raise InputError(f"frequency has shape {frequency.shape}, the sweeps {sweeps.shape}")
    hertz = np.broadcast_to(frequency.to_value(u.Hz), sweeps.shape)
    if not np.iscomplexobj(sweeps):
        side = coupled and choose("coupled", coupled, ("over", "under"))
        each = [_without_phase(*row, kind, side) for row in zip(hertz, sweeps, strict=True)]
        return CavityFit(**{name: np.concatenate([own[name] for own in each]) for name in each[0]})
    chunks = workers * -(-sweeps.size // (workers * _POINTS_A_CHUNK))
    size = -(-len(sweeps) // chunks)

    def fit(first: int) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            rows = slice(first, first + size)
            return _fit(hertz[rows], sweeps[rows], kind, search_all=len(sweeps) <= 8)

    parts = in_threads(Executor(workers=workers), fit, range(0, len(sweeps), size))
    return CavityFit(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _fit(hertz: Array, sweeps: Array, kind: str, *, search_all: bool) -> dict[str, Array]:
    falling = (hertz[:, -1] < hertz[:, 0])[:, None]
    if falling.any():
        hertz, sweeps = (np.where(falling, v[:, ::-1], v) for v in (hertz, sweeps))
    middle, half = (hertz[:, -1] + hertz[:, 0]) / 2, (hertz[:, -1] - hertz[:, 0]) / 2
    scale = np.abs(sweeps).max(axis=1, keepdims=True)
    readable = np.isfinite(scale[:, 0]) & (scale[:, 0] > 0) & (np.diff(hertz).min(axis=1) > 0)
    # Single precision sweeps were rounded to it already, and fit twice as quickly.
    real = sweeps.real.dtype if sweeps.dtype == np.complex64 else np.dtype(float)
    even = np.linspace(-1, 1, hertz.shape[1])
    x = np.where(readable[:, None], (hertz - middle[:, None]) / half[:, None], even).astype(real)
    sweeps = np.where(readable[:, None], sweeps / scale, 1).astype(np.result_type(real, 1j))

    guess, cable = map(np.nan_to_num, resonance.quick_guess(x, sweeps, through=kind == KINDS[0]))
    level = resonance.undo_cable(x, sweeps, cable)
    fit = resonance.refine(guess, x, level)
    values = _describe(fit, x, level, kind)
    doubtful = (values["failure"] != "") | (values["misfit"] > 2) & (values["residual"] > 0.05)
    again = np.flatnonzero((doubtful | search_all) & readable)
    for row in again.tolist():
        _search(fit, cable, row, x[row], sweeps[row])
    if again.size:
        values = _describe(fit, x, resonance.undo_cable(x, sweeps, cable), kind)

    failure = np.where(readable, values.pop("failure"), "unreadable sweep")
    centre, width = middle + half * values.pop("centre"), half * values.pop("half_width")
    loaded_q = centre / (2 * width)
    measured = {
        "frequency": centre << u.Hz,
        "frequency_error": half * values.pop("centre_error") << u.Hz,
        "loaded_q": loaded_q,
        "loaded_q_error": loaded_q * values.pop("width_error") * half / width,
        "coupling": values.pop("coupling"),
        "coupling_error": values.pop("coupling_error"),
        "delay": cable / (2 * np.pi * half) << u.s,
    }
    values["feature_frequency"] = middle + half * values["feature_frequency"] << u.Hz
    blank = np.where(failure == "", 1, np.nan)
    return {name: value * blank for name, value in measured.items()} | values | {"failure": failure}


def _without_phase(hertz: Array, sweep: Array, kind: str, coupled: str | None) -> dict[str, Array]:
    """Return the fields of a `CavityFit` for one sweep of magnitudes."""
    middle, half = (hertz.max() + hertz.min()) / 2, np.ptp(hertz) / 2
    readable = np.isfinite(sweep).all() and np.ptp(sweep) > 0 and half > 0
    x = (hertz - middle) / half if readable else np.linspace(-1, 1, len(sweep))
    fit = fit_magnitude(x, sweep / sweep.max() if readable else 1 + x * x)
    (centre, width, b, c, d, _), errors = fit.parameters, np.sqrt(np.abs(np.diag(fit.covariance)))
    noise, rms = max(float(mad_std(np.diff(fit.residual))) / np.sqrt(2), 1e-6), fit.residual.std()
    with np.errstate(all="ignore"):
        # A mismatched line tilts the dip. Its least value is what the coupling leaves of the wave.
        left = np.sqrt(max(1 + (c - np.hypot(c, d)) / 2 / b, 0))
        left_error = min(errors[3] / abs(b) / (2 * left), np.sqrt(errors[3] / abs(b)))
        under = {"reflection": (1 - left) / (1 + left), "notch": 1 / left - 1}.get(kind, np.nan)
        beta = (
            {"over": 1 / under, "under": under, None: np.nan}[coupled]
            if kind == KINDS[1]
            else under
        )
        beta_error = (
            beta * left_error * (2 / (1 - left**2) if kind == KINDS[1] else 1 / (left - left**2))
        )
    width, swing = abs(width), np.ptp(magnitude(fit.parameters * [1, 1, 1, 1, 1, 0], x))
    failures = {
        "unreadable sweep": not readable,
        "no resonance": not swing * np.sqrt(len(x) * min(width, 1)) > 12 * rms,
        "no convergence": not fit.converged,
        "resonance outside the sweep": abs(centre) > 1,
        "resonance not resolved": not errors[1] < 0.3 * width or width * len(x) < 0.5,
        f"not a {kind} sweep": kind != KINDS[0] and c > 0,
    }
    failure = next((text for text, failed in failures.items() if failed), "")
    blank, frequency = np.array([np.nan if failure else 1]), middle + half * centre
    loaded_q, worst = frequency / (2 * half * width), np.abs(fit.residual).argmax()
    return {
        "frequency": blank * frequency << u.Hz,
        "frequency_error": blank * half * errors[0] << u.Hz,
        "loaded_q": blank * loaded_q,
        "loaded_q_error": blank * loaded_q * errors[1] / width,
        "coupling": blank * beta,
        "coupling_error": blank * beta_error,
        "delay": blank * np.nan << u.s,
        "residual": np.array([rms / max(swing, 1e-12)]),
        "misfit": np.array([rms / noise]),
        "feature": np.abs(fit.residual[[worst]]) / noise,
        "feature_frequency": hertz[[worst]] << u.Hz,
        "failure": np.array([failure]),
    }


def _search(fit: Fit, cable: Array, row: int, x: Array, sweep: Array) -> None:
    """Fit one sweep from several starts; keep the best in `fit` and `cable` if it is better."""
    guesses, cables = resonance.searched_guesses(x, sweep)
    x = np.tile(x, (len(cables), 1))
    for _ in range(3):
        trial = resonance.refine(guesses, x, resonance.undo_cable(x, sweep, cables))
        best = int(trial.cost.argmin())
        # A gain of less than four in χ² is noise, and choosing by it would bias the fit.
        if trial.cost[best] * (1 + 2 / x.shape[1]) < fit.cost[row] or not fit.converged[row]:
            cable[row] = cables[best]
            for name, values in attrs.asdict(fit, recurse=False).items():
                values[row] = getattr(trial, name)[best]
        guesses = trial.parameters
        cables = cables + np.nan_to_num(resonance.cable_left(guesses))


def _describe(fit: Fit, x: Array, level: Array, kind: str) -> dict[str, Array]:
    """Return a fit's values, errors and verdicts, with frequency in units of half the sweep."""
    points, identity = x.shape[1], np.eye(resonance.PARAMETERS)
    variance = fit.cost / (2 * points - resonance.PARAMETERS)
    normal = np.where(np.isfinite(fit.cost)[:, None, None], fit.normal, identity)
    ridge = identity * (1e-12 * np.einsum("npp->np", normal) + 1e-100)[:, None]
    covariance = np.linalg.inv(normal + ridge) * variance[:, None, None]
    centre, width = fit.parameters[:, 6:].T
    centre_error, width_error = np.sqrt(np.einsum("npp->pn", covariance)[6:])

    background, slope, circle = resonance.amplitudes(fit.parameters)
    background, diameter = background + slope * centre, np.abs(circle)
    ratio = -circle / background if kind == "notch" else diameter / np.abs(background)
    change = np.column_stack([-1 / background, -centre / background, 1 / circle]) * ratio[:, None]
    depth, change = ratio.real, change.conj().view(float)
    depth_error = np.sqrt(np.einsum("ni,nij,nj->n", change, covariance[:, :6, :6], change))
    full = {"reflection": 2.0, "notch": 1.0}.get(kind, np.nan)

    residual, line = resonance.residuals(fit.parameters, x, level)
    noise = mad_std(np.diff(residual, axis=1).view(x.dtype)) / np.sqrt(2)
    noise = np.maximum(noise, 1e-6)
    threes = residual[:, 2:] + residual[:, 1:-1] + residual[:, :-2]
    narrow = np.abs(2 * threes[:, 3:-3] - threes[:, :-6] - threes[:, 6:]) / np.sqrt(18)
    strength = diameter * np.sqrt(points * np.var(line, axis=1) / np.maximum(variance, 1e-12))
    failures = {
        "no resonance": ~(strength > 12),
        "no convergence": ~fit.converged,
        "negative Q": width <= 0,
        "resonance outside the sweep": np.abs(centre) > 1,
        "resonance not resolved": ~(width_error < 0.3 * width) | (width * points < 0.5),
        f"not a {kind} sweep": depth > 1.1 * full,
    }
    return {
        "centre": centre,
        "centre_error": centre_error,
        "half_width": width,
        "width_error": width_error,
        "coupling": np.where((depth > 0) & (depth < full), depth / (full - depth), np.nan),
        "coupling_error": full * depth_error / (full - depth) ** 2,
        "residual": np.sqrt(fit.cost / points) / diameter,
        "misfit": np.sqrt(variance) / noise,
        "feature": narrow.max(axis=1) / noise,
        "feature_frequency": x[np.arange(len(x)), narrow.argmax(axis=1) + 4],
        "failure": np.select(list(failures.values()), list(failures), ""),
    }
