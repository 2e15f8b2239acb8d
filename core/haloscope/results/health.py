"""Checks that a result's data behave as the limit assumes."""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy.special import pdtrc

from haloscope.basics.display import counted
from haloscope.pipeline.noise.assessment import NoiseAssessment
from haloscope.pipeline.noise.scaling import stretch_notes
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.grand import Grand

# A scan may lose these fractions of its bins and of its spectra before that is worth a warning.
_MOST_DEAD, _MOST_CUT = 0.01, 0.2
# There are too many candidates if noise would give that many with less than this probability.
_TOO_MANY = 1e-3
# The number of grand bins, those with the largest residuals, used to locate a baseline misfit.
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

    Examples
    --------
    A short simulated run passes every check.

    >>> import haloscope as hs
    >>> result = hs.analyse("haystac", hs.simulate("haystac", spectra=20))
    >>> checks = hs.check_health(result)
    >>> checks[0].name
    'Radiometer equation'
    >>> all(check.passed for check in checks)
    True
    """
    checks = [*_checks(NoiseAssessment(result.scan, result.grand)), _candidates(result)]
    named = zip(result.scan_names[1:], result.others, strict=True)
    others = [(name, NoiseAssessment(part.scan)) for name, part in named]
    for number, rescan in enumerate(result.rescans, 1):
        others.append((f"Rescan {number}", NoiseAssessment(rescan.scan, rescan.grand)))
    return checks + [
        Health(f"{name}: {check.name.lower()}", check.passed, f"{name}: {check.detail}")
        for name, noise in others
        for check in _checks(noise)
    ]


def all_warnings(result: Result) -> list[str]:
    """Return the calibration's warnings and every failed check."""
    first = dict.fromkeys(text for part in result.parts for text in part.scan.warnings)
    later = [f"Rescan: {text}" for rescan in result.rescans for text in rescan.scan.warnings]
    later += [
        f"The line at {frequency.to('GHz'):.7f} is {verdict.advice}. A steady signal cannot "
        "vanish, so it is excluded; check that the last rescan was sound."
        for frequency, verdict in zip(result.candidates.frequency, result.verdicts, strict=False)
        if verdict.vanished
    ]
    return [*first, *later, *(check.detail for check in check_health(result) if not check.passed)]


def _verdict(name: str, passed: bool, figures: str, otherwise: str) -> Health:
    return Health(name, bool(passed), f"{figures}." if passed else f"{figures}. {otherwise}")


def _checks(noise: NoiseAssessment) -> Iterator[Health]:
    """Yield the checks of one scan or rescan."""
    scan, combined = noise.scan, noise.combined
    yield _radiometer(noise)
    figures = f"The combined spectrum's σ is {combined.ratio:.3f} times that expected"
    cause = "The spectra are not independent, or their noise is misjudged."
    yield _verdict("Combined spectrum", combined.passed, figures, cause)
    if noise.grand is not None:
        yield from _grand_spectrum(noise, noise.grand)
    dead = int(np.nansum(scan.log["dead_bins"].value[scan.used]))
    fraction = dead / (scan.used.sum() * len(scan.sample.excess))
    figures = f"{dead} bins were NaN, infinite or not positive, and were masked"
    yield _verdict("Dead bins", fraction < _MOST_DEAD, figures, f"That is {fraction:.1%} of all.")
    figures = f"The cuts removed {(~scan.used).sum()} of {len(scan.used)} spectra"
    yield _verdict("Cuts", (~scan.used).mean() <= _MOST_CUT, figures, "That is more than a fifth.")


def _radiometer(noise: NoiseAssessment) -> Health:
    (median, failing), used = noise.radiometer, noise.scan.used.sum()
    figures = f"The spectra's σ is {median.ratio:.3f} times what the radiometer equation predicts"
    remedy = "Check the integration time, the unit of the power and the baseline filter."
    if failing:
        row, worst = max(failing.items(), key=lambda item: abs(item[1].ratio - 1))
        figures += f", and {len(failing)} of {used} are off by over {worst.tolerance:.0%}"
        if 2 * len(failing) < used:
            remedy = f"The worst is spectrum {row}, at {worst.ratio:.2f}; see cuts.spectra.exclude."
    return _verdict("Radiometer equation", median.passed and not failing, figures, remedy)


def _grand_spectrum(noise: NoiseAssessment, grand: Grand) -> Iterator[Health]:
    xi, measured = float(np.median(grand.xi[grand.covered])), noise.measured
    figures = (
        f"The grand spectrum's measured σ is {noise.searched.ratio * xi:.3f} ± "
        f"{grand.spread_error * xi:.3f}, and the filter's response predicts ξ = {xi:.3f}"
    )
    cause = "Look for a baseline that the filter cannot follow, a wrong exposure or a strong line."
    yield _verdict("Grand spectrum", noise.searched.passed, figures, cause)
    if np.isfinite(measured.neighbours.value):
        figures = f"Neighbouring bins are correlated by {measured.neighbours} more than declared"
        yield _verdict("Neighbouring bins", not measured.advice, figures, measured.advice)
    if np.isfinite(measured.near.value):
        where = "Near the cavity" if "loaded_q" in noise.scan.log else "Where signals are strongest"
        figures = f"{where}, with lines left out, the grand spectrum's σ is {measured.near}"
        tuning = _worst_tuning(noise.scan, grand) if noise.baseline_misfit else ""
        cause = f"That points to baseline misfit{tuning}."
        if measured.structure == 1:
            cause += " It is not certain, so σ was not scaled up for it."
        yield _verdict("Baseline", not noise.baseline_misfit, figures, cause)
    if np.isfinite(measured.repeats.value):
        figures = f"The even and the odd spectra's excesses are correlated by {measured.repeats}"
        cause = "Some structure repeats, such as a residual baseline or many faint lines."
        yield _verdict("Split halves", not measured.repeats.above(0), figures, cause)
    if grand.noise is not None:
        figures = f"{len(measured.troughs)} bins lie too low for noise, or in severe misfit"
        yield _verdict("Troughs", not measured.troughs.size, figures, "Nothing is excluded there.")
    for note in stretch_notes(measured):
        yield Health("Stretch of misfit", False, note)


def _worst_tuning(scan: Scan, grand: Grand) -> str:
    """Name the spectra, of one tuning, that have the most weight in the largest residuals."""
    rows, bins = np.flatnonzero(scan.used), np.argsort(-np.abs(grand.excess))[:_WORST_BINS]
    detuning = scan.detuning(grand.frequency.value[bins, None], rows)
    weight = scan.sigma[rows] ** -2 / (1 + detuning**2) ** 2
    contribution = grand.excess[bins] ** 2 @ (weight / weight.sum(axis=1, keepdims=True))
    tunings, group = np.unique(scan.tuning[rows].value, return_inverse=True)
    worst = np.bincount(group, contribution).argmax()
    ends = np.unique(rows[group == worst][[0, -1]])
    names = " to ".join(scan.labels[row] if scan.labels else f"spectrum {row}" for row in ends)
    return f", most of all at the tuning of {tunings[worst] / 1e9:.6f} GHz ({names})"


def _candidates(result: Result) -> Health:
    count, expected = (
        len(result.candidates) - int(result.candidates.image.sum()),
        result.candidates.expected,
    )
    figures = f"The search has {counted(count, 'candidate')}, and noise alone gives {expected:.3g}"
    cause = "That is too many for chance, so the data hold signals or interference."
    plausible = count <= 1 or pdtrc(count - 1, expected) > _TOO_MANY
    return _verdict("Candidates", plausible, figures, cause)
