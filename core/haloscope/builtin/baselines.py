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
from haloscope.framework.spectral_response import cavity_bins, resonance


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
        pole = resonance(spectra)
        poles = np.stack([pole, pole**2] if self.free_pole else [pole], axis=-1).view(float)
        smooth = np.polynomial.legendre.legvander(_band_position(spectra), self.degree)
        smooth = np.broadcast_to(smooth, (len(poles), *smooth.shape))
        return fit_linear(spectra, np.concatenate([smooth, poles], axis=-1))


@attrs.frozen(kw_only=True)
class Auto(SavitzkyGolay):
    """The usual Savitzky-Golay filter if it leaves white residuals, or else the best that does.

    No smoother filter is tried first. A residual too small to detect in a sample of spectra can
    still bias the full run, and the usual filter costs only a tenth of the SNR. If `half_width` or
    `degree` is set to another value, that Savitzky-Golay filter is used, and no other is tried.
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
            Cavity(),
            Cavity(degree=3, reach=1.5),
            Cavity(degree=12),
        ]


def _band_position(spectra: Spectra) -> Array:
    """Return each bin's position in the band, from −1 to 1."""
    return np.linspace(-1, 1, spectra.power.shape[1])
