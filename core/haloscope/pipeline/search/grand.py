"""The grand spectrum (section VII of the paper)."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.display import Summarised, span, titled
from haloscope.basics.errors import InputError
from haloscope.basics.numerics.robust import clipped_std
from haloscope.data.formats.text.ecsv import Column, to_qtable
from haloscope.framework.windows import Window
from haloscope.pipeline.noise.record import MeasuredNoise
from haloscope.pipeline.spectra.few_averages import Fluctuations
from haloscope.pipeline.table_columns import frequency_column

# The excesses at which independent trials are counted. The count changes slowly between them, and
# little past the last.
HEIGHTS = np.array([2.0, 3, 4, 5, 6, 8, 12, 20])


@attrs.frozen(kw_only=True, eq=False)
class ScanResponse:
    """How one scan of a joint search responds to a line.

    Attributes
    ----------
    window, weights
        As in the scan's own grand spectrum.
    widening
        Its own noise scale factor, which comes on top of the joint spectrum's.
    reach, profile
        The same, but in the bins of the joint one.
    trials
        How many independent trials a rescan of one of its candidates has.
    """

    window: Window
    weights: Array
    widening: float
    reach: int
    profile: Array
    trials: float = float("nan")


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Grand(Summarised):
    """The corrected grand spectrum. Its arrays hold zero where there is no data.

    Attributes
    ----------
    start
        The axion rest frequency that the first bin tests, in the middle of its misalignment.
    excess
        δ^g/σ̃^g, unit normal on noise (eqs. 20 and 31). With few averages, it is the normal value
        of the same tail probability.
    snr
        R̃^g, the mean excess that a KSVZ axion would give (eqs. 19 and 32). With few averages, it
        is lowered to allow for the skew, and for the noise that a signal itself brings.
    xi, eta
        The factor by which baseline removal changes σ, and the fraction of the SNR that it leaves.
    window, weights
        The bins summed, and L̄_q in the middle of the scan.
    alignments
        The SNR of axions at evenly spaced offsets within a bin, over its mean there. Each row holds
        that in the bin itself, in the middle, and in its nearest neighbours.
    correlation
        The noise correlation of bins 0, 1, … apart.
    reach
        A candidate's neighbours on each side: the paper's K^g − 1, less any at which the windows
        hardly overlap.
    profile
        An axion's mean excess in the bins around its own, which is in the middle and has 1.
    recurrent
        The bins in which the outlier cut removed power from many spectra.
    knee
        The residual baseline's k₀ in cycles a combined bin, where whitening measured it.
    whitened
        Whether the search method whitens.
    noise
        How the noise was seen to behave, and what was done about it; None if it was not measured.
    crowding
        The trials factor of the scan, divided by that of a scan with uniform weights, at 2, 3, 4,
        5, 6, 8, 12 and 20σ. They differ where a narrow cavity gives many bins the same data.
    fluctuations
        With few averages or few coherence times, what `snr` was lowered for; otherwise None.
    orbital_loss, orbital_shift
        The largest fraction by which `snr` was lowered because the Earth's orbit moves the line. If
        there is any, a candidate may lie this many bins from its axion's rest frequency.
    responses, broadest
        In a joint search, each scan's own response, and for each bin the number of the scan with
        the broadest one among those that matter there. The fields above that describe a line are
        then those of the finest scan.
    marks
        The caveats of the result that it belongs to, such as simulated data, injections or
        untrusted noise.
    """

    start: Quantity
    excess: Array
    snr: Array
    xi: Array
    eta: Array
    window: Window
    weights: Array
    alignments: Array
    correlation: Array
    reach: int
    profile: Array
    recurrent: Array
    knee: float
    whitened: bool = False
    noise: MeasuredNoise | None = None
    crowding: Array = attrs.field(factory=lambda: np.ones(len(HEIGHTS)))
    fluctuations: Fluctuations | None = None
    orbital_loss: float = 0.0
    orbital_shift: int = 0
    responses: tuple[ScanResponse, ...] = ()
    broadest: Array = attrs.field(factory=lambda: np.zeros(0, int))
    marks: tuple[str, ...] = ()

    @property
    def widening(self) -> float:
        """The noise scale factor: the σ that was used, divided by the predicted σ."""
        return self.noise.widening if self.noise else 1.0

    @property
    def step(self) -> Quantity:
        """The spacing of the bins."""
        return self.window.step * u.Hz

    @property
    def frequency(self) -> Quantity:
        """The axion rest frequency that each bin tests."""
        return self.start + np.arange(len(self.snr)) * self.step

    @property
    def covered(self) -> Array:
        """True where there is data."""
        return self.snr > 0

    @property
    def alignment_spread(self) -> float:
        """The RMS of the SNR over the misalignments in a bin, as a fraction of its mean."""
        return float(self.alignments[:, self.alignments.shape[1] // 2].std())

    @property
    def filtered_alignments(self) -> Array:
        """`alignments` after the filter, which removes about the same power at every offset."""
        kept = np.median((self.xi * self.eta)[self.covered])
        return np.asarray(np.maximum(1 + (self.alignments - 1) / kept, 1e-3))

    @property
    def spread(self) -> float:
        """The standard deviation of `excess`, without strong lines. It should be 1."""
        return clipped_std(self.excess[self.covered])

    @property
    def spread_error(self) -> float:
        """The statistical error of `spread`."""
        return float(np.sqrt(self.bins_alike / (2 * self.covered.sum())))

    @property
    def bins_alike(self) -> float:
        """How many bins count as one in a measurement of the noise."""
        even = float(2 * (self.correlation**2).sum() - 1)
        # One tuning of a narrow cavity can dominate every window that holds it.
        return even if (self.crowding == 1).all() else max(even, self.window.length)

    def response(self, scan: int = 0) -> ScanResponse:
        """Return the response of a scan, by its place in the result's parts."""
        if self.responses:
            return self.responses[scan]
        shapes = {name: getattr(self, name) for name in ("window", "weights", "reach", "profile")}
        return ScanResponse(**shapes, widening=1.0)

    def response_at(self, index: int) -> ScanResponse:
        """Return the response to a line in one bin."""
        return self.response(int(self.broadest[index]) if self.responses else 0)

    @property
    def reaches(self) -> Array:
        """The neighbours that a candidate in each bin would have on each side."""
        if self.responses:
            return np.asarray(np.array([own.reach for own in self.responses])[self.broadest])
        return np.broadcast_to(self.reach, len(self.snr))

    def around(self, index: int, extra: int = 0) -> Array:
        """Return a bin, its neighbours, and `extra` bins more on each side."""
        reach = self.response_at(index).reach + extra
        return np.arange(max(index - reach, 0), min(index + reach + 1, len(self.snr)))

    def index(self, frequency: Quantity) -> Array:
        """Return the bin that tests each frequency."""
        index = np.rint(((frequency - self.start) / self.step).to_value(u.one)).astype(int)
        if np.any((index < 0) | (index >= len(self.snr))):
            low, high = self.frequency[[0, -1]].to(u.GHz)
            raise InputError(f"{frequency} lies outside the scan, {low:.9g} to {high:.9g}")
        return np.asarray(index)

    def to_table(self) -> Any:
        """Return the bins as an astropy QTable. Those without data have an `snr` of 0."""
        columns = [
            frequency_column(self.frequency),
            Column("excess", self.excess, "%.5f", "corrected excess, unit normal on noise"),
            Column("snr", self.snr, "%.7g", "mean excess at a coupling of 1 (KSVZ, or chi)"),
            Column("xi", self.xi, "%.4f", "narrowing of the noise by the baseline filter"),
            Column("eta", self.eta, "%.4f", "fraction of the SNR that the baseline filter leaves"),
        ]
        return to_qtable(columns, {"labels": list(self.marks)})

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        return titled("Grand spectrum", self.marks), {
            "bins": f"{self.covered.sum():,} with data, {self.step:.6g} apart",
            "range": span(self.frequency[self.covered], u.GHz),
            "σ": f"{self.spread:.3f} ± {self.spread_error:.3f}; noise alone gives 1",
            "highest": f"{self.excess.max():.2f} σ",
        }
