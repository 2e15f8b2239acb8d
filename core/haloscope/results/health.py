"""Checks that a result's data behave as the limit assumes."""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy.special import pdtrc

from haloscope.basics.numerics.robust import clipped_std
from haloscope.pipeline import Grand
from haloscope.pipeline.search.noise.record import MeasuredNoise
from haloscope.results.result import Result, Scan

# A spread this wide would cost a 95% limit five points, so it is named from this many errors on.
_DOUBTFUL_SPREAD, _DOUBTFUL = 1.3, 2.1
# The grand bins that are looked at to place a misfit.
_WORST_BINS = 20


@attrs.frozen
class Health:
    """One check.

    Attributes
    ----------
    name
        What was checked.
    passed
        Whether it is as it should be.
    detail
        A sentence with the figures.
    skipped
        Whether it could not be made. A skipped check has found no fault, so it counts as passed.
    """

    name: str
    passed: bool
    detail: str
    skipped: bool = False


def check_health(result: Result) -> list[Health]:
    """Return every check of a result.

    Parameters
    ----------
    result
        The analysis.

    Returns
    -------
    list of Health
        Each check, whether it passed, and its figures.
    """
    checks = [*_check_scan(result.scan, result.grand), _candidates(result)]
    for part in result.others:
        name, own = part.provenance.name, (_radiometer, _combined, _dead_bins, _cuts)
        checks += [
            Health(f"{name}: {c.name.lower()}", c.passed, f"{name}: {c.detail}")
            for c in (check(part.scan) for check in own)
        ]
    for number, rescan in enumerate(result.rescans, 1):
        checks += [
            Health(f"Rescan {number}: {c.name.lower()}", c.passed, f"Rescan {number}: {c.detail}")
            for c in _check_scan(rescan.scan, rescan.grand)
        ]
    return checks


def _check_scan(scan: Scan, grand: Grand) -> list[Health]:
    """Return the checks that apply to a first scan and a rescan alike."""
    checks = [_radiometer(scan), _combined(scan), _spread(grand)]
    if grand.noise is not None:
        checks += [
            *_neighbours(grand.noise),
            *_misfit(scan, grand, grand.noise),
            *_halves(grand.noise),
            _tails(grand.noise),
        ]
    return [*checks, _dead_bins(scan), _cuts(scan)]


def _neighbours(noise: MeasuredNoise) -> Iterator[Health]:
    if np.isfinite(noise.neighbours.value):
        figures = f"Neighbouring bins are correlated by {noise.neighbours} more than the spec says"
        yield _verdict(
            "Neighbouring bins",
            not noise.advice,
            figures,
            noise.advice[0:1].lower() + noise.advice[1:-1],
        )


def _misfit(scan: Scan, grand: Grand, noise: MeasuredNoise) -> Iterator[Health]:
    """Fail a wide spread near the cavity even before it is certain, and say which spectra give
    it.
    """
    if np.isnan(noise.near.value):
        return
    where = "Near the cavity" if "loaded_q" in scan.log else "Where the signal is strongest"
    figures = f"{where}, with lines left out, the grand spectrum's spread is {noise.near}"
    if not noise.near.above(1) and not (
        noise.near.value > _DOUBTFUL_SPREAD and noise.near.above(1, _DOUBTFUL)
    ):
        yield _verdict("Baseline", True, figures, "")
        return
    done = (
        "" if noise.structure > 1 else "; that is not certain, so the limit was not widened for it"
    )
    yield _verdict(
        "Baseline",
        False,
        figures,
        f"it points to baseline misfit{_worst_tuning(scan, grand)}{done}",
    )


def _worst_tuning(scan: Scan, grand: Grand) -> str:
    """Name the spectra, of one tuning, that have the most weight in the largest residuals."""
    rows, bins = np.flatnonzero(scan.used), np.argsort(-np.abs(grand.excess))[:_WORST_BINS]
    tuning = scan.tuning[rows].value
    loaded_q = scan.log["loaded_q"].value[rows] if "loaded_q" in scan.log else 0
    detuning = 2 * loaded_q * (grand.frequency.value[bins, None] / tuning - 1)
    weight = scan.sigma[rows] ** -2 / (1 + detuning**2) ** 2
    blame = grand.excess[bins] ** 2 @ (weight / weight.sum(axis=1, keepdims=True))
    tunings, group = np.unique(tuning, return_inverse=True)
    worst = np.bincount(group, blame).argmax()
    ends = np.unique(rows[group == worst][[0, -1]])
    names = " to ".join(scan.labels[row] if scan.labels else f"spectrum {row}" for row in ends)
    return f", most of all at the tuning of {tunings[worst] / 1e9:.6f} GHz ({names})"


