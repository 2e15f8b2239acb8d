"""Which bins of each spectrum are searched, and where they fall on the RF grid."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.memory import check_memory
from haloscope.data.folding import FOLDED, GAP
from haloscope.data.run import MAX_SCAN_BINS, Run
from haloscope.framework.spec_tables import Band

# The least memory that the sums and the search take for each bin of the grid.
_BYTES_A_BIN = 130


@attrs.frozen(kw_only=True, eq=False)
class Grid:
    """Evenly spaced RF bins; `start` is the centre of the first."""

    start: Quantity
    bin_width: Quantity
    size: int

    @property
    def frequency(self) -> Quantity:
        """The centre of each bin."""
        return self.start + np.arange(self.size) * self.bin_width

    @property
    def middle(self) -> Quantity:
        """The frequency half way along."""
        return self.start + self.size / 2 * self.bin_width


@attrs.frozen(kw_only=True, eq=False)
class Layout:
    """The analysis band of every spectrum.

    Attributes
    ----------
    first
        For each spectrum, the first bin of its lower buffer, counted from its lowest frequency.
    buffer, band
        The bins in each of the two buffers, and in the band between them.
    grid
        The RF bins of the combined spectrum.
    position
        For each spectrum, the grid bin nearest to its band's first bin.
    smear
        The grid offsets: equally likely amounts, in bins, by which spectra lie above their grid
        bins.
    """

    first: Array
    buffer: int
    band: int
    grid: Grid
    position: Array
    smear: tuple[float, ...]

    @property
    def width(self) -> int:
        """The bins in the band and its buffers."""
        return self.band + 2 * self.buffer

    @property
    def inside(self) -> slice:
        """The band's bins among those `width`."""
        return slice(self.buffer, self.buffer + self.band)


def lay_out(run: Run, rows: Array, band: Band, buffer: int, grid: Grid | None = None) -> Layout:
    """Place the spectra in `rows` on a grid: the one given, or one made to fit them."""
    low, high = band.trim + buffer, run.bins - band.trim - buffer
    if high - low < 4:
        raise SpecError(
            f"baseline: spectra of {run.bins} bins leave nothing to search once {band.trim} bins "
            f"of band.trim and {buffer} of the filter's buffer come off each end; "
            "use a narrower filter"
        )
    width = float(run.bin_width.to_value(u.Hz))
    lowest = run.lowest_frequency.to_value(u.Hz)[rows]
    start, count = _band_bins(run, rows, band, low, high)
    frequency = lowest + start * width
    if grid is None:
        grid = _fit_grid(run, rows, frequency, count)
    exact = (frequency - grid.start.to_value(u.Hz)) / width
    first, position = np.zeros((2, len(run)), int)
    first[rows], position[rows] = start - buffer, np.rint(exact)
    smear = _grid_offsets(exact)
    return Layout(first=first, buffer=buffer, band=count, grid=grid, position=position, smear=smear)


def _grid_offsets(exact: Array) -> tuple[float, ...]:
    """Return `Layout.smear`, from the exact place of each spectrum on the grid."""
    shifts = np.quantile(exact - np.rint(exact), np.arange(0.1, 1, 0.2)).round(2)
    return tuple(shifts.tolist()) if np.ptp(shifts) else (float(shifts[0]),)


def _band_bins(run: Run, rows: Array, band: Band, low: int, high: int) -> tuple[Array, int]:
    """Return each band's first bin and the bands' common length, within bins `low` to `high`."""

    def bin_of(frequency: Quantity) -> Array:
        return np.asarray(((frequency - run.lowest_frequency) / run.bin_width).to_value(""))[rows]

    if FOLDED in run.log:
        # The band is centred on the LO, so that its two halves are the same data.
        offset = (
            np.median(np.abs(bin_of(run.log["cavity_frequency"]) - run.bins / 2))
            if band.around_cavity
            else 0
        )
        reach = (
            run.bins
            if band.if_stop is None
            else float(band.if_stop / run.bin_width.to(band.if_stop.unit))
        )
        margin = max(low, int(run.bins / 2 - (band.around_cavity or reach) - offset))
        if run.bins / 2 - margin < run.log[GAP].value[0] + low - band.trim + 4:
            raise SpecError(
                "band: nothing is left between the LO, the filter's buffers and the band's end"
            )
        return np.full(len(rows), margin), run.bins - 2 * margin
    if band.around_cavity is not None:
        count = min(2 * band.around_cavity, high - low)
        centre = np.rint(bin_of(run.log["cavity_frequency"])).astype(int)
        return np.clip(centre - band.around_cavity, low, high - count), count
    if band.if_start is None or band.if_stop is None:
        return np.full(len(rows), low), high - low
    oscillator, side = run.log["local_oscillator"], np.sign(run.step.value)
    near = bin_of(oscillator + side * band.if_start)
    count = round(float((band.if_stop - band.if_start) / run.bin_width.to(band.if_stop.unit)))
    start = np.ceil(near - 1e-3) if side > 0 else np.floor(near + 1e-3) - count + 1
    start, stop = np.maximum(start, low).astype(int), np.minimum(start + count, high)
    if (stop - start).min() < 4:
        raise InputError(
            f"{run.label(rows[(stop - start).argmin()])}: no bins lie in the band from "
            f"{band.if_start} to {band.if_stop}; check band.if_start and the local oscillator"
        )
    return start, int((stop - start).min())


def _fit_grid(run: Run, rows: Array, frequency: Array, count: int) -> Grid:
    """Return the grid that covers every band, shifted to move the spectra least."""
    width = float(run.bin_width.to_value(u.Hz))
    exact = (frequency - frequency.min()) / width
    ends = " to ".join(run.label(rows[i]) for i in (exact.argmin(), exact.argmax()))
    check_scan_size(exact.max() + count, run.bin_width, "the scan", ends)
    shift = round(float(np.angle(np.exp(2j * np.pi * exact).sum())) / (2 * np.pi), 4)
    position = np.rint(exact - shift)
    start = frequency.min() + (shift + position.min()) * width
    return Grid(start=start * u.Hz, bin_width=run.bin_width, size=int(np.ptp(position)) + count)


def check_scan_size(bins: float, width: Quantity, name: str, ends: str) -> None:
    """Refuse a grid that is past the size limit, or will not fit in memory."""
    scan = f"{name} spans {bins:,.0f} bins of {width:g}, from {ends}"
    remedy = "their frequencies, or analyse the scan in parts"
    if bins > MAX_SCAN_BINS:
        raise InputError(f"{scan}; the limit is {MAX_SCAN_BINS:,}. Check {remedy}")
    check_memory(_BYTES_A_BIN * bins, f"{scan}, and", f"check {remedy}")
