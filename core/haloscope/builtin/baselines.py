"""Baseline filters."""

from typing import Self

import attrs

from haloscope.data import Spectra
from haloscope.errors import SpecError
from haloscope.models import Baseline, BaselineFilter, Convolution
from haloscope.numerics import savgol
from haloscope.settings import setting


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

    def resolve(self, scale: int) -> Self:
        return attrs.evolve(self, half_width=self.half_width or max(scale, self.degree))

    def widened(self, factor: float) -> Self:
        return attrs.evolve(self, half_width=round(self.buffer * factor))

    def estimate(self, spectra: Spectra) -> Baseline:
        half_width = self.half_width or self.resolve(spectra.power.shape[1] // 8).buffer
        level = savgol.smooth(spectra.power, spectra.bad, half_width, self.degree)
        return Baseline(level, Convolution(savgol.kernel(half_width, self.degree)))
