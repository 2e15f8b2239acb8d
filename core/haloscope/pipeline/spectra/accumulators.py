"""The partial sums of a batch, and their running total."""

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.distributions import SKEWED
from haloscope.data.run import Spectra
from haloscope.framework.models import Convolution, Projection
from haloscope.framework.spectral_response import absorption
from haloscope.pipeline.spectra import filter_response as responses
from haloscope.pipeline.spectra.baseline_removal import Processed
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.filter_response import Response
from haloscope.pipeline.spectra.if_survey.average_baseline import Survey
from haloscope.pipeline.spectra.selection import Selection

# An outlier recurs if it strikes this many spectra, and this share of those that cover its bin.
# Noise never does, and an axion strikes all those that are tuned near it.
_FEWEST_STRIKES, _STRUCK_SHARE = 2, 0.2
# The other spectra refute an outlier only if they would see it at this SNR. Noise has helped it
# past the cut, so they must be sensitive to far less than it claims.
_REFUTING_SNR = 8
# Where a narrow cavity picks out a part of the line, the line is followed in this many steps,
# with at most so many in a bin.
_PARTS_A_LINE, _MOST_PARTS = 16, 128


@attrs.frozen(kw_only=True, eq=False)
class Sums:
    """One batch's part of a combined spectrum, from grid bin `first`.

    `sums` has the even and the odd spectra apart. `extra` has the rows of `extra_terms`.
    """

    first: int
    sums: Array
    extra: Array
    outliers: tuple[Array, Array, Array]
    kernel: Convolution | None
    projections: tuple[int, Array] | None


