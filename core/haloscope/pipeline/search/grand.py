"""The grand spectrum (section VII of the paper)."""

from collections.abc import Callable, Iterator, Mapping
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

# The arrays of a grand spectrum that have a value for each bin.
PER_BIN = ("excess", "snr", "xi", "eta")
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
    scan, step
        Its place among the result's parts, and the width in Hz of the bins that `reach` counts.
    """

    window: Window
    weights: Array
    widening: float
    reach: int
    profile: Array
    trials: float = float("nan")
    scan: int = 0
    step: float


@attrs.frozen(kw_only=True, eq=False)
class Piece:
    """Evenly spaced bins of a stacked grand spectrum: `size` of them from `start`, in Hz.

    A segment has the `description` of its own grand spectrum, without the arrays. The empty bins
    that stand for a gap between segments have none.
    """

    start: float
    step: float
    size: int
    description: "Grand | None" = None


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
        In a joint search, each scan's own response, and for each bin the number of the broadest
        one among those that matter there. The fields above that describe a line are
        then those of the finest scan.
    pieces
        Empty if the bins are evenly spaced. Otherwise the arrays hold several segments end to end,
        and this says where each lies.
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
    pieces: tuple[Piece, ...] = ()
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
        if not self.pieces:
            return self.start + np.arange(len(self.snr)) * self.step
        return np.concatenate([p.start + np.arange(p.size) * p.step for p in self.pieces]) << u.Hz

    @property
    def widths(self) -> Array | None:
        """The width of each bin in Hz, by which it counts in a mean; None if all are the same."""
        steps, sizes = [p.step for p in self.pieces], [p.size for p in self.pieces]
        return np.repeat(steps, sizes) if self.pieces else None

    @property
    def edges(self) -> Array:
        """The rest frequency in Hz at which each bin begins, and that at which the last ends."""
        hertz = self.frequency.to_value(u.Hz)
        steps = np.full(len(hertz), self.window.step) if self.widths is None else self.widths
        inner = hertz[:-1] + np.diff(hertz) * steps[:-1] / (steps[:-1] + steps[1:])
        return np.concatenate([[hertz[0] - steps[0] / 2], inner, [hertz[-1] + steps[-1] / 2]])

    def segments(self) -> Iterator[tuple[slice, "Grand"]]:
        """Yield the bins of each evenly spaced segment, and its own grand spectrum."""
        if not self.pieces:
            yield slice(0, len(self.snr)), self
        first = 0
        for piece in self.pieces:
            bins, first = slice(first, first + piece.size), first + piece.size
            if (own := piece.description) is not None:
                some = self.cropped(bins)
                arrays = {name: getattr(some, name) for name in (*PER_BIN, "fluctuations", "marks")}
                yield bins, attrs.evolve(own, **arrays)

    def segment_at(self, index: int) -> "Grand":
        """Return the grand spectrum of the segment that holds a bin, or else of the next."""
        return next(segment for bins, segment in self.segments() if index < bins.stop)

    def by_segment(self, function: Callable[["Grand"], Any], fill: Any = 0) -> Array:
        """Return a function's values for the bins of each segment, and `fill` in the gaps."""
        found = [(bins, np.asarray(function(segment))) for bins, segment in self.segments()]
        values = np.empty((len(self.snr), *np.shape(fill)), np.result_type(found[0][1], fill))
        values[:] = fill
        for bins, own in found:
            values[bins] = own
        return values

    def cropped(self, bins: slice) -> "Grand":
        """Return some of the bins."""

        def moved(index: Array) -> Array:
            return np.asarray(index[(index >= bins.start) & (index < bins.stop)] - bins.start)

        arrays: dict[str, Any] = {
            name: getattr(self, name)[bins] for name in (*PER_BIN, "broadest")
        }
        return attrs.evolve(
            self,
            **arrays,
            start=self.start + bins.start * self.step,
            recurrent=moved(self.recurrent),
            noise=self.noise and attrs.evolve(self.noise, troughs=moved(self.noise.troughs)),
            fluctuations=self.fluctuations and self.fluctuations.take(bins),
        )

    @property
    def covered(self) -> Array:
        """True where there is data."""
        return self.snr > 0

    @property
    def alignment_spread(self) -> float:
        """The RMS of the SNR over the misalignments in a bin, as a fraction of its mean."""
        each = (segment.alignments for _, segment in self.segments())
        return max(float(own[:, own.shape[1] // 2].std()) for own in each)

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
        if own := [response for response in self.responses if response.scan == scan]:
            return max(own, key=lambda response: response.widening)
        shapes = {name: getattr(self, name) for name in ("window", "weights", "reach", "profile")}
        return ScanResponse(**shapes, widening=1.0, step=self.window.step)

    def response_at(self, index: int) -> ScanResponse:
        """Return the response to a line in one bin."""
        return self.responses[self.broadest[index]] if self.responses else self.response()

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
        if self.pieces:
            index = np.searchsorted(self.edges, frequency.to_value(u.Hz), "right") - 1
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
