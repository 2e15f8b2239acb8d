"""The shape that a cavity gives to the system noise, and its measurement along a scan.

A cavity at another temperature than its surroundings multiplies the noise by 1 + aL + bxL, where x
is the detuning in half-widths and L = 1/(1 + x²). Dividing a spectrum by its baseline removes that
shape together with the gain, but it sets the SNR and the gain does not. A smooth gain does not look
like a Lorentzian, so a and b can be fitted, with a polynomial for the logarithm of the gain.
"""

from collections.abc import Mapping

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.data.folding import FOLDED, GAP, Sidebands, bins_below_band
from haloscope.data.run import Run, Spectra
from haloscope.framework.models import Findings
from haloscope.framework.receiver.shape_fit import Estimate, Stacks, fit_along_scan
from haloscope.framework.spec import Spec
from haloscope.framework.spectral_response import (
    bin_response_of,
    cavity_bins,
    correlation_of,
    recorded_poles,
    resonance_in_bins,
)
from haloscope.framework.windows import line_width

# The columns of the log that hold a and b.
SHAPE_COLUMNS = ("cavity_noise_a", "cavity_noise_b")
# The column in which a rescan brings the a and b of its first scan, in case it cannot be fitted.
_EARLIER = "earlier_noise_shape"
# The fit spans 2 linewidths on each side. Over 10, a polynomial no longer follows the gain, and
# within half of one, it follows the cavity too. A narrow cavity is given 12 bins on each side.
_LINEWIDTHS, _FEWEST_LINEWIDTHS, _FEWEST_BINS = 2, 0.5, 12
# The spectra are reduced to about this many blocks of bins, whose medians ignore narrow lines.
_BLOCKS = 41
# A first look at 64 spectra settles most flat receivers. Otherwise up to 4096 are used.
_SAMPLES = (64, 4096)
# Neighbouring tunings are averaged until a block's noise is under this, to keep the fit linear.
_MOST_NOISE = 0.01
# A term is used if it is this many standard errors from zero.
_SIGNIFICANT = 3.5
# A term under the first size moves no limit by 0.5%. An unknown one over the second is reported.
_NEGLIGIBLE, _NOTABLE = 0.01, 0.1
# a is moved this many standard errors towards the weaker limit.
_MARGIN = 2
# A larger a than this is more likely the gain of an amplifier that is as narrow as the cavity.
_IMPLAUSIBLE = 3
# A cavity this many bins wide is smooth across any bin and its spectral response.
_WIDE_BINS = 200
# A cavity this many lines wide cannot be imitated by an axion.
_WIDE_LINES = 10
_BATCH_BINS = 2**21


def noise_shape(spectra: Spectra, spec: Spec) -> Array:
    """Return the noise in each bin, over that of the noise model.

    It is never under 1. Gain can imitate any shape, so the fit may only raise the noise.
    """
    return np.maximum(_fitted_shape(spectra, spec), 1)


def _fitted_shape(spectra: Spectra, spec: Spec) -> Array:
    a, b = (spectra.column(name).value.astype(np.float32) for name in SHAPE_COLUMNS)
    widths = cavity_bins(spectra)[:, None]
    if FOLDED in spectra.log:
        pole, _ = recorded_poles(spectra, bin_response_of(spec.spectrometer, spectra.bin_width))
        # With the LO off the cavity, a temperature on resonance holds less of a.
        offset = spectra.column("cavity_frequency") - spectra.column("local_oscillator")
        image = 1 / (1 + (4 * (offset / spectra.bin_width).to_value(u.one) / widths) ** 2)
        references = [_reference(own, spec.noise.measured) for own in (a, a * (1 + image) / 2)]
        return np.asarray((1 + a * pole.real) / np.minimum(*references), np.float32)
    if widths.min() > _WIDE_BINS:
        x = spectra.detuning.value * (2 / widths / spectra.bin_width.to_value(u.Hz)).astype("f4")
        shape = 1 + (a + b * x) / (1 + x * x)
    else:
        pole = resonance_in_bins(spectra, bin_response_of(spec.spectrometer, spectra.bin_width))
        shape = 1 + a * pole.real + b * pole.imag
    return np.asarray(shape / _reference(a, spec.noise.measured))


def _reference(a: Array, measured: str | None) -> Array:
    """Return the shape where the model's temperature holds; if unknown, the weaker limit's."""
    on, off = 1 + a, np.ones_like(a)
    return np.minimum(on, off) if measured is None else on if measured == "on-resonance" else off


