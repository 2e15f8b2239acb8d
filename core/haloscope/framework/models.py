"""The abstract models that plugins implement.

A model is a frozen attrs class. Its `name` is what a spec calls it, and its fields are its
settings: they become the keys of its table in the spec. A kind whose contract takes a type of its
own is declared beside that type: `spec.PowerModel` and `simulation.Simulator`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import ClassVar, Self

import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import SpecError
from haloscope.basics.fields import setting
from haloscope.basics.parallel.executor import Executor
from haloscope.data.run import Run, Spectra


class Model:
    """Something that a spec chooses by name. Each abstract class states its `kind`."""

    name: ClassVar[str]
    kind: ClassVar[str]


@attrs.frozen(kw_only=True)
class Mask:
    """An RF range to leave out, in all spectra or in those from `first` to `last`.

    Attributes
    ----------
    start, stop
        Its ends, in a unit such as GHz.
    first, last
        The first and the last spectrum, counted from 0; by default, all.
    """

    start: Quantity = setting(unit="Hz", above=0)
    stop: Quantity = setting(unit="Hz", above=0)
    first: int = setting(0, at_least=0)
    last: int | None = setting(None, at_least=0)

    def __attrs_post_init__(self) -> None:
        if self.stop <= self.start:
            raise SpecError(f"stop: {self.stop} must lie above the start, {self.start}")
        if self.last is not None and self.last < self.first:
            raise SpecError(f"last: spectrum {self.last} comes before the first, {self.first}")


@attrs.frozen(kw_only=True, eq=False)
class Findings:
    """What a calibration or a cut found in a run.

    Attributes
    ----------
    columns
        Quantities to add to the log, with a row for each spectrum.
    cuts
        For each reason, a boolean for each spectrum: true to cut it.
    masks
        RF ranges to leave out.
    warnings, notes
        Sentences for the summary and the report, on what is wrong and on what was done.
    distrust
        Sentences that say why the limit cannot be trusted.
    uncertainty
        Fractional uncertainties in the SNR, by source, to join the spec's.
    calibration
        The measurements of the added noise, for the report: ``frequency``, ``noise`` and ``error``.
    """

    columns: Mapping[str, Quantity] = attrs.field(factory=dict)
    cuts: Mapping[str, Array] = attrs.field(factory=dict)
    masks: Sequence[Mask] = ()
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    distrust: Sequence[str] = ()
    uncertainty: Mapping[str, float] = attrs.field(factory=dict)
    calibration: Mapping[str, Quantity] = attrs.field(factory=dict)


class Calibrated(Model):
    """A model that may first measure what it needs from the whole run."""

    def calibrate(self, run: Run, *, workers: int) -> Findings:
        """Derive log columns from raw measurements, on up to `workers` threads. Optional."""
        return Findings()


class NoiseModel(Calibrated, ABC):
    """The detector's noise calibration. It is calibrated after the power model.

    Attributes
    ----------
    omits_cavity
        Set this if `temperature` leaves out the shape that the cavity gives to the noise. That
        shape is then measured from the spectra, and multiplies it.
    measured
        Where such a temperature holds: ``"on-resonance"``, ``"off-resonance"``, or None for
        whichever gives the weaker limit.
    predicts_cavity
        Set this if `temperature` follows from the cavity's β and Q, among other things. With
        `omits_cavity`, the spectra are then a check on it.
    uses_efficiency
        Set this to get the spec's ``detector.efficiency`` as the column ``line_efficiency``.
    sidebands
        For folded spectra, whether its temperature is ``"single"`` or ``"double"`` sideband.
    """

    kind = "noise"
    omits_cavity: ClassVar[bool] = False
    predicts_cavity: ClassVar[bool] = False
    uses_efficiency: ClassVar[bool] = False
    measured: str | None = None
    sidebands: str | None = None

    def unsqueezed(self) -> NoiseModel | None:
        """Return the receiver with its squeezer off, if it has one, for forecasts. Optional."""
        return None

    @abstractmethod
    def temperature(self, spectra: Spectra) -> Quantity:
        """Return the system noise temperature at the receiver's input, in each bin.

        It must broadcast to the shape of ``spectra.power``.
        """


class Cut(Model, ABC):
    """A data-quality cut."""

    kind = "cut"

    # False for a cut that names particular spectra of the first scan.
    applies_to_rescans: ClassVar[bool] = True

    @abstractmethod
    def apply(self, run: Run) -> Findings:
        """Return the spectra and RF ranges of a calibrated run that must be left out."""


class Lineshape(Model, ABC):
    """The distribution of an axion's power over frequency."""

    kind = "lineshape"

    @abstractmethod
    def cdf(self, offset: Quantity, rest_frequency: Quantity) -> Array:
        """Return the fraction of the power below ``rest_frequency + offset``.

        `offset` is an array of any shape and is never negative. The fraction rises from 0 to 1.
        """


@attrs.frozen(eq=False)
class Convolution:
    """The response of a filter whose baseline is the spectrum convolved with `kernel`.

    Attributes
    ----------
    kernel
        Of odd length, centred, and the same for every spectrum.
    """

    kernel: Array


@attrs.frozen(eq=False)
class Projection:
    """The response of a least-squares fit that weights each good bin by 1/baseline².

    `jacobian`, of shape (spectra, bins, parameters), is the derivative of the fitted baseline
    by each parameter.

    Attributes
    ----------
    jacobian
        Of shape (spectra, bins, parameters).
    precision
        For a fit with Gaussian priors, each one's inverse variance times the variance of a bin as a
        fraction of its power; shape (spectra, parameters), and zero for a free parameter.
    """

    jacobian: Array
    precision: Array | None = None


