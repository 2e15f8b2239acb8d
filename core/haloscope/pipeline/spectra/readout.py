"""What the spectrometer and a narrow cavity do to the combined spectrum."""

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics import kernels
from haloscope.framework.spectral_response import IDEAL_BIN
from haloscope.pipeline.spectra.filter_response import Response

# A cavity under this many lines wide picks out a part of the line.
NARROW = 2
# A signal that reaches the filter by this fraction more than the noise does is partly hidden.
_HIDDEN = 0.05


@attrs.frozen(kw_only=True, eq=False)
class Readout:
    """How the bins of the spectra relate to each other. The default is an ideal instrument.

    Attributes
    ----------
    correlation, blur
        The spectrometer's noise correlation by lag, and its spectral response.
    overlap
        By lag, the fraction of two bins' weight that comes from the same spectra. It falls where
        the cavity is narrow, and is empty where it is 1 throughout.
    signal_overlap
        The same for a signal, which also reaches the filter through bins that have no weight. It
        exceeds 1 if the cavity's peak lies in those, as it does beside the LO of folded spectra.
        Where it is empty, `overlap` stands for it.
    narrow
        Whether the cavity is so narrow that it picks out a part of the line.
    shortest_time, cavity_time
        In seconds, the least integration time of a spectrum, and the coherence time 1/(πΔν) of what
        the cavity passes.
    """

    correlation: Array = attrs.field(factory=lambda: np.ones(1))
    blur: Array = IDEAL_BIN
    overlap: Array = attrs.field(factory=lambda: np.zeros(0))
    signal_overlap: Array = attrs.field(factory=lambda: np.zeros(0))
    narrow: bool = False
    shortest_time: float = float("inf")
    cavity_time: float = 0.0

    def is_narrow_for(self, line: float) -> bool:
        """Say whether the cavity picks out a part of a line that is so many Hz wide."""
        return bool(np.pi * self.cavity_time * NARROW * line > 1)

    @property
    def hides_signal(self) -> bool:
        """Whether much of a signal reaches the filter through bins that are not searched."""
        size = self.signal_overlap.size
        return bool(size and np.max(self.signal_overlap - self.overlap) > _HIDDEN)

    def applied(self, response: Response) -> Response:
        """Return the response of baseline removal to this instrument's signals and noise."""
        if len(self.correlation) > 1:
            covariance = kernels.convolve(response.covariance, self.correlation)
            smooth = attrs.evolve(response, local_noise=float(self.correlation.sum()))
            response = smooth.with_kernels(response.passed, covariance)
        reached = self.signal_overlap if self.signal_overlap.size else self.overlap
        signal, noise = _shared(response.signal, reached), _shared(response.noise, self.overlap)
        return attrs.evolve(response, signal=signal, noise=noise)


def _shared(kernel: Array, overlap: Array) -> Array:
    """Return a kernel that acts within each spectrum, as it acts on their combination."""
    if not overlap.size:
        return kernel
    return np.asarray(kernel * kernels.resized(overlap, len(kernel) // 2))