def measure_noise_shape(run: Run, rows: Array, spec: Spec) -> Findings:
    """Return a and b for every spectrum if the `rows` show them, and a note on what was found."""
    tuning = run.log["cavity_frequency"].to_value(u.Hz)
    rows = rows[np.argsort(tuning[rows], kind="stable")]
    cavity = float(np.median(cavity_bins(run.outline(rows, run.lowest_frequency[rows], 1))))
    centre = np.rint((tuning - run.lowest_frequency.value) / run.bin_width.value)
    offset = 0.0
    if FOLDED in run.log:
        offset, centre = np.median(np.abs(centre[rows] - run.bins / 2)), 0 * centre + run.bins // 2
    room = np.minimum(centre, run.bins - 1 - centre)[rows] - spec.band.trim
    reach = int(min(offset + max(_LINEWIDTHS * cavity, _FEWEST_BINS), np.quantile(room, 0.25) - 1))
    if reach < offset + max(_FEWEST_LINEWIDTHS * cavity, _FEWEST_BINS):
        return _unknown("the spectra are too narrow beside the cavity", run, spec)
    rows = rows[room >= reach]
    line = float(line_width(spec.lineshape, tuning[rows[0]] * u.Hz) / run.bin_width)
    if _EARLIER in run.log and cavity <= _WIDE_LINES * line:
        # A rescan stays on a few tunings, where a candidate's own line could bias the fit.
        return _inherited(run)
    for count in _SAMPLES:
        some = rows[np.unique(np.linspace(0, len(rows) - 1, count).astype(int))]
        stacks = _stack(run, some, centre[some].astype(int), reach, spec)
        a, b = fit_along_scan(stacks, follow_outliers=cavity > _WIDE_LINES * line)
        if len(some) == len(rows) or max(a.size, b.size, a.error) < _NEGLIGIBLE:
            break
    doubt = a.size + 2 * a.error
    if not _is_clear(a) and doubt > _NOTABLE and (not _is_clear(b) or _depends_on_a(spec)):
        return _unknown(f"it may be up to {doubt:.0%}", run, spec)
    if not (_is_clear(a) or _is_clear(b)):
        return Findings()
    weaker: dict[str | None, Array | int] = {
        "on-resonance": -1,
        "off-resonance": 1,
        None: np.sign(a.values),
    }
    margin = _MARGIN * a.error * weaker[spec.noise.measured]
    # The noise must stay positive.
    peak = np.maximum(a.values + margin, -0.9) if _is_clear(a) else 0 * a.values
    slope = np.clip(b.values * _is_clear(b), *np.outer([-1.8, 1.8], np.sqrt(1 + peak)))
    columns = [np.interp(tuning, stacks.tuning, values) for values in (peak, slope)]
    notes = _describe(columns[0][rows], a.error, spec.noise.measured)
    if spec.noise.predicts_cavity:
        return _against_prediction(columns, rows)
    warning = (
        f"The power on resonance is {1 + a.size:.0f} times that off it. That is taken as noise, "
        "which weakens the limit. If it is an amplifier's gain, give the temperature for every bin."
    )
    return Findings(
        columns=dict(zip(SHAPE_COLUMNS, Quantity(columns), strict=True)),
        notes=notes,
        warnings=[warning] * (a.size > _IMPLAUSIBLE and spec.noise.measured != "on-resonance"),
    )


def _against_prediction(columns: list[Array], rows: Array) -> Findings:
    """Return the a and b by which the spectra depart from a model that predicts their shape."""
    departure = np.median(columns[0][rows])
    text = (
        f"The spectra show {departure:+.0%} more noise on resonance, against that off it, than the "
        "noise model predicts. The limit takes whichever of the two is weaker."
    )
    advice = " Check the cavity's temperature and β."
    notable = abs(departure) > _NOTABLE
    return Findings(
        columns=dict(zip(SHAPE_COLUMNS, Quantity(columns), strict=True)),
        notes=[text] * (not notable),
        warnings=[text + advice] * bool(notable),
    )


def with_earlier_shape(run: Run, log: Mapping[str, Quantity]) -> Run:
    """Return a rescan with the a and b of a scan's `log`, for use if its own cannot be fitted."""
    if "cavity_frequency" not in log or SHAPE_COLUMNS[0] not in log:
        return run
    columns = with_shape_of(run, log).log
    return run.with_columns({_EARLIER: np.column_stack([columns[n] for n in SHAPE_COLUMNS])})


def with_shape_of(run: Run, log: Mapping[str, Quantity]) -> Run:
    """Return later data with the a and b that a scan's `log` has at the same tunings."""
    if "cavity_frequency" not in log:
        return run
    known = np.flatnonzero(np.isfinite(log["cavity_frequency"]))
    known = known[np.argsort(log["cavity_frequency"][known])]
    middle = run.lowest_frequency + run.bins / 2 * run.bin_width
    tuning, nodes = run.log.get("cavity_frequency", middle), log["cavity_frequency"][known]
    flat = np.zeros(len(log["cavity_frequency"])) << u.one
    return run.with_columns(
        {n: np.interp(tuning, nodes, log.get(n, flat)[known]) for n in SHAPE_COLUMNS}
    )