def _halves(noise: MeasuredNoise) -> Iterator[Health]:
    if np.isfinite(noise.repeats.value):
        figures = f"The even and the odd spectra's grand spectra are correlated by {noise.repeats}"
        cause = (
            "some structure repeats, as a baseline that the filter misses would, or many faint "
            "lines"
        )
        yield _verdict("Split halves", not noise.repeats.above(0), figures, cause)


def _tails(noise: MeasuredNoise) -> Health:
    figures = f"{len(noise.troughs)} bins lie too low for noise"
    return _verdict("Troughs", not noise.troughs.size, figures, "nothing is excluded beside them")


def all_warnings(result: Result) -> list[str]:
    """Return the calibration's warnings and every failed check."""
    failed = [check.detail for check in check_health(result) if not check.passed]
    later = [f"Rescan: {text}" for rescan in result.rescans for text in rescan.scan.warnings]
    return [
        *dict.fromkeys(text for part in result.parts for text in part.scan.warnings),
        *later,
        *failed,
    ]


def _verdict(name: str, passed: bool, figures: str, otherwise: str) -> Health:
    return Health(name, bool(passed), f"{figures}." if passed else f"{figures}: {otherwise}.")


def _radiometer(scan: Scan) -> Health:
    known = np.isfinite(scan.scatter)
    scatter, rows = scan.scatter[known], np.flatnonzero(scan.used)[known]
    covariance, sigma = scan.combined.covariance, np.median(scan.sigma[scan.used])
    # Correlated bins, and the long tail of few averages, make a scatter less well measured.
    bins = len(scan.sample.sensitivity) * covariance.max() ** 2 / (covariance @ covariance)
    tolerance = 0.05 + 3 * np.sqrt((1 + 3 * sigma**2) / (2 * bins))
    odd = int((np.abs(scatter - 1) > 2 * tolerance).sum())
    median, worst = float(np.median(scatter)), int(np.abs(scatter - 1).argmax())
    few = 0 < 2 * odd < len(scatter)
    return _verdict(
        "Radiometer equation",
        abs(median - 1) <= 0.05 + (tolerance - 0.05) / np.sqrt(len(scatter)) and not odd,
        f"The spectra scatter {median:.3f} times as much as the radiometer equation predicts"
        + (f", and {odd} of {len(scatter)} are off by over {2 * tolerance:.0%}" if odd else ""),
        f"the worst is spectrum {rows[worst]}, at {scatter[worst]:.2f}, which cuts.spectra.exclude "
        "can cut"
        if few
        else "check the integration time, the unit of the power and the baseline filter",
    )


def _combined(scan: Scan) -> Health:
    excess = scan.combined.excess[scan.combined.weight > 0]
    covariance = scan.combined.covariance
    spread = clipped_std(excess) / np.sqrt(covariance[len(covariance) // 2])
    bins = len(excess) / (covariance @ covariance / covariance.max() ** 2)
    return _verdict(
        "Combined spectrum",
        abs(spread - 1) <= 0.03 + 3 / np.sqrt(2 * bins),
        f"The combined spectrum's spread is {spread:.3f} of that expected",
        "the spectra are not independent, or their noise is misjudged",
    )


def _spread(grand: Grand) -> Health:
    xi, spread = float(np.median(grand.xi[grand.covered])), grand.spread * grand.widening
    return _verdict(
        "Grand spectrum",
        abs(spread - 1) <= 0.01 + 3 * grand.spread_error,
        f"The grand spectrum's measured spread is {spread * xi:.3f} ± "
        f"{grand.spread_error * xi:.3f}, and the filter's response predicts ξ = {xi:.3f}",
        "they disagree; look for a baseline that "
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
