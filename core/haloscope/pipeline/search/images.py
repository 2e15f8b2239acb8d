"""The images in a folded search: each spectrum shows a line at ν also at 2 LO − ν."""

from collections.abc import Sequence
from typing import NamedTuple

import astropy.units as u
import attrs
import numpy as np
from scipy.special import ndtr

from haloscope.basics.arrays import TINY, Array
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.candidates import Candidates
from haloscope.pipeline.search.grand import HEIGHTS, Grand

# The chance of an image is averaged over this many grand bins.
_SAMPLES = 100
# A candidate is another's image if that gives it at least this fraction of its excess.
_EXPLAINED = 0.5


class _Folds(NamedTuple):
    """Each folded spectrum's LO, cavity, half-width, and SNR² on resonance; and their band.

    The spectra of a joint search's other scans have no image, and only add their weight.
    """

    oscillator: Array
    cavity: Array
    half_width: Array
    peak: Array
    reach: Array
    folded: Array

    @classmethod
    def of(cls, scans: Sequence[Scan]) -> "_Folds | None":
        if not any(scan.sidebands.folded for scan in scans):
            return None
        rows = []
        for scan in scans:
            log, tuning, step = scan.log, scan.tuning.value, scan.combined.grid.bin_width.value
            folded = np.full(len(tuning), scan.sidebands.folded)
            start, half = log["band_start"].to_value(u.Hz), len(scan.sample.sensitivity) / 2 * step
            middle = (
                log["local_oscillator"].to_value(u.Hz) if scan.sidebands.folded else start + half
            )
            width = tuning / 2 / (log["loaded_q"].value if "loaded_q" in log else TINY)
            snr = log["signal_power"].value / log["noise_temperature"].value / scan.sigma
            columns = [middle, tuning, width, snr**2 / step, middle - start, folded]
            rows.append(np.array(columns)[:, scan.used])
        return cls(*np.hstack(rows))

    def amplitudes(self, frequency: Array | float) -> Array:
        """Return each spectrum's SNR at a frequency in Hz, or at one of its own."""
        inside = np.abs(frequency - self.oscillator) < self.reach
        detuning = (frequency - self.cavity) / self.half_width
        return np.asarray(inside * np.sqrt(self.peak) / (1 + detuning**2))


def _mirrored_line(grand: Grand, scans: Sequence[Scan]) -> tuple[Array, Array]:
    """Return sums ν + ν′ − 2 LO in Hz, and the correlation that one spectrum gives such bins."""
    own = grand.response(next(n for n, scan in enumerate(scans) if scan.sidebands.folded))
    window, overlap = own.window, np.convolve(own.weights, own.weights)
    overlap = np.pad(overlap / (own.weights @ own.weights), 1)
    return (2 * window.misalignment - 1 - np.arange(len(overlap)))[::-1] * window.step, overlap[
        ::-1
    ]


def _correlation(folds: _Folds, line: tuple[Array, Array], one: float, other: float) -> float:
    """Return the correlation of the grand spectrum's noise at two rest frequencies."""
    first, second = folds.amplitudes(one), folds.amplitudes(other)
    shared = folds.folded * np.interp(one + other - 2 * folds.oscillator, *line)
    return float(
        shared @ (first * second) / (np.sqrt((first @ first) * (second @ second)) + 1e-300)
    )


def with_shared_noise(grand: Grand, scans: Sequence[Scan]) -> Grand:
    """Return a grand spectrum whose trials count a peak of noise and its image only once."""
    if (folds := _Folds.of(scans)) is None:
        return grand
    line, twice = _mirrored_line(grand, scans), []
    covered = grand.frequency.value[grand.covered]
    for frequency in covered[np.linspace(0, len(covered) - 1, _SAMPLES).astype(int)]:
        # The image that matters is that about the LO with the most weight here.
        oscillator = folds.oscillator[(folds.folded * folds.amplitudes(frequency)).argmax()]
        image = 2 * oscillator - frequency + line[0][line[1].argmax()]
        rho = min(_correlation(folds, line, frequency, image), 1)
        twice.append(2 * ndtr(-HEIGHTS * np.sqrt((1 - rho) / (1 + rho))))
    return attrs.evolve(grand, crowding=grand.crowding * (1 - np.mean(twice, axis=0) / 2))


def with_images(found: Candidates, grand: Grand, scans: Sequence[Scan]) -> Candidates:
    """Return candidates with those marked that are the image of a higher one."""
    if (folds := _Folds.of(scans)) is None:
        return found
    line, frequency = _mirrored_line(grand, scans), found.frequency.to_value(u.Hz)
    image, order = np.zeros(len(found), bool), np.argsort(-found.excess)
    for rank, i in enumerate(order.tolist()):
        if not image[i]:
            for j in order[rank + 1 :][
                np.abs(frequency[order[rank + 1 :]] - frequency[i]) < 2 * folds.reach.max()
            ]:
                given = _correlation(folds, line, frequency[i], frequency[j]) * found.excess[i]
                image[j] |= given > _EXPLAINED * found.excess[j]
    return attrs.evolve(found, image=image)