def _inherited(run: Run) -> Findings:
    return Findings(columns=dict(zip(SHAPE_COLUMNS, run.log[_EARLIER].T, strict=True)))


def _depends_on_a(spec: Spec) -> bool:
    """Say whether the noise under the cavity is known only through a."""
    return spec.noise.measured == "off-resonance"


def _is_clear(term: Estimate) -> bool:
    return term.size > max(_SIGNIFICANT * term.error, _NEGLIGIBLE)


def _stack(run: Run, rows: Array, centre: Array, reach: int, spec: Spec) -> Stacks:
    """Return the spectra around the cavity, over the noise model, averaged in groups by tuning."""
    size = max(2 * reach // _BLOCKS - 1, 0) // 2 * 2 + 1
    blocks = 2 * reach // size
    first, count = centre - blocks * size // 2, blocks * size
    response = bin_response_of(spec.spectrometer, run.bin_width) if size == 1 else np.zeros(0)
    power, poles = [], []

    def kelvin(spectra: Spectra) -> Array:
        values = spec.noise.temperature(spectra).to_value(u.K)
        return np.broadcast_to(values, spectra.power.shape)

    for part in np.array_split(
        np.arange(len(rows)), min(len(rows) * count // _BATCH_BINS + 1, len(rows))
    ):
        spectra = run.read(rows[part], first[part], count)
        ratio = spectra.power / Sidebands.of(run.log).mean_over(kelvin, spectra)
        medians = np.sort(ratio.reshape(len(part), blocks, size))[..., size // 2]
        power.append(medians / medians.mean(axis=1, keepdims=True))
        coarse = run.outline(rows[part], spectra.start + size // 2 * run.bin_width, blocks)
        coarse = attrs.evolve(coarse, bin_width=size * run.bin_width)
        poles.append(recorded_poles(coarse, response))
    # A median has π/2 of the variance of a mean, and correlated bins count as fewer.
    variance = run.log["bin_noise"].value[rows] ** 2 / size * (np.pi / 2 if size > 1 else 1)
    variance = variance * (1 + (FOLDED in run.log))
    weight = 1 / (variance * correlation_of(spec.spectrometer, run.bin_width).sum())
    groups = int(np.clip(weight.sum() * _MOST_NOISE**2, 1, len(rows)))
    starts = np.arange(groups) * len(rows) // groups
    total = np.add.reduceat(weight, starts)

    def mean(values: Array) -> Array:
        return np.asarray((np.add.reduceat(values.T * weight, starts, axis=-1) / total).T)

    tuning = run.log["cavity_frequency"].to_value(u.Hz)[rows]
    terms = np.stack([mean(np.concatenate(own)) for own in zip(*poles, strict=True)], axis=-1)
    position, kept = np.linspace(-1, 1, blocks), np.ones(blocks, bool)
    if FOLDED in run.log:
        # The bins beside the LO hold the receiver's low-frequency noise.
        gap = max(run.log[GAP].value[0], bins_below_band(run, spec.band.if_start)) + 1 + size / 2
        kept = np.abs(position) * (count - size) / 2 > min(gap, count / 6)
    log_power = np.log(mean(np.concatenate(power)))
    return Stacks(mean(tuning), log_power[:, kept], terms[:, kept], total**-0.5, position[kept])


def _unknown(why: str, run: Run, spec: Spec) -> Findings:
    """Return what follows if a and b cannot be measured."""
    if _EARLIER in run.log:
        return _inherited(run)
    text = f"Any change of the noise near the cavity cannot be told from gain: {why}."
    if _depends_on_a(spec):
        remedy = "Give the temperature on resonance, or for every bin."
        return Findings(distrust=[f"{text} The logged temperature holds off resonance. {remedy}"])
    if spec.noise.predicts_cavity:
        return Findings(notes=[f"{text} So the noise model's shape is not checked."])
    remedy = "If it varies, give it for every bin."
    return Findings(notes=[f"{text} The limit takes the logged temperature as it is. {remedy}"])


def _describe(a: Array, error: float, measured: str | None) -> list[str]:
    low, high = (f"{value:+.0%}" for value in (a.min(), a.max()))
    notes = [
        f"The spectra show that the noise on resonance differs from that off it by "
        f"{low if low == high else f'{low} to {high}'} (± {error:.1%}). That may be gain, so the "
        "limit allows for it only where it raises the noise above the logged value."
    ]
    # The scan rate goes as ∫L²/(1 + aL)² dx ∝ (1 + a)^(−3/2), and the limit as its −1/4 power.
    if measured is None and (gain := 1 - (1 + np.median(a)) ** (-3 / 8)) > 0:
        notes.append(
            "The spec does not say where the logged temperature holds, so the weaker limit is set. "
            f'If it holds on resonance, noise.measured = "on-resonance" makes the limit {gain:.0%} '
            "stronger."
        )
    return notes
