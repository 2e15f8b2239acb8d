"""The fraction of a line's power in each frequency bin (section VII A of the paper)."""

from collections.abc import Sequence

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import PluginError, SpecError
from haloscope.framework.models import Lineshape
from haloscope.framework.spec_tables import MAX_WINDOW
from haloscope.framework.spectral_response import IDEAL_BIN, recorded_cdf, response_reach

# A line this many times wider than the spectral response is not changed by it.
_WIDE_LINE = 200
# The spectral response is applied to this fraction of a line; the remaining tail is negligible.
_WHOLE = 0.99999
# The rebinned bins that hold 90% of the line: the paper's five, or more if a cavity narrower than
# the line picks out one part of it.
USUAL_BINS, FINE_BINS = 5, 25
# A line's width is looked for among these fractions of its frequency.
_OFFSETS = np.logspace(-16, -2, 4000)


def line_cdf(lineshape: Lineshape, offset: Array, frequency: float) -> Array:
    """Return the lineshape's CDF at offsets of either sign. Frequencies are in Hz."""
    fraction = lineshape.cdf(np.maximum(offset, 0) << u.Hz, frequency * u.Hz)
    if type(fraction) is np.ndarray and fraction.shape == offset.shape:
        return np.where(offset > 0, fraction, 0.0)
    if np.shape(fraction) != offset.shape or not Quantity(fraction).unit.is_equivalent(u.one):
        raise PluginError(
            f"lineshape {lineshape.name!r}: cdf must return plain numbers of the offsets' shape"
        )
    return np.where(offset > 0, Quantity(fraction).to_value(u.one), 0.0)


def line_width(lineshape: Lineshape, frequency: Quantity, fraction: float = 0.9) -> Quantity:
    """Return the distance above the rest frequency that holds this `fraction` of the power."""
    hertz = float(frequency.to_value(u.Hz))
    offsets = hertz * _OFFSETS
    cdf = line_cdf(lineshape, offsets, hertz)
    if not (abs(cdf[-1] - 1) < 1e-3 and np.diff(cdf, prepend=0).min() > -1e-9):
        raise PluginError(
            f"lineshape {lineshape.name!r} is not normalised: its cdf must rise from 0 to 1, "
            f"but runs between {np.min(cdf):.4g} and {np.max(cdf):.4g} and ends at {cdf[-1]:.4g}"
        )
    return np.interp(fraction * cdf[-1], np.maximum.accumulate(cdf), offsets) * u.Hz


def recorded_line_cdf(
    lineshape: Lineshape, offset: Array, frequency: float, width: float, blur: Array
) -> Array:
    """Return `line_cdf` as it is recorded by bins of this `width` and spectral response `blur`."""

    def cdf_in_bins(bins: Array) -> Array:
        return line_cdf(lineshape, bins * width, frequency)

    if blur.size:
        extent = float(line_width(lineshape, frequency * u.Hz, _WHOLE).value) / width
        if extent < _WIDE_LINE * max(response_reach(blur), 1):
            return recorded_cdf(cdf_in_bins, extent, blur, offset / width)
    return line_cdf(lineshape, offset, frequency)


@attrs.frozen(kw_only=True)
class Window:
    """The bins that one grand-spectrum bin sums.

    Attributes
    ----------
    bin_width
        The width of a combined bin.
    rebin, length
        K^r combined bins make a rebinned bin, and K^g of those make the window.
    misalignment
        z: the window tests axions from (1 − z) rebinned bins below its lower edge to z above.
    smear
        The grid offsets: equally likely distances, in combined bins, of the spectra from the RF
        grid.
    blur
        The spectral response, at 15 steps per bin; empty if it is ideal.
    """

    bin_width: Quantity
    rebin: int
    length: int
    misalignment: float
    smear: Sequence[float] = (0.0,)
    blur: Array = attrs.field(default=IDEAL_BIN, eq=False, repr=False)

    @property
    def step(self) -> float:
        """The width of a rebinned bin in Hz."""
        return self.rebin * float(self.bin_width.to_value(u.Hz))

    def shares(self, lineshape: Lineshape, frequency: float, edges: Array, offsets: Array) -> Array:
        """Return the power between `edges` for each axion at `offsets`; all in Hz.

        Both are measured from the window's lower edge. The shape is (offsets, bins).
        """
        width = float(self.bin_width.to_value(u.Hz))
        distance = edges - offsets[:, None] + np.asarray(self.smear)[:, None, None] * width
        below = recorded_line_cdf(lineshape, distance, frequency, width, self.blur)
        return np.asarray(np.diff(below.mean(axis=0)))

    def offsets(self, count: int = 64) -> Array:
        """Return evenly spread rest frequencies that the window tests, from its lower edge."""
        return ((np.arange(count) + 0.5) / count + self.misalignment - 1) * self.step

    def aligned_weights(self, lineshape: Lineshape, frequency: float, offsets: Array) -> Array:
        """Return L_q(δν) for axions at `offsets`: K^g times each bin's fraction (eq. 15)."""
        edges = np.arange(self.length + 1) * self.step
        return np.asarray(self.length * self.shares(lineshape, frequency, edges, offsets))

    def weights(self, lineshape: Lineshape, frequency: float) -> Array:
        """Return the misalignment-averaged weights L̄_q."""
        return np.asarray(self.aligned_weights(lineshape, frequency, self.offsets()).mean(axis=0))

    def mean_line(self, lineshape: Lineshape, frequency: float, lead: int, blocks: int) -> Array:
        """Return the averaged fraction of each combined bin, shape (blocks, rebin).

        The first of the rebinned blocks lies `lead` blocks below the window.
        """
        edges = (np.arange(blocks * self.rebin + 1) / self.rebin - lead) * self.step
        fractions = self.shares(lineshape, frequency, edges, self.offsets())
        return np.asarray(fractions.mean(axis=0).reshape(blocks, self.rebin))