class Total:
    """The running sum of the batches' parts."""

    def __init__(self, selection: Selection) -> None:
        self.layout = layout = selection.layout
        self.sums = np.zeros((2, 2, layout.grid.size))
        self.odd = np.zeros((2, layout.grid.size))
        self.skewed, self.parts = extra_terms(selection)
        self.extra = np.zeros((self.skewed + self.parts, layout.grid.size))
        self.clipped = np.zeros((2, 2, layout.grid.size))
        self.strikes = np.zeros(layout.grid.size, np.int32)
        self.kernel: Convolution | None = None
        self.projections: Array | None = None

    def add(self, part: Sums) -> None:
        """Add one batch."""
        size = self.layout.grid.size
        add_overlap(self.sums, part.sums.sum(axis=0), part.first)
        add_overlap(self.odd, part.sums[1].sum(axis=1), part.first)
        add_overlap(self.extra, part.extra, part.first)
        inside = (part.outliers[0] >= 0) & (part.outliers[0] < size)
        place, wing, values = (array[..., inside] for array in part.outliers)
        for clipped, terms in zip(self.clipped, values, strict=True):
            np.add.at(clipped, (wing, place), terms)
        np.add.at(self.strikes, place, 1)
        self.kernel = part.kernel
        if part.projections is not None:
            cell, lags = responses.cell_layout(self.layout.band)
            if self.projections is None:
                self.projections = np.zeros((size // cell + 1, lags))
            add_overlap(self.projections.T, part.projections[1].T, part.projections[0])

    def response(self) -> Response | None:
        """Return the response that the filter stated, if it did."""
        if self.projections is not None:
            weight = self.sums[1].sum(axis=0)
            return responses.from_projections(self.projections, weight, self.layout.band)
        return None if self.kernel is None else responses.from_convolution(self.kernel)

    def finish(self, response: Response, survey: Survey, used: Array) -> Combined:
        """Return the combined spectrum of the spectra `used`."""
        restored, recurrent = self._restore_outliers(self.layout.position[used])
        parts = self.extra[self.skewed :].T
        mean = parts.sum(axis=1, keepdims=True) / max(self.parts, 1)
        return Combined(
            odd=self.odd,
            skew=self.extra[: self.skewed].ravel(),
            parts=np.divide(parts, mean, out=np.ones_like(parts), where=mean > 0),
            grid=self.layout.grid,
            sums=self.sums,
            response=response.after(survey.absorbed, survey.absorbed_noise),
            smear=self.layout.smear,
            recurrent=recurrent,
            restored=np.array([restored, self.clipped[0][:, restored].sum(axis=0)]),
        )

    def _restore_outliers(self, positions: Array) -> tuple[Array, Array]:
        """Put back the outliers that may be an axion; return their bins, and those that recur.

        An outlier stays cut only where the other spectra show that nothing so strong is there.
        """
        place = np.flatnonzero(self.strikes)
        (weighted, weight), (rest_weighted, rest) = (
            sums[..., place].sum(axis=1) for sums in (self.clipped, self.sums)
        )
        positions = np.sort(positions)
        covering = np.searchsorted(positions, place, "right")
        covering -= np.searchsorted(positions, place - self.layout.band, "right")
        recurs = self.strikes[place] >= np.maximum(_FEWEST_STRIKES, _STRUCK_SHARE * covering)
        claimed = np.divide(weighted, weight, out=np.zeros_like(weight), where=weight > 0)
        refuted = (claimed * np.sqrt(rest) > _REFUTING_SNR) & (rest_weighted < claimed * rest / 2)
        # Spectra on shifted grids may hold the same line in the next bin.
        for step in (-1, 1) if len(self.layout.smear) > 1 else ():
            beside = np.clip(place + step, 0, self.layout.grid.size - 1)
            near_weighted, near = (self.sums[..., beside] + self.clipped[..., beside]).sum(axis=1)
            refuted &= near_weighted <= claimed * near / 2
        restored = place[recurs | ~refuted]
        self.sums[..., restored] += self.clipped[..., restored]
        return restored, place[recurs]


def add_overlap(total: Array, part: Array, first: int) -> None:
    """Add `part` into `total` from `first` on the last axis, dropping what falls outside."""
    low, high = max(first, 0), min(first + part.shape[-1], total.shape[-1])
    if high > low:
        total[..., low:high] += part[..., low - first : high - first]


def add_up(
    processed: Processed, gain: Array, spectra: Spectra, selection: Selection, rows: Array
) -> Sums:
    """Add a batch's bands, with sensitivity `gain`, at their places on the grid."""
    position, buffer = selection.layout.position[rows], selection.layout.buffer
    bins = gain.shape[1]
    band = slice(buffer, buffer + bins)
    low, high = _core(spectra)
    row, column = processed.outliers[0], processed.outliers[1] - buffer
    inside = (column >= 0) & (column < bins)
    row, column = row[inside], column[inside]
    at_outliers = gain[row, column].astype(float)
    outliers = (
        position[row] + column,
        ((column < low[row]) | (column >= high[row])).astype(int),
        np.array([at_outliers * processed.outlier_excess[inside], at_outliers**2]),
    )

    terms = np.empty((len(gain), 2, bins), processed.excess.dtype)
    np.copyto(gain, 0, where=processed.unused[:, band])
    np.multiply(gain, processed.excess[:, band], out=terms[:, 0])
    np.multiply(gain, gain, out=terms[:, 1])
    first = int(position.min())
    halves = np.zeros((2, 2, 2, int(position.max()) - first + bins), terms.dtype)
    places = np.column_stack([rows % 2, position - first, low, high]).tolist()
    for term, (half, at, start, stop) in zip(terms, places, strict=True):
        sums = halves[half]
        sums[:, 1, at : at + start] += term[:, :start]
        sums[:, 0, at + start : at + stop] += term[:, start:stop]
        sums[:, 1, at + stop : at + bins] += term[:, stop:]

    response, projections = processed.baseline.response, None
    if isinstance(response, Projection):
        level, bad = processed.baseline.level, processed.spectra.bad
        basis = responses.orthonormal(response.jacobian, level, bad)[:, band]
        projections = responses.projection_sums(basis * gain[..., None], position)
    kernel = response if isinstance(response, Convolution) else None
    return Sums(
        first=first,
        sums=halves,
        extra=_extra(gain, spectra, selection, position - first),
        outliers=outliers,
        kernel=kernel,
        projections=projections,
    )


def extra_terms(selection: Selection) -> tuple[int, int]:
    """Return how many further sums a run needs: for skew, and for the parts of a wide bin."""
    skewed = selection.run.log["bin_noise"].value[selection.rows].max() > SKEWED
    parts = min(int(np.ceil(_PARTS_A_LINE / selection.widths.line)), _MOST_PARTS)
    wanted = selection.readout.narrow and parts > 1 and not selection.readout.blur.size
    return int(skewed), parts * wanted


def _extra(gain: Array, spectra: Spectra, selection: Selection, places: Array) -> Array:
    skewed, parts = extra_terms(selection)
    bins, terms = gain.shape[1], []
    if skewed:
        terms.append((2 * spectra.sigma[:, None] * gain.astype(float) ** 3)[:, None])
    if parts:
        fine = absorption(spectra, parts).reshape(len(gain), bins, parts).swapaxes(1, 2)
        terms.append(fine / fine.mean(axis=1, keepdims=True) * gain[:, None] ** 2)
    total = np.zeros((skewed + parts, int(places.max()) + bins))
    for term, at in zip(np.concatenate(terms, axis=1) if terms else (), places, strict=False):
        total[:, at : at + bins] += term
    return total


def add_residuals(excess: Array, good: Array, inverse: Array, position: Array) -> Array:
    """Return Σδ^p/σ² and Σ1/σ² of a batch, from its first grid bin; `inverse` is 1/σ."""
    bins, scale = excess.shape[1], inverse.max()
    sums = np.zeros((2, int(np.ptp(position)) + bins), excess.dtype)
    places = (position - position.min()).tolist()
    for values, counted, weight, at in zip(excess, good, inverse, places, strict=True):
        if weight != scale:
            values, counted = values * (weight / scale), counted * (weight / scale) ** 2
        sums[0, at : at + bins] += values
        sums[1, at : at + bins] += counted
    sums *= [[scale], [scale**2]]
    return sums


def _core(spectra: Spectra) -> tuple[Array, Array]:
    """Return the first bin inside the cavity's half-power points, and the first past them."""
    count, bins = spectra.power.shape
    if not {"cavity_frequency", "loaded_q"} <= set(spectra.log):
        return np.zeros(count, int), np.full(count, bins)
    cavity = spectra.log["cavity_frequency"].to_value(u.Hz)
    half = cavity / spectra.log["loaded_q"].to_value(u.one) / 2
    edges = np.array([cavity - half, cavity + half]) - spectra.start.to_value(u.Hz)
    low, high = np.clip(np.ceil(edges / spectra.bin_width.to_value(u.Hz)), 0, bins).astype(int)
    return low, high
