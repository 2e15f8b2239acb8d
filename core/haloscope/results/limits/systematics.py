"""A result's systematic errors, and their effect on a frequentist limit.

The true SNR is taken to be the predicted one times a Gaussian factor of mean 1, which is the same
in a scan and in its rescans. A factor below zero counts as zero.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.errors import SpecError
from haloscope.framework.coupling import COUPLINGS
from haloscope.framework.spec_loading import load_spec
from haloscope.framework.systematics import snr_errors
from haloscope.pipeline.search.polarisation import needed_signal
from haloscope.pipeline.search.regridding import on_grid
from haloscope.results.result import Part, Result

# The factor is integrated over these steps, in σ, and solved for at this many sizes of the error.
_STEPS, _SIZES = np.linspace(-6, 6, 241), 9


def errors_of(part: Part, *, dark_photon: bool = False) -> dict[str, float]:
    """Return each source's fractional error in one scan's SNR.

    The field's error cancels if an axion search is restated for a `dark_photon`.
    """
    spec, log = part.provenance.spec, part.scan.log
    beta = float(np.median(log["coupling"].value[part.scan.used])) if "coupling" in log else np.inf
    uses_magnet = COUPLINGS[spec["theory"].get("particle", "axion")].uses_magnet
    return snr_errors(spec, beta, uses_magnet=uses_magnet and not dark_photon)


def largest_errors(parts: Sequence[Part]) -> dict[str, float]:
    """Return each source's fractional error in the SNR, in the scan where it is largest."""
    found: dict[str, float] = {}
    for source, error in (item for part in parts for item in errors_of(part).items()):
        found[source] = max(error, found.get(source, 0))
    return found


def _detector(part: Part) -> str:
    """Return a text that is equal for scans of one detector, whatever its field, Q or noise."""
    spec = part.provenance.spec
    return str([spec["experiment"], spec["detector"].get("volume"), spec["power"].get("area")])


def error_by_bin(result: Result, confidence: float, *, dark_photon: bool) -> Array:
    """Return the total fractional error of the SNR in each grand bin.

    Each scan counts by its part of SNR². One source's errors add linearly among the scans of a
    detector, and everything else adds in quadrature.
    """
    parts, size = result.parts, len(result.grand.snr)
    each = [(_detector(part), errors_of(part, dark_photon=dark_photon)) for part in parts]
    if not any(errors for _, errors in each):
        raise SpecError(
            "systematics: this result states no errors. Add them with `haloscope search`, as in "
            "--set systematics.magnetic_field=0.02"
        )
    alike = all(own == each[0] for own in each)
    sums: defaultdict[tuple[str, str], Array] = defaultdict(lambda: np.zeros(size))
    total = np.zeros(size)
    for part, (detector, errors) in zip(parts[:1] if alike else parts, each, strict=False):
        weight = np.ones(size) if alike else _squared_snr(result, part)
        total += weight
        for source, error in errors.items():
            sums[detector, source] += weight * error
    found = np.sqrt(sum(own**2 for own in sums.values())) / np.where(total > 0, total, 1)
    if ndtr(-1 / max(found.max(), TINY)) > (1 - confidence) / 2:
        raise SpecError(
            f"systematics: with an error of {found.max():.0%} in the SNR, the detector may have no "
            f"sensitivity at all, so there is no useful limit at {100 * confidence:g}%"
        )
    return np.asarray(found)


def _squared_snr(result: Result, part: Part) -> Array:
    spec = load_spec(part.provenance.spec, registry=result.registry)
    return on_grid(result.grand, part.scan.combined, spec).snr ** 2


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
