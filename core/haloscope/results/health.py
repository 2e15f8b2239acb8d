"""Checks that a result's data behave as the limit assumes."""

import attrs
import numpy as np
from scipy.special import pdtrc

from haloscope.basics.numerics.robust import clipped_spread
from haloscope.pipeline import Grand
from haloscope.results.result import Result, Scan


@attrs.frozen
class Health:
    """One check: its name, whether it passed, and a sentence with the figures."""

    name: str
    passed: bool
    detail: str


def check_health(result: Result) -> list[Health]:
    """Return every check of a result."""
    checks = [*_check_scan(result.scan, result.grand), _candidates(result)]
    for number, rescan in enumerate(result.rescans, 1):
        checks += [
            Health(f"Rescan {number}: {c.name.lower()}", c.passed, f"Rescan {number}: {c.detail}")
            for c in _check_scan(rescan.scan, rescan.grand)
        ]
    return checks


def _check_scan(scan: Scan, grand: Grand) -> list[Health]:
    """Return the checks that apply to a first scan and a rescan alike."""
    return [_radiometer(scan), _combined(scan), _spread(grand), _dead_bins(scan), _cuts(scan)]


def all_warnings(result: Result) -> list[str]:
    """Return the calibration's warnings and every failed check."""
    failed = [check.detail for check in check_health(result) if not check.passed]
    later = [f"Rescan: {text}" for rescan in result.rescans for text in rescan.scan.warnings]
    return [*result.scan.warnings, *later, *failed]


def _verdict(name: str, passed: bool, figures: str, otherwise: str) -> Health:
    return Health(name, bool(passed), f"{figures}." if passed else f"{figures}: {otherwise}.")


def _bin_sigma(scan: Scan) -> float:
    """Return the spread that baseline removal leaves of one bin's unit noise."""
    covariance = scan.combined.response.covariance
    return float(np.sqrt(covariance[len(covariance) // 2]))


def _radiometer(scan: Scan) -> Health:
    scatter = scan.log["scatter"].value[scan.used] / _bin_sigma(scan)
    scatter = scatter[np.isfinite(scatter)]
    tolerance = 0.05 + 3 / np.sqrt(2 * len(scan.sample.sensitivity))
    odd = int((np.abs(scatter - 1) > 2 * tolerance).sum())
    median = float(np.median(scatter))
    return _verdict(
        "Radiometer equation",
        abs(median - 1) <= 0.05 + (tolerance - 0.05) / np.sqrt(len(scatter)) and not odd,
        f"The spectra scatter {median:.3f} times as much as the radiometer equation predicts"
        + (f", and {odd} of {len(scatter)} are off by over {2 * tolerance:.0%}" if odd else ""),
        "check the integration time, the unit of the power and the baseline filter, "
        "because the limit rests on that equation",
    )


def _combined(scan: Scan) -> Health:
    excess = scan.combined.excess[scan.combined.weight > 0]
    spread = clipped_spread(excess) / _bin_sigma(scan)
    return _verdict(
        "Combined spectrum",
        abs(spread - 1) <= 0.03 + 3 / np.sqrt(2 * len(excess)),
        f"The combined spectrum's spread is {spread:.3f} of that expected",
        "the spectra are not independent, or their noise is misjudged",
    )


def _spread(grand: Grand) -> Health:
    xi = float(np.median(grand.xi[grand.covered]))
    return _verdict(
        "Grand spectrum",
        abs(grand.spread - 1) <= 0.01 + 3 * grand.spread_error,
        f"The grand spectrum's measured spread is {grand.spread * xi:.3f} ± "
        f"{grand.spread_error * xi:.3f}, and the filter's response predicts ξ = {xi:.3f}",
        "they disagree, so the limit's confidence is not as stated; look for a baseline that "
        "the filter cannot follow, a wrong exposure, or a very strong line",
    )


def _dead_bins(scan: Scan) -> Health:
    dead = int(np.nansum(scan.log["dead_bins"].value[scan.used]))
    share = dead / (scan.used.sum() * len(scan.sample.excess))
    return _verdict(
        "Dead bins",
        share < 0.01,
        f"{dead} bins were NaN, infinite or not positive, and were masked",
        f"that is {share:.1%} of the data",
    )


def _cuts(scan: Scan) -> Health:
    return _verdict(
        "Cuts",
        scan.used.mean() >= 0.8,
        f"The cuts removed {(~scan.used).sum()} of {len(scan.used)} spectra",
        "more than a fifth",
    )


def _candidates(result: Result) -> Health:
    count, expected = len(result.candidates), result.candidates.expected
    return _verdict(
        "Candidates",
        count <= 1 or pdtrc(count - 1, expected) > 1e-3,
        f"Candidates number {count}, and noise alone gives {expected:.3g}",
        "too many for chance, so the data hold signals or interference",
    )
