"""The tests of a scan, as checks. One that is passed is a note, and one that fails a warning."""

from collections.abc import Iterator

import numpy as np
from scipy.special import pdtrc

from haloscope.basics.checks import Check, note, untrusted, warning
from haloscope.basics.display import counted
from haloscope.pipeline.noise.assessment import NoiseAssessment
from haloscope.pipeline.noise.scaling import stretch_warnings
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.candidates import Candidates
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import beside

# A scan may lose these fractions of its bins and of its spectra before that is worth a warning.
_MOST_DEAD, _MOST_CUT = 0.01, 0.2
# There are too many candidates if noise would give that many with less than this probability.
_TOO_MANY = 1e-3
# There are far too many if there are over 8, and over 10 times as many as noise gives.
_MANY, _FAR_TOO_MANY = 8, 10
# They may then be a residual baseline, unless the noise was measured between them and they cover
# under this fraction of the scan, by its bins and by its SNR². Sparser ones are lines.
_CROWDED = 0.3
# The number of grand bins, those with the largest residuals, used to locate a baseline misfit.
_WORST_BINS = 20


def _outcome(
    code: str, passed: object, numbers: tuple[float, float], figures: str, otherwise: str
) -> Check:
    if passed:
        return note(code, f"{figures}.", *numbers)
    return warning(code, f"{figures}. {otherwise}", *numbers)


def scan_tests(scan: Scan, grand: Grand | None = None) -> Iterator[Check]:
    """Yield the tests of one scan or rescan. Those on its search need its `grand` spectrum."""
    noise = NoiseAssessment(scan, grand)
    yield _radiometer(noise)
    combined = noise.combined
    figures = f"The combined spectrum's σ is {combined.ratio:.3f} times that expected"
    cause = "The spectra are not independent, or their noise is misjudged."
    yield _outcome("combined-spectrum", combined.passed, combined, figures, cause)
    if grand is not None:
        yield from _grand_spectrum(noise, grand)
    dead = int(np.nansum(scan.log["dead_bins"].value[scan.used]))
    fraction = dead / (scan.used.sum() * len(scan.sample.excess))
    figures = f"{dead} bins were NaN, infinite or not positive, and were masked"
    cause = f"That is {fraction:.1%} of all."
    yield _outcome("dead-bins", fraction < _MOST_DEAD, (fraction, _MOST_DEAD), figures, cause)
    fraction, cause = (~scan.used).mean(), "That is more than a fifth."
    figures = f"The cuts removed {(~scan.used).sum()} of {len(scan.used)} spectra"
    yield _outcome("cuts", fraction <= _MOST_CUT, (fraction, _MOST_CUT), figures, cause)


def _radiometer(noise: NoiseAssessment) -> Check:
    (median, failing), used = noise.radiometer, noise.scan.used.sum()
    figures = f"The spectra's σ is {median.ratio:.3f} times what the radiometer equation predicts"
    remedy, worst = (
        "Check the integration time, the unit of the power and the baseline filter.",
        median,
    )
    if failing:
        row, worst = max(failing.items(), key=lambda item: abs(item[1].ratio - 1))
        figures += f", and {len(failing)} of {used} are off by over {worst.tolerance:.0%}"
        if 2 * len(failing) < used:
            remedy = f"The worst is spectrum {row}, at {worst.ratio:.2f}; see cuts.spectra.exclude."
    numbers = worst if median.passed else median
    return _outcome("radiometer", median.passed and not failing, numbers, figures, remedy)


def _grand_spectrum(noise: NoiseAssessment, grand: Grand) -> Iterator[Check]:
    xi, measured = float(np.median(grand.xi[grand.covered])), noise.measured
    figures = (
        f"The grand spectrum's measured σ is {noise.searched.ratio * xi:.3f} ± "
        f"{grand.spread_error * xi:.3f}, and the filter's response predicts ξ = {xi:.3f}"
    )
    cause = "Look for a baseline that the filter cannot follow, a wrong exposure or a strong line."
    yield _outcome("grand-spectrum", noise.searched.passed, noise.searched, figures, cause)
    if np.isfinite(measured.neighbours.value):
        figures = f"Neighbouring bins are correlated by {measured.neighbours} more than declared"
        numbers = measured.neighbours.numbers
        yield _outcome("neighbouring-bins", not measured.advice, numbers, figures, measured.advice)
    if np.isfinite(measured.near.value):
        where = "Near the cavity" if "loaded_q" in noise.scan.log else "Where signals are strongest"
        figures = f"{where}, with lines left out, the grand spectrum's σ is {measured.near}"
        tuning = _worst_tuning(noise.scan, grand) if noise.baseline_misfit else ""
        cause = f"That points to baseline misfit{tuning}."
        if measured.structure == 1:
            cause += " It is not certain, so σ was not scaled up for it."
        yield _outcome("baseline", not noise.baseline_misfit, measured.near.numbers, figures, cause)
    if np.isfinite((repeats := measured.repeats).value):
        figures = f"The even and the odd spectra's excesses are correlated by {repeats}"
        cause = "Some structure repeats, such as a residual baseline or many faint lines."
        yield _outcome("split-halves", not repeats.above(0), repeats.numbers, figures, cause)
    if grand.noise is not None:
        count = len(measured.troughs)
        figures = f"{count} bins lie too low for noise, or in severe misfit"
        yield _outcome("deficits", not count, (count, 0), figures, "Nothing is excluded there.")
    yield from stretch_warnings(measured)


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


def candidate_test(candidates: Candidates) -> Check:
    """Test the number of candidates against what noise gives."""
    count, expected = len(candidates) - int(candidates.image.sum()), candidates.expected
    figures = f"The search has {counted(count, 'candidate')}, and noise alone gives {expected:.3g}"
    cause = "That is too many for chance, so the data hold signals or interference."
    chance = pdtrc(count - 1, expected) if count > 1 else 1
    return _outcome("candidates", chance > _TOO_MANY, (chance, _TOO_MANY), figures, cause)


def crowded_candidates(candidates: Candidates, grand: Grand) -> list[Check]:
    """Distrust a search whose candidates are far too many for noise, and leave too little of it."""
    image = candidates.image if candidates.image.size else False
    index = candidates.index[
        ~(candidates.ringing | image) & (candidates.excess >= candidates.threshold)
    ]
    if len(index) <= (most := max(_MANY, _FAR_TOO_MANY * candidates.expected)):
        return []
    taken, rate = beside(grand, index), grand.snr**2
    fraction = max(taken[grand.covered].mean(), rate[taken].sum() / rate.sum())
    unmeasured = not grand.responses and grand.noise and np.isnan(grand.noise.spread.value)
    message = (
        f"There are {len(index)} candidates where noise gives {candidates.expected:.2g}, and they "
        "disturb so much of the scan that they may be a residual baseline. Try another filter, or "
        "mask the interference."
    )
    found = untrusted("too-many-candidates", message, len(index), most)
    return [found] if fraction > _CROWDED or unmeasured else []
