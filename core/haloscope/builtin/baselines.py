"""Baseline filters."""

from typing import Self

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.fields import setting
from haloscope.basics.numerics import savgol
from haloscope.data.run import Spectra
from haloscope.framework.fitting import fit_linear, fit_rational
from haloscope.framework.models import Baseline, BaselineFilter, Convolution
from haloscope.framework.receiver.cavity_shape import TREND, fit_about_trend, recentred
from haloscope.framework.spectral_response import cavity_bins, resonance

# The usual filter is ten lines wide, or a third of the cavity if that is less. For a cavity under
# the second number of lines, it then costs enough SNR to look for a wider one.
_USUAL_LINES, _NARROW_CAVITY = 10, 18
# A quartic over this many lines on each side takes 3% of the SNR. It must also span enough
# linewidths to be told from the cavity, and few enough for its response to be tabulated finely.
_FIT_LINES, _FIT_LINEWIDTHS = 22, (4, 12)


@attrs.frozen(kw_only=True)
class SavitzkyGolay(BaselineFilter):
    """A polynomial of `degree` fitted in a moving window of 2 × `half_width` + 1 bins."""

    name = "savitzky-golay"

    half_width: int | None = setting(None, at_least=1)
    degree: int = setting(4, at_least=0, at_most=30)

    def __attrs_post_init__(self) -> None:
        if self.half_width is not None and self.degree >= 2 * self.half_width:
            raise SpecError(
                f"half_width: a polynomial of degree {self.degree} passes through all "
                f"{2 * self.half_width + 1} bins of the window, and leaves no signal"
            )

    @property
    def buffer(self) -> int:
        return self.half_width or 0

    def resolve(self, scale: int) -> "SavitzkyGolay":
        return attrs.evolve(self, half_width=self.half_width or max(scale, self.degree))

    def widened(self, factor: float) -> Self:
        return attrs.evolve(self, half_width=round(self.buffer * factor))

    def estimate(self, spectra: Spectra) -> Baseline:
        half_width = self.half_width or self.resolve(spectra.power.shape[1] // 8).buffer
        level = savgol.smooth(spectra.power, spectra.bad, half_width, self.degree)
        return Baseline(level, Convolution(savgol.kernel(half_width, self.degree)))


@attrs.frozen(kw_only=True)
class Pade(BaselineFilter):
    """A cubic over a quadratic, fitted to the whole band."""

    name = "pade"

    def estimate(self, spectra: Spectra) -> Baseline:
        return fit_rational(spectra, _band_position(spectra))


@attrs.frozen(kw_only=True)
class Polynomial(BaselineFilter):
    """One polynomial of `degree`, fitted to the whole band."""

    name = "polynomial"

    degree: int = setting(5, at_least=0, at_most=20)

    def estimate(self, spectra: Spectra) -> Baseline:
        return fit_linear(
            spectra, np.polynomial.legendre.legvander(_band_position(spectra), self.degree)
        )


@attrs.frozen(kw_only=True)
class NoFilter(BaselineFilter):
    """For spectra that are flat already: each is only divided by its mean."""

    name = "none"

    def estimate(self, spectra: Spectra) -> Baseline:
        return Polynomial(degree=0).estimate(spectra)


@attrs.frozen(kw_only=True)
class Cavity(BaselineFilter):
    """A polynomial of `degree` for the receiver, plus the cavity's own dip or bump.

    A cavity at another temperature than the receiver adds a·L + b·xL, where L = 1/(1 + x²) and x is
    the distance from the logged resonance in half-widths. With `free_pole`, two more terms allow
    for small errors in the logged frequency and Q, at some cost in SNR. Unless the spec sets a
    band, the fit spans `reach` linewidths on each side, which keeps other modes out of it.
    """

    name = "cavity"

    degree: int = setting(4, at_least=0, at_most=20)
    free_pole: bool = True
    reach: float = setting(3.0, at_least=0.5, at_most=100)

    @property
    def linewidths(self) -> float:
        return self.reach

    def estimate(self, spectra: Spectra) -> Baseline:
        if not np.isfinite(cavity_bins(spectra)).all():
            raise InputError(
                'the baseline "cavity" needs the columns cavity_frequency and loaded_q'
            )
        pole = resonance(recentred(spectra, self.degree) if self.free_pole else spectra)
        poles = np.stack([pole, pole**2] if self.free_pole else [pole], axis=-1).view(float)
        smooth = np.polynomial.legendre.legvander(_band_position(spectra), self.degree)
        smooth = np.broadcast_to(smooth, (len(poles), *smooth.shape))
        return fit_linear(spectra, np.concatenate([smooth, poles], axis=-1))


@attrs.frozen(kw_only=True)
class CavityPrior(BaselineFilter):
    """A polynomial of `degree` times the cavity's shape, held near that shape's trend by a prior.

    Unless the spec sets a band, the fit spans `reach` linewidths on each side. In a run that is too
    short or too coarse for a trend, it is the free fit of the filter ``cavity``.
    """

    name = "cavity-prior"
    uses_trend = True

    degree: int = setting(4, at_least=0, at_most=20)
    reach: float = setting(8.0, at_least=1.5, at_most=100)

    @property
    def linewidths(self) -> float:
        return self.reach

    def estimate(self, spectra: Spectra) -> Baseline:
        if TREND in spectra.log:
            return fit_about_trend(spectra, self.degree)
        return Cavity(degree=self.degree).estimate(spectra)


@attrs.frozen(kw_only=True)
class Auto(SavitzkyGolay):
    """The filter that keeps the most SNR, of those that leave white residuals.

    None is tried that is smoother than a Savitzky-Golay filter of ten lines, which costs only a
    tenth of the SNR. If `half_width` or `degree` is set to another value, that Savitzky-Golay
    filter is used, and no other is tried.
    """

    name = "auto"

    def resolve(self, scale: int) -> SavitzkyGolay:
        return SavitzkyGolay(half_width=self.half_width, degree=self.degree).resolve(scale)

    def alternatives(self, scale: int) -> list[BaselineFilter]:
        if self != Auto():
            return []
        narrower = {SavitzkyGolay().resolve(round(scale / 1.6**step)) for step in range(1, 5)}
        return [
            *sorted(narrower, key=lambda baseline: -baseline.buffer),
            # The alternatives are few and very different, so that a small change in the data does
            # not change the choice.
            CavityPrior(reach=_FIT_LINEWIDTHS[0]),
            Cavity(),
            Cavity(degree=3, reach=1.5),
            Cavity(degree=12),
        ]

    def wider_alternatives(self, line: float, cavity: float) -> list[BaselineFilter]:
        if self != Auto() or cavity > _NARROW_CAVITY * line:
            return []
        reach = float(np.clip(round(_FIT_LINES * line / cavity), *_FIT_LINEWIDTHS))
        return [
            CavityPrior(reach=reach),
            SavitzkyGolay().resolve(round(_USUAL_LINES * max(line, 3))),
        ]


def _band_position(spectra: Spectra) -> Array:
    """Return each bin's position in the band, from −1 to 1."""
    return np.linspace(-1, 1, spectra.power.shape[1])
