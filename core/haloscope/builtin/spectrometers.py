"""Spectrometers: an FFT with a window, and a swept analyser."""

from functools import cached_property

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity
from scipy.special import erf

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.fields import setting
from haloscope.basics.numerics import fft_windows
from haloscope.data.run import Run
from haloscope.framework.models import IdealSpectrometer, Spectrometer

# A Gaussian's full width at half power, over its σ.
_FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))
# The standard deviation of the logarithm of an exponentially distributed power, π/√6.
_LOG_POWER_STD = np.pi / np.sqrt(6)
# An RBW within this factor of the bin spacing is only the instrument's name for its bin width.
_RBW_IS_BIN_WIDTH = 1.25
# The RBWs in the files of one run must agree to within this fraction.
_RBW_TOLERANCE = 1e-3


@attrs.frozen
class Ideal(IdealSpectrometer):
    """Independent bins. If the files state an RBW unlike the bin spacing, `swept` is used."""

    def resolve(self, run: Run) -> Spectrometer:
        if run.origin.transform:
            return Fft(**run.origin.transform)
        rbw = _logged_rbw(run)
        if rbw is None or 1 / _RBW_IS_BIN_WIDTH < rbw / run.bin_width < _RBW_IS_BIN_WIDTH:
            return self
        return Swept().resolve(run)


@attrs.frozen(kw_only=True)
class Fft(Spectrometer):
    """The mean of the power spectra of windowed segments, which may `overlap`.

    `window` is a name that `scipy.signal.get_window` takes, followed by any parameters, as in
    ``"kaiser 8.6"``. The integration time is the span of the samples.
    """

    name = "fft"

    window: str = "boxcar"
    overlap: float = setting(0.0, at_least=0, at_most=0.99)

    def __attrs_post_init__(self) -> None:
        try:
            _ = self._covariances
        except (ValueError, TypeError) as error:
            raise SpecError(
                f'window: {self.window!r} is not a window such as "hann" or "kaiser 8.6": {error}'
            ) from None

    def resolve(self, run: Run) -> "Fft":
        _check_transform(self, run)
        return self

    @cached_property
    def _covariances(self) -> Array:
        return fft_windows.covariances(self.window, self.overlap)

    def sigma(self, bin_width: Quantity, integration_time: Quantity) -> Array:
        span = (bin_width * integration_time).to_value(u.one)
        segments = np.maximum(1 + (span - 1) / (1 - self.overlap), 1)
        apart = np.arange(1, len(self._covariances))
        pairs = np.maximum(1 - apart / segments[..., None], 0)
        return np.asarray(np.sqrt((1 + 2 * pairs @ self._covariances[1:, 0]) / segments))

    def integration_time(self, bin_width: Quantity, averages: Array) -> Quantity:
        return (1 + (averages - 1) * (1 - self.overlap)) / bin_width

    def correlation(self, bin_width: Quantity) -> Array:
        return fft_windows.correlation(self.window, self.overlap)

    def response(self, bin_width: Quantity, offset: Array) -> Array:
        return fft_windows.power_response(self.window, offset)


@attrs.frozen(kw_only=True)
class Swept(Spectrometer):
    """A Gaussian filter swept across the band. The integration time is the dwell on a point.

    Attributes
    ----------
    rbw
        The filter's full width at half power; by default, what the files state.
    averaging
        Whether the traces were averaged as ``"power"`` or in decibels, ``"log"``; by default, what
        the files state, or else power.
    emulated
        True if the analyser imitates a sweep with an FFT. All its points then come from the same
        samples, so neighbouring points are correlated.
    """

    name = "swept"

    rbw: Quantity | None = setting(None, unit="Hz", above=0)
    averaging: str | None = setting(None, choices=("power", "log"))
    emulated: bool = False

    def resolve(self, run: Run) -> "Swept":
        _check_transform(self, run)
        logged = _logged_rbw(run)
        if self.rbw is None and logged is None:
            raise SpecError('spectrometer.rbw: the files state none, so give it, as in "3 kHz"')
        if not (logged is None or self.rbw is None or u.isclose(logged, self.rbw, _RBW_TOLERANCE)):
            raise InputError(
                f"{run.origin.name}: the files state an RBW of {logged:g}, but spectrometer.rbw is "
                f"{self.rbw:g}; remove that key, or correct it"
            )
        in_log = "log_averaging" in run.log and (run.log["log_averaging"] == 1).any()
        averaging = self.averaging or ("log" if in_log else "power")
        return attrs.evolve(self, rbw=logged if self.rbw is None else self.rbw, averaging=averaging)

    @property
    def sequential(self) -> bool:
        return not self.emulated

    @property
    def _width(self) -> Quantity:
        """The σ of the filter's power response."""
        if self.rbw is None:
            raise SpecError('spectrometer.rbw: this setting is required, as in "3 kHz"')
        return self.rbw / _FWHM_PER_SIGMA

    def sigma(self, bin_width: Quantity, integration_time: Quantity) -> Array:
        """Average the power's autocorrelation, exp(−(2π × width × t)²), over the dwell."""
        x = 2 * np.pi * (self._width * integration_time).to_value(u.one)
        variance = np.sqrt(np.pi) * erf(x) / x + np.expm1(-(x**2)) / x**2
        return np.asarray(np.sqrt(variance) * (_LOG_POWER_STD if self.averaging == "log" else 1))

    def integration_time(self, bin_width: Quantity, averages: Array) -> Quantity:
        """Return the dwell time that holds `averages` independent samples of the filter output."""
        return averages / (2 * np.sqrt(np.pi) * self._width)

    def correlation(self, bin_width: Quantity) -> Array:
        if not self.emulated:
            return np.ones(1)
        return fft_windows.gaussian_correlation(float((self._width / bin_width).to_value(u.one)))

    def response(self, bin_width: Quantity, offset: Array) -> Array:
        return np.asarray(np.exp(-((offset * (bin_width / self._width).to_value(u.one)) ** 2) / 2))


def _check_transform(spectrometer: Spectrometer, run: Run) -> None:
    """Refuse a spectrometer that differs from the FFT that made the run's spectra."""
    if run.origin.transform and spectrometer != (made := Fft(**run.origin.transform)):
        raise SpecError(
            f"spectrometer: {run.origin.name} was made from samples with the window "
            f"{made.window!r} and an overlap of {made.overlap:g}; remove this table, or import the "
            "samples again"
        )


def _logged_rbw(run: Run) -> Quantity | None:
    """Return the one RBW that a run's files state, if they do."""
    if "rbw" not in run.log or not np.isfinite(run.log["rbw"]).any():
        return None
    low, high = int(np.nanargmin(run.log["rbw"])), int(np.nanargmax(run.log["rbw"]))
    if not u.isclose(run.log["rbw"][low], run.log["rbw"][high], _RBW_TOLERANCE):
        raise InputError(
            f"{run.label(low)} has an RBW of {run.log['rbw'][low]:g}, and {run.label(high)} of "
            f"{run.log['rbw'][high]:g}; analyse them apart, and combine the results"
        )
    return run.log["rbw"][low]
