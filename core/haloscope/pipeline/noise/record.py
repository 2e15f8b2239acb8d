"""The record of how a scan's noise behaved."""

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.checks import Check

# A measurement differs from its model if it is this many errors away. Each of the four tests then
# gives a false alarm on clean data once in two thousand runs.
SIGNIFICANT = 3.3
# A noise within this fraction of the model's moves a 95% confidence by under 0.3%.
NEGLIGIBLE = 0.015


@attrs.frozen
class Measurement:
    """A measured `value`, with its standard `error`; NaN if there was too little data."""

    value: float = float("nan")
    error: float = float("nan")

    def above(self, level: float, errors: float = SIGNIFICANT) -> bool:
        """Say whether the value lies significantly, and not negligibly, above `level`."""
        return bool(self.value - level > max(errors * self.error, NEGLIGIBLE))

    def below(self, level: float) -> bool:
        """Say the same for below."""
        return Measurement(-self.value, self.error).above(-level)

    @property
    def numbers(self) -> tuple[float, float]:
        """The value, and how far it may lie from its model's."""
        return self.value, max(SIGNIFICANT * self.error, NEGLIGIBLE)

    def __str__(self) -> str:
        return f"{self.value:.3f} ± {self.error:.3f}"


@attrs.frozen(kw_only=True, eq=False)
class MeasuredNoise:
    """How a scan's noise behaved, with lines left out, and what the search did about it.

    Attributes
    ----------
    scatter
        The σ of single bins in the spectra, divided by that which the spectrometer predicts.
    neighbours
        By how much neighbouring bins are more correlated than the spectrometer says.
    advice
        The spec lines that would explain that correlation; empty if there is none to explain.
    spread, near
        The grand spectrum's standard deviation once those two are allowed for: overall, and near
        the cavity.
    structure
        The larger of those, if it is significant and axions cannot explain it; otherwise 1.
    repeats
        The correlation between the grand spectra of the even and of the odd spectra.
    troughs
        The significant deficits: grand bins that are too low to be noise or the side lobe of a
        line.
    correlated
        The factor by which the undeclared correlation raised ξ.
    widening
        The noise scale factor, by which the excess was divided. If it is over 1, so was the SNR.
    reasons
        Why the noise was not taken as predicted.
    checks
        Why the limit cannot be trusted, and in a joint search how each scan's noise was scaled.
    stretches
        The stretches that are noisier than the rest: the first and the last frequency of each in
        Hz, and the σ by which its excess and SNR were divided. Where that is too large to correct,
        its bins count among the `troughs`.
    """

    scatter: Measurement = Measurement()
    neighbours: Measurement = Measurement()
    advice: str = ""
    spread: Measurement = Measurement()
    near: Measurement = Measurement()
    structure: float = 1.0
    repeats: Measurement = Measurement()
    troughs: Array = attrs.field(factory=lambda: np.zeros(0, int))
    correlated: float = 1.0
    widening: float = 1.0
    reasons: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()
    stretches: Array = attrs.field(factory=lambda: np.zeros((3, 0)))
