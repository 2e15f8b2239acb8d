"""Measuring the power of a line at a known frequency, whatever the cavity and the magnet do."""

from collections.abc import Iterator

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.data.folding import FOLDED, GAP
from haloscope.data.run import Run, Spectra
from haloscope.framework.evaluation import calibrate_models, signal_and_noise, with_noise
from haloscope.framework.models import NoiseModel
from haloscope.framework.spec import MODEL_TABLES, PowerModel, Spec
from haloscope.framework.spec_loading import build_model
from haloscope.framework.spec_tables import Band, Search, Theory
from haloscope.framework.windows import line_width
from haloscope.inference.later_data import unsound_bins
from haloscope.pipeline.procedure import reduce, search
from haloscope.pipeline.receiver.cavity_model import CavityModel
from haloscope.pipeline.result import Result

# The reference power, in W. It is of a real signal's size, so that sums stay in float32's range.
_UNIT = 1e-24
# Spectra whose field, form factor and tuning give signals within this factor are one measurement.
_GROUP_FACTOR = 2.0
# A signal under this fraction of its power on resonance counts as absent.
_ABSENT = 0.02
# The columns that scale an axion's power and not that of interference.
_SCALING = ("magnetic_field", "form_factor")


@attrs.frozen
class Reading:
    """A line's `power` in W, and the power of a unit coupling: as a `signal`, and as `pickup`.

    `doubt` says why it cannot be used, if it cannot.
    """

    label: str
    power: float
    error: float
    signal: float
    pickup: float
    antenna: bool
    doubt: str


class _AnyLine(PowerModel):
    name = "any-line"

    def power(self, spectra: Spectra, spec: Spec) -> Quantity:
        return _UNIT * u.W


class _AtLine(NoiseModel):
    name = "at-line"
    sidebands = "single"

    def temperature(self, spectra: Spectra) -> Quantity:
        return spectra.column("line_noise")


def rescan_power(result: Result, frequency: Quantity) -> float:
    """Return the power in W that a unit coupling gave in the rescans, as their fit weights it."""
    sums = np.zeros(2)
    for scan in (rescan.scan for rescan in result.rescans):
        rows = scan.covering(frequency) & scan.used
        detuning = scan.detuning(frequency.to_value(u.Hz), rows)
        power = scan.log["signal_power"].value[rows] / (1 + detuning**2)
        weight = (scan.log["noise_temperature"].value[rows] * scan.sigma[rows]) ** -2
        sums += weight @ power**2, weight @ power
    return float(sums[0] / sums[1] / result.load_spec().theory.model_coupling ** 2)


def read_line(
    run: Run,
    spec: Spec,
    frequency: Quantity,
    form: float,
    executor: Executor | None,
    *,
    antenna: bool,
    cavity: CavityModel | None,
) -> Iterator[Reading]:
    """Yield the line's power in each kind of spectrum that covers it.

    `form` is the form factor of the search's own mode, and `cavity` the shape that its scan found.
    """
    run = with_noise(run, spec.spectrometer.resolve(run))
    position = ((frequency - run.lowest_frequency) / run.bin_width).to_value(u.one)
    rows = np.flatnonzero((position > 0) & (position < run.bins))
    if not rows.size:
        return
    if antenna:
        signal = pickup = tuned = np.zeros(len(rows))
        noise = np.ones(len(rows))
    else:
        run, (signal, pickup, tuned, noise) = _predictions(run, rows, spec, frequency, form)
    strength = np.divide(signal, pickup, out=np.zeros(len(rows)), where=pickup > 0)
    kinds = np.round(np.log(np.maximum([strength, tuned], _ABSENT)) / np.log(_GROUP_FACTOR)).T
    for kind in np.unique(kinds, axis=0):
        some = (kinds == kind).all(axis=1)
        on_cavity = bool(tuned[some].min() > _ABSENT)
        found = _measure(run, rows[some], noise[some], spec, frequency, on_cavity, cavity, executor)
        if found is not None:
            weight = (noise[some] * run.log["bin_noise"].value[rows[some]]) ** -2
            own, picked, fraction, response = (
                float(np.average(v[some], weights=weight))
                for v in (signal, pickup, strength, tuned)
            )
            label = f"B²C at {fraction:.2f} and response at {response:.2f}"
            yield Reading(
                "the antenna" if antenna else label, *found[:2], own, picked, antenna, found[2]
            )


