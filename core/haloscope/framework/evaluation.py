"""Evaluating a spec's models on a run, and checking what they return."""

from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, MissingSettingError, PluginError, SpecError
from haloscope.data.folding import FOLDED, GAP, Sidebands, bins_from_oscillator
from haloscope.data.log.times import time_conventions
from haloscope.data.run import Run, Spectra
from haloscope.framework.models import (
    Baseline,
    BaselineFilter,
    Convolution,
    Cut,
    Findings,
    Model,
    Projection,
    Spectrometer,
)
from haloscope.framework.receiver import broadband
from haloscope.framework.receiver.noise_shape import SHAPE_COLUMNS, measure_noise_shape, noise_shape
from haloscope.framework.spec import SIDEBANDS_NEEDED, Spec
from haloscope.physics import ksvz_coupling, mixing_per_coupling

# At most this many bad rows are named in warnings. The result holds every spectrum's reason.
_MOST_NAMED = 20


@attrs.frozen(eq=False)
class _BadValueCut(Cut):
    """The cut on a row with a missing or impossible value, among the `rows` not cut already."""

    name = "bad-log-value"

    rows: Array

    def apply(self, run: Run) -> Findings:
        faults, notes = run.faults(self.rows), list(run.origin.notes[:_MOST_NAMED])
        if faults and len(faults) == len(self.rows):
            raise InputError(". ".join([next(iter(faults.values())), *notes[:1]]))
        notes += [f"{text}. That spectrum is cut." for text in list(faults.values())[:_MOST_NAMED]]
        if len(faults) > _MOST_NAMED:
            notes.append(f"{len(faults) - _MOST_NAMED} more spectra are cut for a bad value.")
        cuts = {self.name: np.isin(np.arange(len(run)), list(faults))} if faults else {}
        return Findings(cuts=cuts, warnings=notes)


def calibrate_models(
    run: Run, spec: Spec, workers: int
) -> tuple[Run, list[tuple[Model, Findings]]]:
    """Return the run with the columns that its spectrometer, power and noise models give."""
    unused = set() if spec.power.resonant else {"cavity_frequency", "loaded_q"}
    if not spec.theory.coupling.uses_magnet:
        unused.add("magnetic_field")
    run = attrs.evolve(run, log={name: v for name, v in run.log.items() if name not in unused})
    run = with_noise(run, spec.spectrometer.resolve(run))
    if spec.noise.uses_efficiency:
        run = run.with_columns({"line_efficiency": np.full(len(run), spec.detector.efficiency)})
    if FOLDED in run.log and spec.noise.sidebands is None:
        raise MissingSettingError(SIDEBANDS_NEEDED)
    if FOLDED not in run.log and spec.noise.sidebands == "double":
        raise SpecError(
            'noise.sidebands: "double" is for folded spectra, with reader.sideband = "both"'
        )
    found: list[tuple[Model, Findings]] = []
    for model in (spec.power, spec.noise):
        with time_conventions(spec.log.dates, spec.log.time_zone):
            findings = model.calibrate(run, workers=workers)
        run = run.with_columns(findings.columns)
        found.append((model, findings))
    return run, found


def calibrate(run: Run, spec: Spec, workers: int = 1) -> tuple[Run, list[tuple[Model, Findings]]]:
    """Return the calibrated run, with its bad rows found and the shape of its noise measured."""
    run, found = calibrate_models(run, spec, workers)
    spec = attrs.evolve(spec, spectrometer=spec.spectrometer.resolve(run))
    uncut = np.ones(len(run), bool)
    for cut in (cut for _, findings in found for cut in findings.cuts.values()):
        # A cut of the wrong shape or type is refused later, with the name of its model.
        if np.shape(cut) == uncut.shape and np.asarray(cut).dtype == bool:
            uncut &= ~cut
    bad_values = _BadValueCut(np.flatnonzero(uncut))
    found.append((bad_values, bad := bad_values.apply(run)))
    rows = np.flatnonzero(uncut & ~bad.cuts.get(bad_values.name, np.False_))
    # Interference would dilute the cavity's shape.
    clean = rows[run.log[broadband.COLUMN][rows] == 0] if broadband.COLUMN in run.log else rows
    if _has_cavity_noise(run, spec) and SHAPE_COLUMNS[0] not in run.log and clean.size:
        found.append((spec.noise, shape := measure_noise_shape(run, clean, spec)))
        run = run.with_columns(shape.columns)
    if broadband.COLUMN in run.log:
        run = with_broadband_noise(run, rows, run.log[broadband.COLUMN].value, spec)
    return run, found


