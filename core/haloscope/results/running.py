"""What a result keeps so that `update` can add spectra to it, and the injections declared on it."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.intervals import intervals
from haloscope.framework.models import Mask
from haloscope.pipeline.spectra.addition import Sums


@attrs.frozen(kw_only=True, eq=False)
class Recent:
    """The newest spectra of a run, calibrated: the context in which the next ones are judged.

    Attributes
    ----------
    first
        The number in the run of the first of them.
    power, step, log, labels
        As in a `Run`.
    reasons
        Why their calibration cut each, if it did.
    """

    first: int
    power: Array
    step: Quantity
    log: Mapping[str, Quantity]
    labels: tuple[str, ...]
    reasons: tuple[str, ...]


@attrs.frozen(kw_only=True, eq=False)
class Running:
    """The state of a search that grows.

    Attributes
    ----------
    spec, sources
        The spec as it was given, and every file or folder that was named as data.
    files
        By path, the size, the time of change and the SHA-256 of each file that was read.
    rounds
        For each update, the files that gave its spectra.
    recent
        The newest spectra.
    final, provisional
        The number of spectra whose place in the sums is final. The later ones are analysed again at
        each update, so their sums are kept, to be taken out first.
    masks
        The masks that calibrations found: start and stop in Hz, and first and last spectrum.
    added, pictured
        How many spectra the last update added, and the first of those in the scan's waterfall.
    messages
        What the last update has to say: which files wait, and why it started afresh.
    """

    spec: dict[str, Any]
    sources: tuple[str, ...]
    files: dict[str, list[Any]]
    rounds: list[list[str]]
    recent: Recent
    final: int
    provisional: Sums | None
    masks: list[list[float]]
    added: int
    pictured: int
    messages: tuple[str, ...] = ()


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
        lengths = np.nan_to_num(log["integration_time"].to_value("s"))
        begins = log["time"].to_value("s") if "time" in log else lengths * np.nan
        start = -np.inf if self.start is None else self.start
        stop = np.inf if self.stop is None else self.stop
        return np.asarray(~((begins + lengths <= start) | (begins > stop)))

    def masks(self, log: Mapping[str, Quantity], first: int = 0) -> list[Mask]:
        """Return the masks that keep it out of later spectra, whose numbers begin at `first`."""
        return [
            Mask(start=self.low, stop=self.high, first=first + on, last=first + off - 1)
            for on, off in intervals(self.was_on(log))
        ]
