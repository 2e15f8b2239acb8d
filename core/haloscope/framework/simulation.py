"""What a simulator is asked for, and a simple scan for simulators to build on."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.fields import setting
from haloscope.basics.numerics.distributions import SKEWED, correlated_normal, excess_at_score
from haloscope.data.folding import both_sidebands
from haloscope.data.frequency_axis import MAX_SPECTRUM_BINS
from haloscope.data.plan import Plan
from haloscope.data.run import Run
from haloscope.framework.evaluation import calibrate
from haloscope.framework.injection import Axion, with_axions
from haloscope.framework.models import Model
from haloscope.framework.spec import Spec
from haloscope.framework.spectral_response import correlation_of


@attrs.frozen(kw_only=True, eq=False)
class Schedule:
    """Where and for how long to measure, with a row for each spectrum.

    Attributes
    ----------
    cavity_frequency, integration_time
        The tuning wanted, and the exposure.
    lo_shift
        How far the LO is moved from its usual place beside the cavity.
    measurement
        Spectra with the same number are taken without retuning.
    """

    cavity_frequency: Quantity
    integration_time: Quantity
    lo_shift: Quantity
    measurement: Array

    def __len__(self) -> int:
        return len(self.measurement)

    @classmethod
    def scan(cls, cavity_frequency: Quantity, integration_time: Quantity) -> "Schedule":
        """Return one spectrum at each tuning."""
        count = len(cavity_frequency)
        return cls(
            cavity_frequency=cavity_frequency,
            integration_time=np.ones(count) * integration_time,
            lo_shift=np.zeros(count) * u.Hz,
            measurement=np.arange(count),
        )

    @classmethod
    def of_plan(cls, plan: Plan) -> "Schedule":
        """Return the spectra of a rescan plan."""
        measurement = np.repeat(np.arange(len(plan)), plan.spectra)
        steps = np.concatenate([np.arange(count) - (count - 1) / 2 for count in plan.spectra])
        return cls(
            cavity_frequency=plan.cavity_frequency[measurement],
            integration_time=plan.time_per_spectrum[measurement],
            lo_shift=steps * plan.lo_step[measurement],
            measurement=measurement,
        )


@attrs.frozen(kw_only=True, eq=False)
class Request:
    """What `Simulator.simulate` is asked for.

    Attributes
    ----------
    spec, seed, axions
        The spec, the seed of every random number, and the axions that must be in the data.
    spectra
        How many spectra to take, or None for the simulator's own number.
    schedule
        The measurements of a rescan, which take the place of the simulator's own scan.
    """

    spec: Spec
    seed: int = 0
    spectra: int | None = None
    axions: tuple[Axion, ...] = ()
    schedule: Schedule | None = None

    def entropy(self, purpose: str) -> tuple[int, ...]:
        """Return a seed that differs between purposes, and between a scan and its rescans."""
        plan = b""
        if self.schedule is not None:
            wanted = (self.schedule.cavity_frequency, self.schedule.integration_time)
            plan = b"".join(values.si.value.round().tobytes() for values in wanted)
        return (self.seed, zlib.crc32(purpose.encode()), zlib.crc32(plan))

    def random(self, purpose: str) -> np.random.Generator:
        """Return the random numbers for one purpose."""
        return np.random.default_rng(self.entropy(purpose))

    def add_axions(self, truth: Run) -> Run:
        """Return a run with the axions added. Its log must hold what the spec's models read."""
        return with_axions(truth, self.spec, self.axions)

    def add_test_signals(self, truth: Run, signals: Iterable[Axion], spectra: Array) -> Run:
        """Return a run with the experiment's own test signals in the `spectra` marked true."""
        return with_axions(truth, self.spec, signals, spectra)

    def radiometer(
        self, bin_width: Quantity, integration_time: Quantity
    ) -> Callable[[int, np.random.Generator, int, float], Array]:
        """Return ``fluctuations(row, random, bins, step)`` for the spec's spectrometer.

        Its noise has the spectrometer's size and correlation, and is skewed if averages are few.
        """
        sigma = self.spec.spectrometer.sigma(bin_width, integration_time)
        correlation = correlation_of(self.spec.spectrometer, bin_width)
        return lambda row, random, bins, step: fluctuations(
            random, bins, sigma[row], step, correlation
        )

    def noise(
        self, shape: tuple[int, int], spectrum: Callable[[int, np.random.Generator], Array]
    ) -> "GeneratedPower":
        """Return power that ``spectrum(row, random)`` makes on demand, so that a run streams."""
        return GeneratedPower(shape, spectrum, self.entropy("spectra"))


class Simulator(Model, ABC):
    """A source of simulated runs."""

    kind = "simulator"

    @abstractmethod
    def simulate(self, request: Request) -> Run:
        """Return a run with the request's axions in it; the same seed gives the same run."""


@attrs.frozen(eq=False)
class GeneratedPower:
    """Simulated spectra. Each has its own seed, so any can be made alone and made again."""

    shape: tuple[int, ...]
    spectrum: Callable[[int, np.random.Generator], Array]
    entropy: tuple[int, ...]

    def __getitem__(self, key: tuple[Array, slice]) -> Array:
        rows, bins = key
        seeds = [np.random.default_rng((*self.entropy, row)) for row in rows.tolist()]
        made = [self.spectrum(row, seed)[bins] for row, seed in zip(rows, seeds, strict=True)]
        return np.array(made, dtype=np.float32)