def _predictions(
    run: Run, rows: Array, spec: Spec, frequency: Quantity, form: float
) -> tuple[Run, tuple[Array, ...]]:
    """Return the calibrated run, and each row's signal, pickup, cavity response and noise.

    Pickup is the signal that the spec's own field and the search's own `form` factor would give.
    """
    scaling = _SCALING if spec.theory.coupling.uses_magnet else ("form_factor",)
    given = {name: run.log[name] for name in scaling if name in run.log}
    # A column here takes the place of the spec's constant, which describes the search's own mode.
    plain = _SCALING if getattr(spec.power, "form_factor", None) is not None else _SCALING[:1]
    run = attrs.evolve(run, log={name: v for name, v in run.log.items() if name not in plain})
    run = calibrate_models(run, spec, 1)[0]
    nominal = run.with_columns({"form_factor": np.full(len(run), form)})
    peak = np.ones(len(rows)) * frequency + line_width(spec.lineshape, frequency, 0.35)
    signal, noise = signal_and_noise(run.with_columns(given).outline(rows, peak, 1), spec)
    resonant = pickup = signal_and_noise(nominal.outline(rows, peak, 1), spec)[0]
    if spec.power.resonant:
        resonant = signal_and_noise(
            nominal.outline(rows, run.log["cavity_frequency"][rows], 1), spec
        )[0]
    powers = (p[:, 0].astype(float) / spec.theory.model_coupling**2 for p in (signal, pickup))
    return run, (*powers, pickup[:, 0] / resonant[:, 0], noise[:, 0].astype(float))


def _measure(
    run: Run,
    rows: Array,
    noise: Array,
    spec: Spec,
    frequency: Quantity,
    tuned: bool,
    cavity: CavityModel | None,
    executor: Executor | None,
) -> tuple[float, float, str] | None:
    """Return the line's power and its error in W, and any doubt; None if the band lacks it."""
    kept = ["first_frequency", "integration_time", "local_oscillator", FOLDED, GAP]
    if tuned:
        kept += ["cavity_frequency", "loaded_q"]
    log = {name: run.log[name][rows] for name in kept if name in run.log}
    some = attrs.evolve(
        run,
        power=run.power[rows, slice(0, run.bins)],
        log=log | {"line_noise": noise * u.K},
        raw={},
        labels=tuple(map(run.label, rows)),
        sources=(),
    )
    spec = attrs.evolve(
        spec,
        detector=attrs.evolve(spec.detector, magnetic_field=1 * u.T, volume=1 * u.L),
        theory=Theory(),
        power=_AnyLine(),
        noise=_AtLine(),
        cuts={},
        masks=(),
        # The line may be fixed in IF, and must not be masked as a spur or for being narrow.
        interference=attrs.evolve(
            spec.interference, flag_bins=False, narrow_lines=False, half_width=None
        ),
        search=Search(),
    )
    if not tuned:
        baseline = build_model("baseline", {}, spec.registry, MODEL_TABLES["baseline"])
        spec = attrs.evolve(spec, band=Band(trim=spec.band.trim), baseline=baseline)
    scan = reduce(some, spec, executor or Executor(), cavity=cavity if tuned else None, inputs=dict)
    grand = search([scan]).grand
    try:
        index = grand.index(frequency)
    except InputError:
        return None
    if not grand.covered[index]:
        return None
    unsound = unsound_bins(scan, grand, grand.around(int(index)))
    doubt = next((reason for reason, bins in unsound.items() if bins[index]), "")
    error = float(_UNIT / grand.snr[index])
    return float(grand.excess[index]) * error, error, doubt
