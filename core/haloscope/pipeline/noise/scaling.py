"""Deciding what noise the limit rests on, and whether it can be trusted."""

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.checks import Check, note, untrusted, warning
from haloscope.framework.spec_tables import Search
from haloscope.pipeline.noise.grand_spectrum import Filtering, measure_lines
from haloscope.pipeline.noise.record import NEGLIGIBLE, MeasuredNoise
from haloscope.pipeline.noise.stretches import local_scale, noisy_stretches
from haloscope.pipeline.search.fluctuations import as_gaussian
from haloscope.pipeline.search.grand import Grand
from haloscope.pipeline.search.lines import CERTAIN, LIKELY, beside, is_ringing, lines_above
from haloscope.pipeline.spectra.combined import Combined

# Above this σ, residual structure outweighs the noise. It is not Gaussian, so scaling σ up cannot
# restore the confidence level.
_MOST_SIGMA = 1.5
# Nothing is excluded beside a significant deficit. If deficits fill more than this fraction of the
# scan, the baseline is taken to be wrong everywhere.
_MOST_DEFICITS = 0.005
# If more than 20 lines cover over half of the scan, by its bins or by its SNR², they may well be a
# residual baseline.
_MANY_LINES, _MOST_LINES = 20, 0.5
# A very strong line disturbs the average baseline, which leaves faint peaks far from the line. They
# stay below this fraction of its height.
_BY_PRODUCT = 0.01
# Severe misfit in more than this fraction of a scan is not a fault of one stretch.
_MOST_SEVERE = 1 / 3


def scale_to_measured_noise(
    grand: Grand,
    skew: Array,
    variance: Array,
    combined: Combined,
    bins: MeasuredNoise,
    search: Search,
) -> Grand:
    """Return a grand spectrum in units of the noise that `search.spread` chooses.

    `grand` is in units of the predicted noise, and `skew` is its skewness. `variance` is that of a
    signal's relative power, and `bins` is what single bins showed.
    """

    def rescaled(scale: float, loss: float) -> Grand:
        scaled = attrs.evolve(grand, excess=grand.excess / scale, snr=grand.snr / loss)
        return as_gaussian(scaled, skew * max(scale, 1), variance, search)

    wanted = combined.scatter or combined.odd.size or search.spread != "predicted"
    if not (combined.weighted.any() and wanted):
        return rescaled(1, 1)
    white = bins.scatter.value if bins.scatter.above(1) or bins.scatter.below(1) else 1.0
    filtering = Filtering.of(combined, grand.window.step)
    plain = rescaled(white, white)
    stretches = noisy_stretches(plain) if search.spread != "predicted" else np.zeros((3, 0))
    local = local_scale(stretches, len(grand.snr))
    if stretches.size:
        grand = attrs.evolve(grand, excess=grand.excess / local, snr=grand.snr / local)
        plain = rescaled(white, white)
    # Misfit that is too large to correct is left out of the measurement, and nothing is excluded.
    severe = (local > _MOST_SIGMA) & grand.covered
    if severe.any():
        plain = attrs.evolve(plain, excess=plain.excess * ~severe, snr=plain.snr * ~severe)
    noise = measure_lines(plain, filtering, bins, combined)
    if (fraction := severe.sum() / grand.covered.sum()) > _MOST_SEVERE:
        message = f"The filter does not follow the baseline in {fraction:.0%} of the scan."
        misfit = untrusted("widespread-misfit", message, fraction, _MOST_SEVERE)
        noise = attrs.evolve(noise, checks=(*noise.checks, misfit))
    noise, loss = choose_scale(noise, grand, white, search)
    if stretches.size:
        ends = grand.start.value + (stretches[:2] - [[0], [1]]) * grand.window.step
        troughs = np.union1d(noise.troughs, np.flatnonzero(severe))
        noise = attrs.evolve(noise, stretches=np.vstack([ends, stretches[2]]), troughs=troughs)
    return attrs.evolve(rescaled(noise.widening, loss), noise=noise)