def fluctuations(
    random: np.random.Generator,
    bins: int,
    sigma: float,
    step: float = 0,
    correlation: Array | None = None,
) -> Array:
    """Return 1 plus noise of standard deviation `sigma`, plus a random walk of `step` per bin.

    A step of 2π k₀ σ gives the noise the spectrum 1 + (k₀/k)², with k in cycles a bin. The noise is
    white unless `correlation`, a centred kernel, says otherwise. If `sigma` is above 0.01, it has
    the gamma distribution of a mean of few powers.

    Parameters
    ----------
    random
        The source of random numbers.
    bins
        How many values to return.
    sigma
        The noise, as a fraction of the power.
    step
        The random walk's step, as a fraction of the power.
    correlation
        That of bins 0, 1, … apart; by default they are independent.
    """
    if correlation is None or len(correlation) == 1:
        noise = random.standard_normal(bins, np.float32)
    else:
        noise = correlated_normal(random, (bins,), correlation).astype(np.float32)
    if sigma > SKEWED:
        scores = np.linspace(-8, 8, 321)
        noise = np.interp(noise, scores, excess_at_score(scores, sigma)).astype(np.float32)
    values: Array = 1 + sigma * noise
    if step:
        walk = np.cumsum(random.standard_normal(bins, np.float32))
        values += step * (walk - walk.mean())
    return values


@attrs.frozen(kw_only=True)
class ScanSimulator(Simulator):
    """An evenly stepped scan with radiometer noise on a smooth baseline.

    Subclass it to change the defaults, the baseline's `shape`, or the log's `columns`.

    Attributes
    ----------
    frequency, tuning_step, spectra
        The middle of the scan, the cavity's step, and the number of steps.
    fixed_lo
        Whether every spectrum covers the same RF range, instead of following the cavity.
    curvature
        The size of the baseline's tilt and bow, as a fraction of the power.
    drift_knee
        k₀, in cycles a bin, of a random walk added to each baseline.
    bins, bin_width, integration_time
        Each spectrum's length, its bins' width in Hz, and its time in s.
    loaded_q, coupling, form_factor, system_temperature
        The cavity's Q_L, β and C, and the noise in K.
    """

    name = "scan"

    frequency: Quantity = setting("4.2 GHz", unit="Hz", above=0)
    tuning_step: Quantity = setting("25 kHz", unit="Hz", at_least=0)
    spectra: int = setting(100, at_least=1)
    bins: int = setting(8192, at_least=16, at_most=MAX_SPECTRUM_BINS)
    bin_width: Quantity = setting("100 Hz", unit="Hz", above=0)
    integration_time: Quantity = setting("600 s", unit="s", above=0)
    loaded_q: float = setting(12000.0, above=1)
    coupling: float = setting(1.5, above=0)
    form_factor: float = setting(0.48, above=0, at_most=1)
    system_temperature: Quantity = setting("0.9 K", unit="K", above=0)
    fixed_lo: bool = False
    curvature: float = setting(0.05, at_least=0, at_most=0.3)
    drift_knee: float = setting(0.0, at_least=0, at_most=0.01)

    def shape(self, position: Array, detuning: Array, random: np.random.Generator) -> Array:
        """Return one spectrum's baseline.

        `position` runs from −1 to 1 across the spectrum, and `detuning` is the distance from the
        cavity in half-widths.
        """
        tilt, bow = self.curvature * (1 + 0.1 * random.standard_normal(2))
        return np.asarray(1 + tilt * position - bow * position**2)

    def columns(self, count: int) -> Mapping[str, Quantity]:
        """Return the log's columns, other than frequencies and times."""
        names = ("loaded_q", "coupling", "form_factor", "system_temperature")
        return {name: np.ones(count) * Quantity(getattr(self, name)) for name in names}

    def simulate(self, request: Request) -> Run:
        """Return the scan, or the request's rescan."""
        count, width = request.spectra or self.spectra, self.bin_width.to(u.Hz)
        tunings = self.frequency + (np.arange(count) - (count - 1) / 2) * self.tuning_step
        schedule = request.schedule or Schedule.scan(tunings, self.integration_time)
        cavity = schedule.cavity_frequency.to(u.Hz)
        centre = np.ones(len(schedule)) * self.frequency if self.fixed_lo else cavity
        # A homodyne receiver has its LO on the cavity, and its spectra begin there.
        first = centre + schedule.lo_shift - (not request.spec.folded) * (self.bins - 1) / 2 * width
        noise = request.radiometer(width, schedule.integration_time)
        walk = 2 * np.pi * self.drift_knee * float(width * self.integration_time.to(u.s)) ** -0.5
        position = np.linspace(-1, 1, self.bins)
        half_width = cavity.value / self.loaded_q / 2
        lowest, offsets = (first - cavity).to_value(u.Hz), np.arange(self.bins) * width.value

        def spectrum(row: int, random: np.random.Generator) -> Array:
            shape = self.shape(position, (lowest[row] + offsets) / half_width[row], random)
            return np.asarray(shape * noise(row, random, self.bins, walk))

        run = Run(
            power=request.noise((len(schedule), self.bins), spectrum),
            step=width,
            log={
                "first_frequency": first,
                "integration_time": schedule.integration_time,
                "time": np.cumsum(schedule.integration_time) - schedule.integration_time,
                "cavity_frequency": cavity,
                **self.columns(len(schedule)),
            },
        )
        if request.spec.folded:
            run = both_sidebands(run.with_columns({"local_oscillator": first}))
        if not request.axions:
            return run
        return attrs.evolve(run, power=request.add_axions(calibrate(run, request.spec)[0]).power)
