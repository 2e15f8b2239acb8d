"""Identifying a spectrum by its noise, so that none is counted twice under another name."""

import hashlib
from collections.abc import Callable, Mapping, Sequence

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.data.folding import Sidebands
from haloscope.data.run import Run, Spectra, take_windows
from haloscope.framework.models import Cut, Findings

# Two measured spectra never agree in this many bins.
_BINS = 24
# Rounded ones may, so they are compared in this many. They have under 3/4 as many values as bins.
_ROUNDED_BINS, _DISTINCT = 160, 0.75
# A spectrum with under this fraction of its noise was computed, and may rightly equal another.
_LEAST_NOISE = 0.05
# The column that marks the spectra which repeat earlier ones, and how many of those are named.
REPEATED, _MOST_NAMED = "repeats_earlier_spectrum", 20


class RepeatedSpectraError(InputError):
    """Some spectra hold the data of earlier ones. `numbers` are theirs in the run."""

    def __init__(self, message: str, numbers: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.numbers = list(numbers)


@attrs.frozen
class RepeatCut(Cut):
    """Cut the spectra that are marked as repeats."""

    name = "repeated"

    def apply(self, run: Run) -> Findings:
        marked = run.log[REPEATED].value > 0
        warnings = [
            f"{run.label(row)} repeats an earlier spectrum, and is cut."
            for row in np.flatnonzero(marked)[:_MOST_NAMED].tolist()
        ]
        return Findings(cuts={self.name: marked}, warnings=warnings)


def content_hashes(spectra: Spectra) -> Array:
    """Return a hash for each spectrum that depends only on its power; NaN if it has no noise.

    The bins lie at the cavity, or in the middle, so that every band includes them.
    """
    bins = spectra.power.shape[1]
    middle = np.full(len(spectra.power), bins // 2)
    if "cavity_frequency" in spectra.log:
        position = (spectra.log["cavity_frequency"] - spectra.start) / spectra.bin_width
        # The offset keeps a cavity on a bin's centre or edge from being rounded either way.
        middle = np.floor(position.to_value(u.one) + 0.123).astype(int)

    def window(count: int) -> Array:
        count = min(count, bins)
        return take_windows(spectra.power, np.clip(middle - count // 2, 0, bins - count), count)

    return _hashes(window, spectra.sigma, either_way=False)


def mirror_hashes(spectra: Spectra, run: Run, first: Array) -> Array:
    """Return a hash that ignores the order of the bins; `first` is where the spectra begin.

    The bins lie in the middle of what was recorded, or else in the middle of the band.
    """
    bins = spectra.power.shape[1]
    recorded = Sidebands.of(run.log).recorded_bins(run.bins)

    def window(count: int) -> Array:
        count = min(count + recorded % 2, bins)
        middle = run.bins - (recorded + count) // 2 - first
        inside = (middle >= 0) & (middle + count <= bins)
        return take_windows(spectra.power, np.where(inside, middle, (bins - count) // 2), count)

    return _hashes(window, spectra.sigma, either_way=True)


def _hashes(window: Callable[[int], Array], sigma: Array, *, either_way: bool) -> Array:
    """Return a hash of each spectrum's `window`, which gives so many of its bins."""
    power = window(_BINS)
    noisy = np.median(np.abs(np.diff(power, 2)) / power[:, 2:], axis=1) > _LEAST_NOISE * sigma
    texts = [row.tobytes() for row in _digits(np.sort(power) if either_way else power)]
    rounded = np.flatnonzero((np.diff(np.sort(power)) > 0).mean(axis=1) < _DISTINCT)
    for row, longer in zip(rounded, window(_ROUNDED_BINS)[rounded], strict=True):
        texts[row] = min(_digits(longer[::way]).tobytes() for way in (1, -1 if either_way else 1))
        # Where rounding leaves few steps, two spectra can be equal by chance.
        noisy[row] = np.count_nonzero(np.diff(longer)) > 2 * _BINS
    hashes = [int.from_bytes(hashlib.blake2b(text, digest_size=6).digest()) for text in texts]
    return np.where(noisy, hashes, np.nan)


def _digits(power: Array) -> Array:
    return np.asarray(np.frexp(power)[0], np.float32)


def check_distinct(log: Mapping[str, Quantity], run: Run) -> None:
    """Refuse a run if two of its spectra have the same hash in a `log`."""
    mirrored = ', mirrored. If a bin holds both sidebands, give it once with sideband = "both"'
    for column, how in (("content_mark", ""), ("mirror_mark", mirrored)):
        hashes = log[column].value
        order = np.argsort(hashes, kind="stable")
        if (twins := np.flatnonzero(np.diff(hashes[order]) == 0)).size:
            first, second = order[twins[0] : twins[0] + 2].tolist()
            message = (
                f"{run.label(second)} holds the same data as {run.label(first)}{how}. In all, "
                f"{len(twins)} spectra are given twice, and would count twice; remove the copies"
            )
            numbers = np.asarray(run.log.get("number_in_run", np.arange(len(run))), int)
            repeats = numbers[order[twins + 1]].tolist()
            raise InputError(message) if how else RepeatedSpectraError(message, repeats)
