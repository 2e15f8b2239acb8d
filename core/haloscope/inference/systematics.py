"""A result's systematic errors, and their effect on a frequentist limit.

The true SNR is taken to be the predicted one times a Gaussian factor of mean 1, which is the same
in a scan and in its rescans. A factor below zero counts as zero.
"""

import math
from collections import defaultdict

import numpy as np
from astropy.units import Quantity
from scipy.special import ndtr

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.errors import SpecError
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.errors import largest_errors
from haloscope.pipeline.search.polarisation import needed_signal
from haloscope.pipeline.search.regridding import on_grid

# The factor is integrated over these steps, in σ, and solved for at this many sizes of the error.
_STEPS, _SIZES = np.linspace(-6, 6, 241), 9


def _detector(part: Scan) -> str:
    """Return a text that is equal for scans of one detector, whatever its field, Q or noise."""
    spec = part.provenance.spec
    sizes = [spec["detector"].get("volume"), spec["power"].get("area")]
    return str([spec["experiment"], *(size and f"{Quantity(size).si:.6g}" for size in sizes)])


def detector_errors(result: Result, *, dark_photon: bool = False) -> dict[str, dict[str, float]]:
    """Return the errors of each detector: the largest that any of its scans states."""
    parts = defaultdict(list)
    for part in result.parts:
        parts[_detector(part)].append(part)
    return {key: largest_errors(own, dark_photon=dark_photon) for key, own in parts.items()}


def error_by_bin(result: Result, confidence: float, *, dark_photon: bool) -> Array:
    """Return the total fractional error of the SNR in each grand bin.

    Each detector counts by its part of SNR², and their errors add in quadrature. Rescans change
    those parts, and only some kinds of limit use them, so the larger outcome is taken.
    """
    errors, size = detector_errors(result, dark_photon=dark_photon), len(result.stacked_grand.snr)
    if not any(errors.values()):
        raise SpecError(
            "systematics: this result states no errors. Add them with `haloscope search`, as in "
            "--set systematics.magnetic_field=0.02"
        )
    totals = {key: math.hypot(*own.values()) for key, own in errors.items()}
    found = np.full(size, max(totals.values()))
    if len(totals) > 1:
        weights = {key: np.zeros(size) for key in totals}

        def combined() -> Array:
            squares = sum((weights[key] * total) ** 2 for key, total in totals.items())
            return np.asarray(np.sqrt(squares) / np.maximum(sum(weights.values()), TINY**2))

        for part in result.parts:
            weights[_detector(part)] += _squared_snr(result, part)
        found = combined()
        for rescan in result.rescans:
            weights[_detector(rescan.scan)] += rescan.stacked_grand.snr**2
        found = np.maximum(found, combined())
    if ndtr(-1 / max(found.max(), TINY)) > (1 - confidence) / 2:
        raise SpecError(
            f"systematics: with an error of {found.max():.0%} in the SNR, the detector may have no "
            f"sensitivity at all, so there is no useful limit at {100 * confidence:g}%"
        )
    return found


def errors_of_rescans(result: Result) -> list[float]:
    """Return the total fractional error in the SNR of the detector that took each rescan."""
    errors = detector_errors(result)
    return [math.hypot(*errors[_detector(rescan.scan)].values()) for rescan in result.rescans]


def _squared_snr(result: Result, part: Scan) -> Array:
    return on_grid(result.stacked_grand, part.combined, part.spec).snr ** 2


def signal_factors(excess: Array, log_chance: Array, errors: Array) -> list[tuple[Array, Array]]:
    """Return by how much an error raises the signal μ at which Φ(x − μ) falls to a chance.

    The factors are tabulated at a few sizes of the error. Each table comes with its weight in every
    bin, so that their weighted sum interpolates to that bin's own error.
    """
    weight = np.exp(-(_STEPS**2) / 2)
    exact = needed_signal(excess, log_chance, np.ones(1), np.ones(1))
    sizes = np.unique(np.linspace(errors.min(), errors.max(), _SIZES).round(9))
    tables = []
    for size, own in zip(sizes, np.eye(len(sizes)), strict=True):
        factor = np.maximum(1 + size * _STEPS, 0)
        needed = needed_signal(excess, log_chance, factor, weight / weight.sum())
        tables.append((np.maximum(needed / exact, 1), np.interp(errors, sizes, own)))
    return tables


def threshold_factor(threshold: float, confidence: float, errors: Array) -> Array:
    """Return μ/μ₀ for each error u, where Φ[(μ − Θ)/√(1 + u²μ²)] is the confidence."""
    tables = signal_factors(np.asarray(threshold), np.log1p(-np.asarray(confidence)), errors)
    return np.asarray(sum(table * weight for table, weight in tables))