def with_broadband_noise(run: Run, rows: Array, added: Array, spec: Spec) -> Run:
    """Return a calibrated run whose `rows` have these fractions of their typical noise added."""
    log = {name: column for name, column in run.log.items() if name != broadband.COLUMN}
    run, typical = attrs.evolve(run, log=log), np.full(len(run), np.nan)
    typical[rows] = np.median(_at(run, rows, _across_band(run), spec)[:, 1], axis=0)
    return run.with_columns({broadband.COLUMN: added, "band_temperature": typical << u.K})


def _has_cavity_noise(data: Run | Spectra, spec: Spec) -> bool:
    # A temperature for every bin is taken to be complete, unless the spec says where it holds.
    complete = "temperature_by_bin" in data.log and spec.noise.measured is None
    return (
        spec.noise.omits_cavity
        and not complete
        and {"cavity_frequency", "loaded_q"} <= set(data.log)
    )


def with_noise(run: Run, spectrometer: Spectrometer) -> Run:
    """Return the run with each spectrum's integration time, and the noise that follows from it."""
    with np.errstate(all="ignore"):
        time = run.log.get("integration_time", np.full(len(run), np.nan) * u.s)
        if "averages" in run.log:
            averages = run.log["averages"].value
            counted = spectrometer.integration_time(run.bin_width, averages).to(u.s)
            time = np.where(np.isnan(time), counted, time)
        if np.isnan(time).all():
            raise InputError(
                f"{run.origin.name}: there is no column 'integration_time' or 'averages', and no "
                f"value for either. {' '.join(run.origin.notes[:1])}".strip()
            )
        sigma = np.asarray(spectrometer.sigma(run.bin_width, time))
    valid = np.isfinite(time) & (time > 0)
    if sigma.shape != time.shape or not (np.isfinite(sigma) & (sigma > 0))[valid].all():
        raise PluginError(
            f"spectrometer {spectrometer.name!r}: sigma must return a positive number for each time"
        )
    return run.with_columns({"integration_time": time, "bin_noise": sigma << u.one})


def signal_and_noise(spectra: Spectra, spec: Spec) -> tuple[Array, Array]:
    """Return each bin's power in W, at the theory's `model_coupling`, and its noise in K."""
    power = (spec.power.power if spec.theory.coupling.uses_magnet else _mixing_power)(spectra, spec)
    watts = _validated(power, u.W, spectra, f"power model {spec.power.name!r}", zero=True)

    def temperature(some: Spectra) -> Array:
        model = f"noise model {spec.noise.name!r}"
        return _validated(spec.noise.temperature(some), u.K, some, model, zero=False)

    kelvin = Sidebands.of(spectra.log).mean_over(temperature, spectra)
    if spec.noise.sidebands == "double":
        # Noise comes from both sidebands, and a signal from one.
        kelvin = 2 * kelvin
    if _has_cavity_noise(spectra, spec) and SHAPE_COLUMNS[0] in spectra.log:
        kelvin = kelvin * noise_shape(spectra, spec)
    if broadband.COLUMN in spectra.log:
        # A rise in gain would multiply the noise in each bin, and interference would add the same
        # to all. The larger of the two is taken.
        typical = np.maximum(kelvin, spectra.column("band_temperature").value)
        kelvin = kelvin + spectra.column(broadband.COLUMN).value * typical
    return watts, kelvin


def on_resonance(run: Run, rows: Array, spec: Spec) -> tuple[Quantity, Quantity]:
    """Return some spectra's power and noise at the cavity's frequency, or else their means."""
    tuned = "cavity_frequency" in run.log
    places = [run.log["cavity_frequency"]] if tuned else _across_band(run)
    power, noise = _at(run, rows, places, spec).mean(axis=0)
    return power << u.W, noise << u.K


