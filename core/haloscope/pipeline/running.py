"""What a result records of the update that made it, and the injections declared on it."""

from collections.abc import Mapping, Sequence
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.intervals import intervals
from haloscope.framework.models import Mask


@attrs.frozen(kw_only=True, eq=False)
class Running:
    """The state of a search that grows.

    Attributes
    ----------
    spec, sources
        The spec as it was given, and every file or folder that was named as data.
    store, search
        The folder that holds its spectra, and the search's fingerprint.
    inputs
        A hash of all that was analysed, by which a round with nothing new is recognised.
    spectra
        For each file that was analysed, its SHA-256, a hash of its first spectrum, and their count.
    added, newest
        How many spectra the last update added, and their numbers in the run.
    messages, waiting
        What the last update has to say, and the part of that which is on files that wait.
    finished, finished_files
        The fingerprints of any scans whose spectra are gone, and the SHA-256 of their files.
    files, rounds, recent, final, provisional, masks, pictured
        The state of release 0.2, which kept sums and its newest spectra in place of a store. It is
        kept as it was read.
    """

    spec: dict[str, Any]
    sources: tuple[str, ...] = ()
    store: str = ""
    search: str = ""
    inputs: str = ""
    spectra: Sequence[Sequence[Any]] = ()
    added: int = 0
    newest: Sequence[int] | None = None
    messages: tuple[str, ...] = ()
    waiting: tuple[str, ...] = ()
    finished: Sequence[str] = ()
    finished_files: tuple[str, ...] = ()
    files: Mapping[str, Sequence[Any]] = attrs.field(factory=dict)
    rounds: Sequence[Sequence[str]] = ()
    recent: Any = None
    final: int = 0
    provisional: Any = None
    masks: Sequence[Sequence[float]] = ()
    pictured: int = 0

    @property
    def digests(self) -> list[str]:
        """The SHA-256 of each file whose spectra were analysed."""
        of_release_2 = [self.files[name][2] for names in self.rounds for name in names]
        return [*of_release_2, *(digest for digest, _, _ in self.spectra)]


@attrs.frozen(kw_only=True, eq=False)
class HardwareInjection:
    """A synthetic axion that was disclosed after the analysis, and whose bins were then removed.

    Attributes
    ----------
    frequency
        Its rest frequency.
    start, stop
        When it was on, in Unix seconds; None for an open end.
    excess
        The excess, in σ, at which the search had found it.
    spectra
        How many spectra it was in.
    low, high
        The range that was removed: its line, and the side lobes that the filter gave it.
    """

    frequency: Quantity
    start: float | None
    stop: float | None
    excess: float
    spectra: int
    low: Quantity
    high: Quantity

    def was_on(self, log: Mapping[str, Quantity]) -> Array:
        """Return true for each spectrum that it may have been in. One without a time counts."""
        unknown = np.full(len(log["first_frequency"]), np.nan) * u.s
        lengths = np.nan_to_num(log.get("integration_time", unknown).to_value(u.s))
        begins = log.get("time", unknown).to_value(u.s)
        start = -np.inf if self.start is None else self.start
        stop = np.inf if self.stop is None else self.stop
        return np.asarray(~((begins + lengths <= start) | (begins > stop)))

    def masks(self, log: Mapping[str, Quantity]) -> list[Mask]:
        """Return the masks that keep it out of the spectra that were taken while it was on."""
        return [
            Mask(start=self.low, stop=self.high, first=on, last=off - 1)
            for on, off in intervals(self.was_on(log))
        ]
