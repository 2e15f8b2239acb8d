"""Folded spectra, in which each IF bin holds both LO + IF and LO − IF.

Such a spectrum is laid out over both sidebands, as its own mirror image about the LO. It then has
every RF frequency that it covers, as any other spectrum does. The column `FOLDED` gives the number
of bins that were recorded, and `GAP` the number on each side of the LO that are not to be used.
"""

from collections.abc import Callable, Mapping

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.run import PowerSource, Run, Spectra

FOLDED, GAP = "folded_bins", "folded_gap"
# The two sidebands share one grid if the first IF is a whole or a half number of bins, to this.
_ON_GRID = 0.02


@attrs.frozen(eq=False)
class _BothSides:
    """Recorded spectra, and the recorded bin that each bin of both sidebands takes."""

    source: PowerSource
    index: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape[0], len(self.index)

    def __getitem__(self, key: tuple[Array, slice]) -> Array:
        index = self.index[key[1]]
        low, high = int(index.min()), int(index.max()) + 1
        return np.asarray(self.source[key[0], slice(low, high)]).take(index - low, axis=1)


def both_sidebands(run: Run) -> Run:
    """Return folded spectra laid out over both of their sidebands.

    A spec with ``reader.sideband = "both"`` does this to whatever it reads.

    Parameters
    ----------
    run
        Spectra by rising IF, with a column ``local_oscillator``. Their frequencies are either the
        IF, or LO + IF.
    """
    name = run.origin.name
    if FOLDED in run.log:
        return run
    if "local_oscillator" not in run.log or run.mixed or run.step.value < 0:
        raise InputError(
            f"{name}: folded spectra need a column 'local_oscillator', and the same bins by "
            "rising IF"
        )
    oscillator, first = run.log["local_oscillator"].to(u.Hz), run.log["first_frequency"]
    halves = (2 * np.where(first < oscillator / 2, first, first - oscillator) / run.step).to_value(
        ""
    )
    lowest = round(float(np.nanmedian(halves)))
    if not (np.nanmax(np.abs(halves - lowest)) < 2 * _ON_GRID and 0 <= lowest < run.bins):
        raise InputError(
            f"{name}: a folded spectrum must begin at the same IF as the others, within half "
            "of its own span of zero and on a whole or half number of bins; it begins at "
            f"{np.nanmax(halves) / 2:g} bins"
        )
    # Below the first recorded bin the noise is mirrored again, only to fill the gap.
    count = lowest + 2 * run.bins - 1
    index = np.abs(np.abs(2 * np.arange(count) - (count - 1)) - lowest) // 2
    log = {
        **run.log,
        "first_frequency": oscillator - (count - 1) / 2 * run.step,
        FOLDED: np.full(len(run), run.bins),
        GAP: np.full(len(run), max(lowest / 2, 1)),
    }
    if np.ndim(log.get("system_temperature", 0)) == 2:
        log["system_temperature"] = log["system_temperature"][:, index]
    return attrs.evolve(run, power=_BothSides(run.power, index), log=log)


@attrs.frozen
class Sidebands:
    """How the bins of a run's spectra stand for radio frequencies. Here each holds just one.

    Code asks `Sidebands.of` its log, and then needs no branch for folded spectra.
    """

    folded = False

    @staticmethod
    def of(log: Mapping[str, u.Quantity]) -> "Sidebands":
        """Return those of the spectra that a log describes."""
        if FOLDED not in log or not len(log[FOLDED]):
            return Sidebands()
        return FoldedSidebands(int(log[FOLDED].value[0]), float(log[GAP].value[0]))

    def recorded_bins(self, bins: int) -> int:
        """Return how many bins were recorded, of spectra that are laid out over so many."""
        return bins

    def near_oscillator(self, spectra: Spectra, margin: int = 0) -> Array | None:
        """Return true in the bins beside the LO that are not used; None if there are none."""
        return None

    def to_if(self, values: Array) -> Array:
        """Return what each bin records of some `values`, which are given at radio frequencies."""
        return values

    def mean_over(self, function: Callable[[Spectra], Array], spectra: Spectra) -> Array:
        """Return a function of some spectra's radio frequencies, averaged over their sidebands."""
        return function(spectra)

    def one_side(self, run: Run, bins: slice) -> slice:
        """Return the part of some `bins` in which each recorded bin comes once."""
        return slice(None)

    def to_rf(self, values: Array, bins: int) -> Array:
        """Return the values of `one_side` on all the `bins` that it was taken from."""
        return values

    def leaving_out(self, run: Run, if_bins: float, trim: int) -> Run:
        """Return a run in which neither the `if_bins` nearest the LO nor the `trim` are used."""
        return run


@attrs.frozen
class FoldedSidebands(Sidebands):
    """Each of the `recorded` bins holds two sidebands. The `gap` beside the LO is not used."""

    recorded: int
    gap: float
    folded = True

    def recorded_bins(self, bins: int) -> int:
        return self.recorded

    def near_oscillator(self, spectra: Spectra, margin: int = 0) -> Array:
        return np.asarray(
            np.abs(bins_from_oscillator(spectra)) < spectra.column(GAP).value + margin
        )

    def to_if(self, values: Array) -> Array:
        return np.asarray(values + values[:, ::-1])

    def mean_over(self, function: Callable[[Spectra], Array], spectra: Spectra) -> Array:
        return np.asarray((function(spectra) + function(image_of(spectra))[:, ::-1]) / 2)

    def one_side(self, run: Run, bins: slice) -> slice:
        # Smoothing must stay on one side, because a sloping gain has a cusp where it is mirrored.
        return slice(int(np.ceil((run.bins - 1) / 2 + self.gap)) - bins.start, None)

    def to_rf(self, values: Array, bins: int) -> Array:
        if len(values) == bins:
            return values
        return np.concatenate([values[::-1], np.full(bins - 2 * len(values), values[0]), values])

    def leaving_out(self, run: Run, if_bins: float, trim: int) -> Run:
        least = max(if_bins, (run.bins + 1) / 2 - self.recorded + trim)
        return run.with_columns({GAP: np.maximum(run.log[GAP], least)})


def bins_from_oscillator(spectra: Spectra) -> Array:
    """Return each bin's signed IF in bins, to the nearest half: shape (spectra, bins)."""
    first = ((spectra.start - spectra.log["local_oscillator"]) / spectra.bin_width).to_value(u.one)
    return np.asarray(np.rint(2 * first)[:, None] / 2 + np.arange(spectra.power.shape[1]))


def without_gap(values: Array, spectra: Spectra, margin: int = 0, fill: float = 0) -> Array:
    """Return a value for each bin, with `fill` in those beside the LO that are not used."""
    gap = Sidebands.of(spectra.log).near_oscillator(spectra, margin)
    return values if gap is None else np.where(gap, values.dtype.type(fill), values)


def image_of(spectra: Spectra) -> Spectra:
    """Return spectra moved to the mirror image of their bins, which then run the other way."""
    last = spectra.start + (spectra.power.shape[1] - 1) * spectra.bin_width
    return attrs.evolve(spectra, start=2 * spectra.log["local_oscillator"] - last)


def bins_below_band(run: Run, if_start: u.Quantity | None) -> float:
    """Return the bins from the LO to the start of a band; none if that is not stated."""
    return 0 if if_start is None else float((if_start / run.bin_width).to_value(u.one))