def choose_window(
    lineshape: Lineshape,
    frequency: Quantity,
    bin_width: Quantity,
    *,
    rebin: int | None = None,
    length: int | None = None,
    misalignment: float | None = None,
    smear: Sequence[float] = (0.0,),
    blur: Array = IDEAL_BIN,
    bins: int = USUAL_BINS,
) -> Window:
    """Choose a window's open settings, so that about `bins` rebinned bins hold 90% of the line.

    z is the tenth that keeps the most power inside the window, as in the paper; among equals,
    the one that gives the highest SNR.
    """
    width = float(line_width(lineshape, frequency) / bin_width.to(u.Hz))
    # A cold flow is far narrower than its distance from the rest frequency.
    own_width = width - float(line_width(lineshape, frequency, 0.1) / bin_width.to(u.Hz))
    lead = _broadening(own_width, blur)
    width, own_width = width + 2 * lead, own_width + 2 * lead
    usual = round(min(width / bins, own_width / (bins - 1)))
    rebin = rebin or max(1, usual, int(np.ceil(width / 300)))
    length = length or max(2, int(np.ceil(width / rebin)))
    if length > MAX_WINDOW:
        raise SpecError(
            f"search.rebin: the line spans {width:.0f} bins, and a window holds at most "
            f"{MAX_WINDOW} rebinned ones; raise it"
        )
    window = Window(
        bin_width=bin_width, rebin=rebin, length=length, misalignment=0, smear=smear, blur=blur
    )
    if misalignment is not None:
        return attrs.evolve(window, misalignment=misalignment)
    tenths = np.arange(16) / 10 + round(lead / rebin, 1)
    trials = [attrs.evolve(window, misalignment=z) for z in tenths.round(1).tolist()]
    hertz = float(frequency.to_value(u.Hz))
    offsets = np.concatenate([trial.offsets() for trial in trials])
    weights = window.aligned_weights(lineshape, hertz, offsets).reshape(len(trials), -1, length)
    weights = weights.mean(axis=1)
    held = weights.sum(axis=1)
    merit = np.where(held >= 0.999 * held.max(), (weights**2).sum(axis=1), 0)
    return trials[int(merit.argmax())]


def full_window(
    lineshape: Lineshape,
    frequency: Quantity,
    bin_width: Quantity,
    smear: Sequence[float],
    blur: Array,
) -> Window:
    """Return a window over 99% of the line, in single bins unless it spans hundreds of them."""
    width = float(line_width(lineshape, frequency, 0.99) / bin_width.to(u.Hz))
    own_width = width - float(line_width(lineshape, frequency, 0.01) / bin_width.to(u.Hz))
    lead = 2 * _broadening(own_width / 2, blur)
    width, own_width = width + 2 * lead, own_width + 2 * lead
    rebin = max(1, int(own_width // 150), int(np.ceil(width / (MAX_WINDOW - 2))))
    length = int(np.ceil(width / rebin)) + 1
    if length < 20:
        # In coarse bins it matters which of them holds the line's peak.
        return choose_window(
            lineshape, frequency, bin_width, rebin=1, length=length, smear=smear, blur=blur
        )
    z = 1.0 + round(lead / rebin)
    return Window(
        bin_width=bin_width, rebin=rebin, length=length, misalignment=z, smear=smear, blur=blur
    )


def _broadening(width: float, blur: Array) -> float:
    """Return the bins that the spectral response adds to a line of `width` bins, on each side."""
    return float(np.hypot(width, 2 * response_reach(blur)) - width) / 2
