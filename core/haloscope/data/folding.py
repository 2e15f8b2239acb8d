"""Folded spectra, in which each IF bin holds both LO + IF and LO − IF.

Such a spectrum is laid out over both sidebands, as its own mirror image about the LO. It then has
every RF frequency that it covers, as any other spectrum does. The column `FOLDED` gives the number
of bins that were recorded, and `GAP` the number on each side of the LO that are not to be used.
"""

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


def bins_from_oscillator(spectra: Spectra) -> Array:
    """Return each bin's signed IF in bins, to the nearest half: shape (spectra, bins)."""
    first = ((spectra.start - spectra.log["local_oscillator"]) / spectra.bin_width).to_value(u.one)
    return np.asarray(np.rint(2 * first)[:, None] / 2 + np.arange(spectra.power.shape[1]))


def near_oscillator(spectra: Spectra, margin: int = 0) -> Array:
    """Return true in the gap of folded spectra, and `margin` bins beyond it."""
    return np.asarray(np.abs(bins_from_oscillator(spectra)) < spectra.column(GAP).value + margin)


def image_of(spectra: Spectra) -> Spectra:
    """Return spectra moved to the mirror image of their bins, which then run the other way."""
    last = spectra.start + (spectra.power.shape[1] - 1) * spectra.bin_width
    return attrs.evolve(spectra, start=2 * spectra.log["local_oscillator"] - last)


def bins_below_band(run: Run, if_start: u.Quantity | None) -> float:
    """Return the bins from the LO to the start of a band; none if that is not stated."""
    return 0 if if_start is None else float((if_start / run.bin_width).to_value(u.one))


def one_sideband(run: Run, bins: slice) -> slice:
    """Return the part of some `bins` that lies above the gap, if the run is folded; otherwise all.

    Smoothing must stay on one side, because a sloping gain has a cusp where it is mirrored.
    """
    if FOLDED not in run.log:
        return slice(None)
    return slice(int(np.ceil((run.bins - 1) / 2 + run.log[GAP].value[0])) - bins.start, None)


def on_both_sidebands(values: Array, bins: int) -> Array:
    """Return the values of `one_sideband` on all the `bins` that it was taken from."""
    if len(values) == bins:
        return values
    return np.concatenate([values[::-1], np.full(bins - 2 * len(values), values[0]), values])
