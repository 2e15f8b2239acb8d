"""Baseline fits that state their response, for filters to build on."""

import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.leastsq import fit_batch
from haloscope.data.run import Spectra
from haloscope.framework.models import Baseline, Projection


def fit_linear(spectra: Spectra, basis: Array) -> Baseline:
    """Fit each spectrum with a sum of functions, of shape (bins, terms) or (spectra, bins, terms).

    The noise is proportional to the power, so the fit is repeated with weights from the first.

    Parameters
    ----------
    spectra
        A batch of spectra.
    basis
        Each function in each bin, as pure numbers.
    """
    power, good = spectra.power.astype(float), ~spectra.bad
    basis = np.broadcast_to(basis, (*power.shape, basis.shape[-1]))
    floor = np.where(good, power, np.inf).min(axis=1, keepdims=True) / 2
    level = np.ones_like(power)
    for _ in range(2):
        weighted = (basis * (good / np.maximum(level, floor) ** 2)[..., None]).swapaxes(1, 2)
        inverse = np.linalg.pinv(weighted @ basis, rcond=1e-14, hermitian=True)
        level = (basis @ (inverse @ (weighted @ power[..., None])))[..., 0]
    level[good.sum(axis=1) <= 2 * basis.shape[-1]] = np.nan
    return Baseline(level, Projection(basis))


def fit_rational(
    spectra: Spectra,
    x: Array,
    *,
    centre: tuple[float, float] = (-2.0, 2.0),
    width: tuple[float, float] = (0.25, 10.0),
) -> Baseline:
    """Fit each spectrum with a cubic over the quadratic (x − c)² + d².

    Parameters
    ----------
    spectra
        A batch of spectra.
    x
        A coordinate that rises evenly with the bins, of shape (bins,) or (spectra, bins).
    centre, width
        The bounds of c and d. Keep d well above an axion's width, or the pole will fit the line.
        The defaults suit an `x` that runs from −1 to 1.

    Notes
    -----
    If a spectrum does not constrain the pole, a free pole fits noise and signal alike, and removes
    more of a line than the stated response predicts. So the pole is put far away, which makes the
    fit a quintic, unless having it near lowers χ² by more than 12.
    """
    x = np.broadcast_to(np.asarray(x, float), spectra.power.shape)
    pole = _find_pole(spectra, x, centre, width)
    # These six functions span the fit's derivatives, and contain the fit itself.
    quadratic = (x - pole[:, :1]) ** 2 + pole[:, 1:] ** 2
    legendre = np.polynomial.legendre.legvander(np.linspace(-1, 1, x.shape[1]), 5)
    scaled = quadratic / quadratic.mean(axis=1, keepdims=True)
    return fit_linear(spectra, legendre / scaled[..., None] ** 2)


def _find_pole(
    spectra: Spectra, x: Array, centre: tuple[float, float], width: tuple[float, float]
) -> Array:
    """Return c and d for each spectrum, fitted to at most 512 block means from a grid's best."""
    edges = np.arange(0, x.shape[1], max(1, x.shape[1] // 256))
    good = (~spectra.bad).astype(float)
    count = np.add.reduceat(good, edges, axis=1)
    x, y = (np.add.reduceat(good * v, edges, 1) / np.maximum(count, 1) for v in (x, spectra.power))
    weight = np.sqrt(count) / np.where(y > 0, y, 1)

    def evaluate(pole: Array, rows: Array) -> tuple[Array, Array]:
        """Solve for the numerator, and project it out of the pole's derivatives."""
        t, w = x[rows] - pole[:, :1], weight[rows]
        inverse = 1 / (t**2 + pole[:, 1:] ** 2)
        design = np.stack([w, w * t, w * inverse, w * t * inverse], axis=-1)
        solver = np.linalg.pinv(design)
        terms = solver @ (w * y[rows])[..., None]
        residual = w * y[rows] - (design @ terms)[..., 0]
        peak = 2 * w * (terms[:, 2] + terms[:, 3] * t) * inverse**2
        slopes = np.stack([peak * t, -peak * pole[:, 1:]], axis=-1)
        return residual, (slopes - design @ (solver @ slopes)).swapaxes(1, 2)

    rows = np.arange(len(x))
    starts = np.array([(c, d) for c in np.linspace(*centre, 5) for d in np.geomspace(*width, 3)])
    costs = [(evaluate(np.tile(s, (len(x), 1)), rows)[0] ** 2).sum(axis=1) for s in starts]
    lower, upper = np.array([centre, width]).T
    guess = starts[np.argmin(costs, axis=0)]
    fit = fit_batch(evaluate, guess, lower=lower, upper=upper, iterations=30)

    legendre = np.polynomial.legendre.legvander(np.linspace(-1, 1, spectra.power.shape[1]), 5)
    quintic = np.add.reduceat(good[..., None] * legendre, edges, 1)
    quintic *= (weight / np.maximum(count, 1))[..., None]
    target = (weight * y)[..., None]
    plain = ((target - quintic @ (np.linalg.pinv(quintic) @ target)) ** 2).sum(axis=(1, 2))
    needed = plain - fit.cost > 12 * spectra.sigma**2
    return np.where(needed[:, None], fit.parameters, [0, 1e6 * width[1]])
