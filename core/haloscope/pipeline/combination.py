"""The second pass: the maximum-likelihood combined spectrum (section VI B of the paper)."""

from collections.abc import Mapping

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.arrays import Array
from haloscope.data import Spectra
from haloscope.models import Convolution, Projection
from haloscope.pipeline import response as responses
from haloscope.pipeline.baselines import Processed, filter_again, remove_baselines
from haloscope.pipeline.executor import Executor
from haloscope.pipeline.interference import Survey
from haloscope.pipeline.layout import Grid
from haloscope.pipeline.rescaling import on_resonance, sensitivity
from haloscope.pipeline.response import Response
from haloscope.pipeline.selection import Selection, all_cut

DEAD, UNFITTED = "dead-bins", "baseline-failed"


@attrs.frozen(kw_only=True, eq=False)
class Combined:
    """The combined spectrum, in units where a KSVZ axion confined to a bin gives δ = 1.

    Attributes
    ----------
    grid
        Its RF bins.
    sums
        Σδ/σ² and Σ1/σ², each from the cavity's core (inside its half-power points) and from its
        wings: shape (2, 2, bins), by sum and then by part.
    response
        What baseline removal did to it.
    smear
        Equally likely amounts, in bins, by which the spectra lay above the grid.
    recurrent
        The bins in which the outlier cut struck again and again.
    wide
        For the optimal search, the same spectra combined after a wider filter.
    """

    grid: Grid
    sums: Array
    response: Response = attrs.field(factory=Response)
    smear: tuple[float, ...] = (0.0,)
    recurrent: Array = attrs.field(factory=lambda: np.zeros(0, int))
    wide: "Combined | None" = None

    @classmethod
    def noiseless(
        cls, start: Quantity, width: Quantity, gain: Array, response: Response
    ) -> "Combined":
        """Return one band of sensitivity `gain` with no excess, from which to predict an SNR."""
        sums = np.zeros((2, 2, len(gain)))
        sums[1, 0] = gain**2
        return cls(
            grid=Grid(start=start, bin_width=width, size=len(gain)), sums=sums, response=response
        )

    @property
    def weighted(self) -> Array:
        """Σδ/σ², the paper's D^c (eq. 16)."""
        return np.asarray(self.sums[0].sum(axis=0))

    @property
    def weight(self) -> Array:
        """Σ1/σ², the square of the paper's R^c (eq. 12); zero where there is no data."""
        return np.asarray(self.sums[1].sum(axis=0))

    @property
    def excess(self) -> Array:
        """δ^c/σ^c (eq. 11); zero where there is no data."""
        root = np.sqrt(self.weight)
        return np.asarray(np.divide(self.weighted, root, out=root, where=root > 0))

    def crop(self, first: int, count: int) -> "Combined":
        """Return at least `count` bins from `first`, as far as the grid has them."""
        cell, stop = self.response.cell, min(first + count, self.grid.size)
        first = max(first, 0) // cell * cell
        start = self.grid.start + first * self.grid.bin_width
        return Combined(
            grid=attrs.evolve(self.grid, start=start, size=stop - first),
            sums=self.sums[..., first:stop],
            response=attrs.evolve(self.response, local=self.response.local[first // cell :]),
            smear=self.smear,
        )


@attrs.frozen(kw_only=True, eq=False)
class Combination:
    """The combined spectrum, and what was learnt of each spectrum on the way.

    Attributes
    ----------
    columns
        For each spectrum of the run, NaN if it was not processed: ``mean_excess`` and ``scatter``
        of δ^p/σ^p (eqs. 1 and 2), counts of ``outliers`` and ``dead_bins``, its ``band_start``,
        and the ``signal_power`` and ``noise_temperature`` on resonance.
    residual_chi2
        Σ(δ/σ)² over the RF bins, of the processed spectra combined with radiometer weights alone.
        It tests the baselines and the exposure, whatever the signal model.
    reasons, cuts
        Those of the selection, with the spectra that could not be processed.
    """

    combined: Combined
    residual_chi2: float
    columns: Mapping[str, Quantity]
    reasons: tuple[str, ...]
    cuts: Mapping[str, int]
    notes: tuple[str, ...]


@attrs.frozen(kw_only=True, eq=False)
class _Sums:
    """One batch's part of a combined spectrum, from grid bin `first`."""

    first: int
    sums: Array
    outliers: tuple[Array, Array, Array]
    kernel: Convolution | None
    projections: tuple[int, Array] | None


@attrs.frozen(kw_only=True, eq=False)
class _Partial:
    rows: Array
    sums: _Sums
    wide: _Sums | None
    residuals: Array
    columns: Mapping[str, Quantity]
    cuts: Mapping[str, Array]


class _Total:
    """The running sum of the batches' parts."""

    def __init__(self, selection: Selection) -> None:
        self.layout = layout = selection.layout
        self.sums = np.zeros((2, 2, layout.grid.size))
        self.clipped = np.zeros((2, 2, layout.grid.size))
        self.strikes = np.zeros(layout.grid.size, np.int32)
        self.kernel: Convolution | None = None
        self.projections: Array | None = None

    def add(self, part: _Sums) -> None:
        size = self.layout.grid.size
        _add_overlap(self.sums, part.sums, part.first)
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
            _add_overlap(self.projections.T, part.projections[1].T, part.projections[0])

    def response(self) -> Response | None:
        """Return the response that the filter stated, if it did."""
        if self.projections is not None:
            weight = self.sums[1].sum(axis=0)
            return responses.from_projections(self.projections, weight, self.layout.band)
        return None if self.kernel is None else responses.from_convolution(self.kernel)

    def finish(self, response: Response, survey: Survey, used: Array) -> Combined:
        """Return the combined spectrum of the spectra `used`."""
        return Combined(
            recurrent=self._restore_outliers(self.layout.position[used]),
            grid=self.layout.grid,
            sums=self.sums,
            response=response.after(survey.absorbed, survey.absorbed_noise),
            smear=self.layout.smear,
        )

    def _restore_outliers(self, positions: Array) -> Array:
        """Put back the outliers that may be an axion, and return the bins where they recur.

        An outlier stays cut only where the other spectra show that nothing so strong is there.
        """
        place = np.flatnonzero(self.strikes)
        (weighted, weight), (rest_weighted, rest) = (
            sums[..., place].sum(axis=1) for sums in (self.clipped, self.sums)
        )
        positions = np.sort(positions)
        covering = np.searchsorted(positions, place, "right")
        covering -= np.searchsorted(positions, place - self.layout.band, "right")
        recurs = (self.strikes[place] >= 2) & (self.strikes[place] >= 0.2 * covering)
        claimed = np.divide(weighted, weight, out=np.zeros_like(weight), where=weight > 0)
        refuted = (claimed * np.sqrt(rest) > 4) & (rest_weighted < claimed * rest / 2)
        restored = place[recurs | ~refuted]
        self.sums[..., restored] += self.clipped[..., restored]
        return place[recurs]


def combine(selection: Selection, survey: Survey, executor: Executor | None = None) -> Combination:
    """Remove the baselines, rescale, and add every spectrum into the combined spectrum."""
    executor = executor or Executor()
    run, layout = selection.run, selection.layout
    total, wide = _Total(selection), _Total(selection)
    residuals = np.zeros((2, layout.grid.size))
    columns: dict[str, Quantity] = {}
    reasons, cuts = np.array(selection.reasons, object), dict(selection.cuts)
    batches = selection.batches(executor.batch_size)
    for partial in executor.map("Combining", _process_batch, (selection, survey), batches):
        total.add(partial.sums)
        if partial.wide is not None:
            wide.add(partial.wide)
        _add_overlap(residuals, partial.residuals, partial.sums.first)
        for name, values in partial.columns.items():
            if name not in columns:
                columns[name] = np.full(len(run), np.nan) << values.unit
            columns[name][partial.rows] = values
        for reason, cut in partial.cuts.items():
            if cut.any():
                reasons[partial.rows[cut]] = reason
                cuts[reason] = cuts.get(reason, 0) + int(cut.sum())
    used = np.flatnonzero(reasons == "")
    if not used.size:
        raise all_cut(run, cuts)

    for name, values in zip(
        ("signal_power", "noise_temperature"), on_resonance(run, used, selection.spec), strict=True
    ):
        columns[name] = np.full(len(run), np.nan) << values.unit
        columns[name][used] = values
    notes = []
    response = total.response()
    if response is None:
        response = probe_response(selection, survey, used)
        notes.append(
            f"The filter {selection.spec.baseline.name!r} states no response, so it was measured "
            "by Monte Carlo, as an average over the band."
        )
    combined = total.finish(response, survey, used)
    if (stated := wide.response()) is not None:
        combined = attrs.evolve(combined, wide=wide.finish(stated, survey, used))
    filled = residuals[1] > 0
    return Combination(
        residual_chi2=float((residuals[0, filled] ** 2 / residuals[1, filled]).sum()),
        combined=combined,
        columns=columns,
        reasons=tuple(reasons),
        cuts=cuts,
        notes=tuple(notes),
    )


def probe_response(selection: Selection, survey: Survey, rows: Array) -> Response:
    """Measure the filter's response by Monte Carlo, on the baselines of some of `rows`."""
    layout = selection.layout
    rows = np.unique(rows[np.linspace(0, len(rows) - 1, 16).astype(int)])
    processed = remove_baselines(selection, survey, rows)
    level = processed.baseline.level
    smooth = attrs.evolve(processed.spectra, power=np.where(level > 0, level, 1))
    weight = sensitivity(smooth.crop(layout.buffer, layout.band), selection.spec).astype(float) ** 2
    weight = np.pad(weight, ((0, 0), (layout.buffer, layout.buffer)))
    return responses.measure_response(selection.spec.baseline, smooth, weight)


def _add_overlap(total: Array, part: Array, first: int) -> None:
    """Add `part` into `total` from `first` on the last axis, dropping what falls outside."""
    low, high = max(first, 0), min(first + part.shape[-1], total.shape[-1])
    if high > low:
        total[..., low:high] += part[..., low - first : high - first]


def _process_batch(shared: tuple[Selection, Survey], rows: Array) -> _Partial:
    selection, survey = shared
    layout, spec = selection.layout, selection.spec
    processed = remove_baselines(selection, survey, rows)
    band = slice(layout.buffer, layout.buffer + layout.band)
    spectra = processed.spectra.crop(layout.buffer, layout.band)
    gain = sensitivity(spectra, spec)

    dead = processed.dead > layout.width / 2
    unfitted = ~dead & processed.unused.all(axis=1) & ~processed.spectra.bad.all(axis=1)
    gain[dead | unfitted] = 0
    inverse = np.where(dead | unfitted, 0, 1 / spectra.sigma).astype(processed.excess.dtype)
    excess = processed.excess[:, band]
    good = ~processed.unused[:, band]
    count = np.bitwise_count(np.packbits(good, axis=1)).sum(axis=1)
    count = np.where(count > 1, count, np.nan)
    mean = excess @ np.ones(layout.band, excess.dtype) / count
    variance = (np.vecdot(excess, excess) - count * mean**2) / (count - 1)
    wide = None
    if selection.wide_filter is not None:
        again = filter_again(processed, selection.wide_filter)
        wide = _add_up(again, gain.copy(), spectra, layout.position[rows], layout.buffer)
    return _Partial(
        rows=rows,
        sums=_add_up(processed, gain, spectra, layout.position[rows], layout.buffer),
        wide=wide,
        residuals=_add_residuals(excess, good, inverse, layout.position[rows]),
        cuts={DEAD: dead, UNFITTED: unfitted},
        columns={
            "mean_excess": mean << u.one,
            "scatter": np.sqrt(np.maximum(variance, 0)) << u.one,
            "outliers": np.bincount(processed.outliers[0], minlength=len(rows)) << u.one,
            "dead_bins": processed.dead << u.one,
            "band_start": spectra.start,
        },
    )


def _add_up(
    processed: Processed, gain: Array, spectra: Spectra, position: Array, buffer: int
) -> _Sums:
    """Add a batch's bands, with sensitivity `gain`, at their grid `position`."""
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
    sums = np.zeros((2, 2, int(position.max()) - first + bins), terms.dtype)
    places = zip((position - first).tolist(), low.tolist(), high.tolist(), strict=True)
    for term, (at, start, stop) in zip(terms, places, strict=True):
        sums[:, 1, at : at + start] += term[:, :start]
        sums[:, 0, at + start : at + stop] += term[:, start:stop]
        sums[:, 1, at + stop : at + bins] += term[:, stop:]

    response, projections = processed.baseline.response, None
    if isinstance(response, Projection):
        level, bad = processed.baseline.level, processed.spectra.bad
        basis = responses.orthonormal(response.jacobian, level, bad)[:, band]
        projections = responses.projection_sums(basis * gain[..., None], position)
    kernel = response if isinstance(response, Convolution) else None
    return _Sums(first=first, sums=sums, outliers=outliers, kernel=kernel, projections=projections)


def _add_residuals(excess: Array, good: Array, inverse: Array, position: Array) -> Array:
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