def choose_scale(
    noise: MeasuredNoise, grand: Grand, white: float, search: Search
) -> tuple[MeasuredNoise, float]:
    """Return `noise` with its scale factor and any distrust, and the factor that the SNR loses.

    `white` is the scale of single bins.
    """
    sigmas = [sigma for sigma in (noise.spread, noise.near) if np.isfinite(sigma.value)]
    broad = noise.structure
    scale, checks = white * broad, [*noise.checks, *_check_baseline(noise, grand, broad)]
    reasons = _scaling_reasons(noise, white, broad)
    # A σ below the prediction may mean that signals are suppressed too, so it never deepens the
    # limit.
    loss = max(white, 1) * broad
    if search.spread == "measured":
        scale = loss = white * (sigmas[0].value if sigmas and broad == 1 else broad)
        reasons = reasons or ['search.spread is "measured"']
    elif search.spread == "predicted":
        if abs(scale - 1) > 2 * NEGLIGIBLE or noise.advice:
            message = f'search.spread is "predicted", but {" and ".join(reasons)}.'
            checks.append(untrusted("unscaled-noise", message, scale - 1, 2 * NEGLIGIBLE))
        scale, loss, reasons = 1.0, 1.0, []
    noise = attrs.evolve(noise, widening=scale, reasons=tuple(reasons), checks=tuple(checks))
    return noise, loss


def stretch_warnings(noise: MeasuredNoise) -> list[Check]:
    """Say where the limit was weakened for misfit, or left open."""
    found = []
    for start, stop, sigma in noise.stretches.T.tolist():
        effect = f"The limit there is {np.sqrt(sigma) - 1:.0%} weaker for it."
        message = (
            f"From {start / 1e9:.7g} to {stop / 1e9:.7g} GHz the grand spectrum's σ is "
            f"{sigma:.3g}, so the baseline is not followed there. "
            + ("Nothing is excluded in that stretch." if sigma > _MOST_SIGMA else effect)
        )
        found.append(warning("stretch-of-misfit", message, sigma, _MOST_SIGMA))
    return found


def scale_notes(noise: MeasuredNoise | None, subject: str = "The noise") -> list[Check]:
    """Say by how much, and why, the noise was not taken as predicted."""
    if not (noise and noise.reasons):
        return []
    factor = noise.widening * noise.correlated
    effect = f"The limit on the coupling is {np.sqrt(factor) - 1:.1%} weaker for it."
    message = (
        f"{subject} is taken as {factor:.3f} times that predicted, because "
        f"{', and '.join(noise.reasons)}. {effect if factor >= 1 else 'The threshold follows it.'}"
    )
    return [note("noise-scale", message, factor, 1 + NEGLIGIBLE)]


def _scaling_reasons(noise: MeasuredNoise, white: float, broad: float) -> list[str]:
    reasons = []
    if white != 1:
        reasons.append(f"the σ of single bins is {white:.3f} times the spectrometer's prediction")
    if noise.advice:
        reasons.append("neighbouring bins are correlated")
    if broad > 1:
        where = " near the cavity" if broad == noise.near.value != noise.spread.value else ""
        repeats = ", and repeats from spectrum to spectrum" if noise.repeats.above(0) else ""
        reasons.append(f"structure as wide as the line raises σ{where} to {broad:.3f}{repeats}")
    return reasons


def _check_baseline(noise: MeasuredNoise, grand: Grand, broad: float) -> list[Check]:
    remedy = (
        'The filter does not follow the baseline: try baseline.name = "auto" or "cavity", or a '
        "mask."
    )
    if broad > _MOST_SIGMA:
        message = f"The grand spectrum's σ is {broad:.3g} times that of its noise. {remedy}"
        return [untrusted("baseline-misfit", message, broad, _MOST_SIGMA)]
    lines = lines_above(grand, LIKELY)
    taken, rate = beside(grand, lines), grand.snr**2
    fraction = max(taken[grand.covered].mean(), rate[taken].sum() / rate.sum())
    crowded = len(lines) > _MANY_LINES and fraction > _MOST_LINES
    # Strong lines keep far more than their own bins out of the measurement, through their lobes.
    unmeasured = np.isnan(noise.spread.value)
    if crowded or (unmeasured and _count_independent(grand, lines) > _MANY_LINES):
        message = f"{len(lines)} lines disturb most of the scan, so its noise is unknown. {remedy}"
        return [untrusted("many-lines", message, len(lines), _MANY_LINES)]
    if (count := len(noise.troughs)) > _MOST_DEFICITS * grand.covered.sum():
        message = f"{count} bins lie too low for noise, and could hide an axion. {remedy}"
        return [untrusted("many-deficits", message, count / grand.covered.sum(), _MOST_DEFICITS)]
    return []


def _count_independent(grand: Grand, lines: Array) -> int:
    """Count the lines that a stronger one does not explain."""
    excess = grand.excess[lines]
    by_products = excess < min(CERTAIN, _BY_PRODUCT * excess.max(initial=0))
    return int((~by_products & ~is_ringing(grand, lines)).sum())