@attrs.frozen(eq=False)
class Baseline:
    """A filter's estimate of a batch's baselines.

    Attributes
    ----------
    level
        The baseline in every bin, bad ones included; NaN where there is no estimate.
    response
        How the baseline follows a small change in the spectrum. With None, the pipeline measures
        it by Monte Carlo.
    """

    level: Array
    response: Convolution | Projection | None = None

    def times(self, shape: Array) -> Baseline:
        """Return the baseline of spectra that were divided by a smooth `shape` before filtering."""
        response = self.response
        if isinstance(response, Projection):
            response = attrs.evolve(response, jacobian=response.jacobian * shape[..., None])
        return Baseline(self.level * shape, response)


class BaselineFilter(Model, ABC):
    """A way to estimate each spectrum's baseline."""

    kind = "baseline"
    # True for a filter that fits the cavity about its trend, which is then measured for it.
    uses_trend: ClassVar[bool] = False

    @property
    def buffer(self) -> int:
        """The bins at each end of a spectrum where the stated response does not hold."""
        return 0

    @property
    def linewidths(self) -> float:
        """How many of the cavity's linewidths on each side are searched, if the band is left open.

        At ten, a signal is 400 times weaker than on resonance.
        """
        return 10

    def resolve(self, scale: int) -> BaselineFilter:
        """Return the filter with its open settings chosen. Optional.

        `scale` is a half-width, in bins, that suits this run's line, cavity and spectra.
        """
        return self

    def alternatives(self, scale: int) -> Sequence[BaselineFilter]:
        """Return filters to try if the resolved one does not leave white residuals. Optional."""
        return ()

    def wider_alternatives(self, line: float, cavity: float) -> Sequence[BaselineFilter]:
        """Return filters to try even if it does, because they take less of a line. Optional.

        `line` and `cavity` are the widths of an axion's line and of the cavity, in bins.
        """
        return ()

    def widened(self, factor: float) -> Self | None:
        """Return a filter that follows only structure `factor` times as broad. Optional."""
        return None

    @abstractmethod
    def estimate(self, spectra: Spectra) -> Baseline:
        """Return the baselines. Bins marked in ``spectra.bad`` must have no effect on them."""


class Spectrometer(Model, ABC):
    """The instrument that turns the receiver's voltage into a spectrum.

    It sets the size of the noise, the correlation of neighbouring bins, and the spectral response.
    """

    kind = "spectrometer"

    @property
    def sequential(self) -> bool:
        """Whether it measures one bin after another, so that each has only a part of the time."""
        return False

    def resolve(self, run: Run) -> Spectrometer:
        """Return the model with its open settings taken from the run's log. Optional."""
        return self

    @abstractmethod
    def sigma(self, bin_width: Quantity, integration_time: Quantity) -> Array:
        """Return the noise of one bin, as a fraction of its mean power, for each time."""

    def integration_time(self, bin_width: Quantity, averages: Array) -> Quantity:
        """Return the time that these `averages` take, for a log that gives no integration time."""
        return averages / bin_width

    def correlation(self, bin_width: Quantity) -> Array:
        """Return the noise correlation of bins 0, 1, … apart. By default they are independent."""
        return np.ones(1)

    def response(self, bin_width: Quantity, offset: Array) -> Array | None:
        """Return a bin's power response, at any scale, to a tone `offset` bins from its centre.

        It must be symmetric. The default, None, is a bin that takes all between its edges.
        """
        return None


@attrs.frozen
class IdealSpectrometer(Spectrometer):
    """Independent bins, each of which takes all the power between its edges."""

    name = "ideal"

    def sigma(self, bin_width: Quantity, integration_time: Quantity) -> Array:
        return np.asarray((bin_width.to_value("Hz") * integration_time.to_value("s")) ** -0.5)


class LogReader(Model, ABC):
    """A format of side logs.

    Attributes
    ----------
    suffixes
        The endings of its files' names, in lower case, as in ``(".vcl",)``.
    """

    kind = "log_reader"
    suffixes: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def read(self, path: Path) -> Mapping[str, Array]:
        """Return a file's columns of numbers, text or dates, by labels such as ``Tsys [K]``."""


class Reader(Model, ABC):
    """An experiment's file format."""

    kind = "reader"

    @property
    def bin_width(self) -> Quantity | None:
        """The width of its spectra's bins, if its settings alone decide that."""
        return None

    @abstractmethod
    def read(self, paths: Sequence[Path]) -> Run:
        """Return the run held by the files or folders given, which exist.

        Raise `InputError`, naming the file, place and cause, for anything unreadable.
        """

    def read_with(
        self, paths: Sequence[Path], spectrometer: Spectrometer, executor: Executor
    ) -> Run:
        """Read as `read` does. A reader that makes the spectra itself overrides this."""
        return self.read(paths)

    def by_file(
        self, paths: Sequence[Path], spectrometer: Spectrometer, executor: Executor
    ) -> Mapping[Path, Callable[[], Run]] | None:
        """Return each file of spectra, in order, with a function that reads it alone. Optional.

        With it, `update` opens only the files that are new, and one that is not finished holds up
        no other.
        """
        return None

    def check(self, run: Run) -> None:
        """Refuse a run that was read, once the side logs and constants are in its log. Optional."""