def _across_band(run: Run) -> list[Quantity]:
    return [run.lowest_frequency + at * run.bins * run.bin_width for at in np.linspace(0.1, 0.9, 9)]


def _at(run: Run, rows: Array, frequencies: list[Quantity], spec: Spec) -> Array:
    """Return `signal_and_noise` of some spectra, for each column of frequencies."""
    found = [signal_and_noise(run.outline(rows, at[rows], 1), spec) for at in frequencies]
    return np.array(found, float)[..., 0]


def _mixing_power(spectra: Spectra, spec: Spec) -> Quantity:
    """Return a randomly polarised dark photon's power, from an axion's in any field."""
    field, anywhere = 1 * u.T, 1 * u.GHz
    with_field = attrs.evolve(spec, detector=attrs.evolve(spec.detector, magnetic_field=field))
    same = mixing_per_coupling(anywhere, field) * ksvz_coupling(anywhere, spec.theory.qcd_scale)
    ratio = spec.random_share * (spec.theory.model_coupling / float(same.to_value(u.one))) ** 2
    return spec.power.power(spectra, with_field) * ratio


def _validated(value: Any, unit: u.UnitBase, spectra: Spectra, model: str, *, zero: bool) -> Array:
    if not isinstance(value, Quantity) or not value.unit.is_equivalent(unit):
        given = str(getattr(value, "unit", "")) or "a bare number"
        raise PluginError(f"{model} must return a quantity in a unit such as {unit}, not {given}")
    values, shape = value.to_value(unit), spectra.power.shape
    least = np.min(values)
    if not ((least >= 0 if zero else least > 0) and np.isfinite(np.max(values))):
        raise PluginError(f"{model} returned values that are not finite and positive")
    # A 1-D array is refused: it could hold one value for each spectrum, or one for each bin.
    if np.ndim(values) in (0, 2) and all(
        size in (1, full) for size, full in zip(np.shape(values), shape, strict=False)
    ):
        return np.broadcast_to(values, shape)
    raise PluginError(
        f"{model} returned shape {np.shape(values)}, which does not fit (spectra, bins) = "
        f"{shape}; spectra.column(name) gives a column of the log in the right shape"
    )


def estimate(baseline: BaselineFilter, spectra: Spectra) -> Baseline:
    """Call a filter, and check what it returns."""
    if FOLDED in spectra.log:
        return _estimate_folded(baseline, spectra)
    found = baseline.estimate(spectra)
    shape = spectra.power.shape
    if not isinstance(found, Baseline) or np.shape(found.level) != shape:
        raise PluginError(f"baseline {baseline.name!r} must return a Baseline of shape {shape}")
    response = found.response
    if isinstance(response, Convolution) and (
        np.ndim(response.kernel) != 1 or len(response.kernel) % 2 == 0
    ):
        raise PluginError(f"baseline {baseline.name!r}: the kernel must be 1-D, of odd length")
    if isinstance(response, Projection) and np.shape(response.jacobian)[:-1] != shape:
        raise PluginError(
            f"baseline {baseline.name!r}: the jacobian must have shape (spectra, bins, "
            f"parameters), not {np.shape(response.jacobian)}"
        )
    return found


def _estimate_folded(baseline: BaselineFilter, spectra: Spectra) -> Baseline:
    """Filter the upper sideband of spectra that are centred on the LO, and mirror the result."""
    bins = spectra.power.shape[1]
    count = int(np.count_nonzero(bins_from_oscillator(spectra)[0] >= spectra.log[GAP].value[0]))
    upper = spectra.crop(bins - count, count)
    found = estimate(baseline, attrs.evolve(upper, log=upper.log.without(FOLDED)))
    level, response = np.array(spectra.power), found.response
    level[:, :count], level[:, bins - count :] = found.level[:, ::-1], found.level
    if isinstance(response, Projection):
        # An axion is in one sideband, and moves only the fit that is laid out there.
        slopes = np.zeros((*level.shape, 2, response.jacobian.shape[-1]))
        slopes[:, :count, 0], slopes[:, bins - count :, 1] = (
            response.jacobian[:, ::-1],
            response.jacobian,
        )
        precision = None if response.precision is None else np.tile(response.precision, 2)
        response = Projection(slopes.reshape(*level.shape, -1), precision)
    return Baseline(level, response)
