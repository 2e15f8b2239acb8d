"""Adding the combined spectra of different parts of one run, and taking a part out again.

The parts must have the same filter and band, and grids that differ by whole cells of its response.
"""

from collections.abc import Callable, Sequence

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.numerics import kernels
from haloscope.pipeline.spectra.accumulators import add_overlap
from haloscope.pipeline.spectra.band import Grid, check_scan_size, grid_offsets
from haloscope.pipeline.spectra.combined import Combined
from haloscope.pipeline.spectra.filter_response import Response, pair_weights
from haloscope.pipeline.spectra.monitors.orientation import Orientation
from haloscope.pipeline.spectra.monitors.variogram import Variogram
from haloscope.pipeline.spectra.selection import Selection
from haloscope.pipeline.spectra.weighted_sums import with_outliers

# What a subtraction leaves of a weight is rounding if it is under this fraction of the largest.
_ROUNDING = 1e-14


@attrs.frozen(eq=False)
class Sums:
    """The combined spectrum of some spectra, and the detector's orientation during them."""

    combined: Combined
    bearings: Orientation | None = None


@attrs.frozen(eq=False)
class _Terms:
    """Combined spectra, their signs, and the bin of the common grid at which each begins."""

    parts: Sequence[Combined]
    signs: Sequence[int]
    grid: Grid

    @property
    def starts(self) -> list[int]:
        steps = ((part.grid.start - self.grid.start) / self.grid.bin_width for part in self.parts)
        return [round(float(step.to_value(u.one))) for step in steps]

    def total(self, values: Sequence[Array | None], cell: int = 1) -> Array:
        """Return the signed sum of arrays whose last axis spans each part's grid, or is empty."""
        total = np.zeros(0)
        for own, sign, start in zip(values, self.signs, self.starts, strict=True):
            if own is not None and own.size:
                size = self.grid.size // cell + (cell > 1)
                total = total if total.size else np.zeros((*own.shape[:-1], size))
                add_overlap(total, own if sign > 0 else -own, start // cell)
        return total

    def mean(self, kernel: Callable[[Response], Array]) -> Array:
        """Return the mean of a kernel, weighted by each part's sensitivity."""
        weights = [sign * p.sums[1].sum() for sign, p in zip(self.signs, self.parts, strict=True)]
        terms = (
            w / sum(weights) * kernel(p.response) for w, p in zip(weights, self.parts, strict=True)
        )
        return kernels.add(*terms)


def added(terms: Sequence[tuple[int, Sums]], band_starts: Quantity, selection: Selection) -> Sums:
    """Return the sum of some parts of a run, each with the sign 1 or −1.

    `band_starts` are those of all the spectra in the result. The last part and the `selection`,
    which is that of the newest spectra, give whatever does not add.
    """
    signs, parts = [sign for sign, _ in terms], [own.combined for _, own in terms]
    both = _Terms(parts, signs, _common_grid(parts, band_starts))
    combined = _added(both, band_starts, selection)
    axes = [own.bearings.axis * own.combined.weight for _, own in terms if own.bearings]
    if len(axes) < len(terms):
        return Sums(combined)
    axis = both.total(axes)
    trace = axis[[0, 3, 5]].sum(axis=0)
    axis = (axis / np.where(combined.weight * trace > 0, trace, np.inf)).astype("f4")
    return Sums(combined, Orientation(start=both.grid.start.to(u.Hz), axis=axis))


def _common_grid(parts: Sequence[Combined], band_starts: Quantity) -> Grid:
    """Return a grid over all the parts. Unless cells must be kept, it is that of a single pass."""
    grid = min((part.grid for part in parts), key=lambda own: own.start)
    below, *ends = (
        round(float((end - grid.start) / grid.bin_width))
        for end in (
            band_starts.min(),
            *(p.grid.start + p.grid.size * grid.bin_width for p in parts),
        )
    )
    below *= not any(part.response.local.size for part in parts)
    check_scan_size(max(ends) - below, grid.bin_width, "the scan", f"{grid.start:.9g}")
    return attrs.evolve(grid, start=grid.start + below * grid.bin_width, size=max(ends) - below)


def _added(terms: _Terms, band_starts: Quantity, selection: Selection) -> Combined:
    parts, grid, newest = terms.parts, terms.grid, terms.parts[-1]
    exact = ((band_starts - grid.start) / grid.bin_width).to_value(u.one)
    layout = attrs.evolve(selection.layout, smear=grid_offsets(exact))
    sums = terms.total([part.sums for part in parts])
    outliers = _outliers(terms, sums)
    if negative := [p.weight.max() for p, s in zip(parts, terms.signs, strict=True) if s < 0]:
        sums[:, sums[1] < _ROUNDING * max(negative)] = 0
    found = with_outliers(sums, outliers, np.rint(exact), attrs.evolve(selection, layout=layout))
    weight, kept = (
        sums[1].sum(axis=0),
        [p for p, s in zip(parts, terms.signs, strict=True) if s > 0],
    )
    shares = terms.total([p.parts.T * p.weight if p.parts.size else None for p in parts]).T
    if shares.size:
        mean = shares.mean(axis=1, keepdims=True)
        shares = np.divide(shares, mean, out=np.ones_like(shares), where=mean > 0)
    inverse_time, wide = terms.total([part.inverse_time for part in parts]), None
    if len(wider := [part.wide for part in parts if part.wide]) == len(parts):
        wide = _added(attrs.evolve(terms, parts=wider), band_starts, selection)
    readout = attrs.evolve(
        newest.readout,
        shortest_time=min(part.readout.shortest_time for part in kept),
        unmodelled=newest.readout.unmodelled or kept[0].readout.unmodelled,
    )
    return Combined(
        **found,
        grid=grid,
        response=_response(terms, weight, layout.band),
        smear=layout.smear,
        wide=wide,
        readout=readout,
        scatter=_variogram(terms),
        odd=terms.total([part.odd for part in parts]),
        skew=np.maximum(terms.total([part.skew for part in parts]), 0),
        parts=shares if shares.size else np.zeros((0, 0)),
        inverse_time=np.maximum(inverse_time, 0) if inverse_time.size else None,
    )


def _outliers(terms: _Terms, sums: Array) -> Array:
    """Return the table of all the outliers, and take those that were put back out of `sums`."""
    tables = []
    for part, sign, start in zip(terms.parts, terms.signs, terms.starts, strict=True):
        table = part.outliers * np.array([1, *[sign] * 5])[:, None] + start * np.eye(6, 1)
        back = table[:, np.isin(part.outliers[0], part.restored[0])]
        sums[..., back[0].astype(int)] -= back[2:].reshape(2, 2, -1)
        tables.append(table)
    table = np.hstack(tables)
    bins, column = np.unique(table[0], return_inverse=True)
    table = np.vstack([bins, *(np.bincount(column, row, len(bins)) for row in table[1:])])
    return table[:, table[1] > 0]


def _response(terms: _Terms, weight: Array, band: int) -> Response:
    response = attrs.evolve(
        terms.parts[-1].response,
        signal=terms.mean(lambda own: own.signal),
        noise=terms.mean(lambda own: own.noise),
        local_mean=terms.mean(lambda own: own.local_mean),
    )
    if not response.local.size:
        return response
    each = [
        (p.response.local * pair_weights(p.weight, band, len(p.response.local))).T
        for p in terms.parts
    ]
    sums = terms.total(each, response.cell).T
    norm = pair_weights(weight, band, len(sums))
    return attrs.evolve(
        response, local=np.divide(sums, norm, out=np.zeros_like(sums), where=norm > 0)
    )


def _variogram(terms: _Terms) -> Variogram | None:
    """Return the mean variogram, weighted by sensitivity, since each part was only sampled."""
    seen = [
        (s * p.sums[1].sum(), s, p.scatter)
        for s, p in zip(terms.signs, terms.parts, strict=True)
        if p.scatter
    ]
    if not any(sign > 0 for _, sign, _ in seen):
        return None
    count = min(len(own.lags) for _, _, own in seen)
    variance = sum(w * own.variance[:count] for w, _, own in seen) / sum(w for w, _, _ in seen)
    pairs = np.max([own.pairs[:count] for _, _, own in seen], axis=0)
    lags, fitted = seen[0][2].lags[:count], seen[-1][2].fitted[:count]
    return Variogram(lags=lags, variance=np.asarray(variance), pairs=pairs, fitted=fitted)
