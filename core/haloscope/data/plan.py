"""A plan of rescan measurements."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.display import Summarised, counted, duration, span, titled


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Plan(Summarised):
    """The measurements that would settle a search's open candidates, or fill its holes.

    Attributes
    ----------
    cavity_frequency
        Where to tune the cavity. Set the LO as usual for this frequency, wherever the cavity lands.
    spectra, time_per_spectrum, lo_step
        How many spectra to take there and for how long, and the LO's step between them. The steps
        are centred on the usual LO.
    candidates
        The frequencies that each measurement tests, in GHz, as text.
    scans
        For a joint search, the scan whose detector each measurement is for; otherwise empty.
    target_snr
        The SNR that each rescan is to reach, R*_T.
    search, experiment, labels
        The search that the plan belongs to, and its labels.
    """

    cavity_frequency: Quantity
    spectra: Array
    time_per_spectrum: Quantity
    lo_step: Quantity
    candidates: tuple[str, ...]
    target_snr: float
    search: str
    experiment: str
    labels: tuple[str, ...] = ()
    scans: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.spectra)

    @property
    def total_time(self) -> Quantity:
        """The integration time of the whole plan."""
        return np.sum(self.spectra * self.time_per_spectrum).to(u.h)

    def to_table(self) -> Any:
        """Return the plan as an astropy QTable, with a row for each measurement."""
        from astropy.table import QTable

        names = ("cavity_frequency", "spectra", "time_per_spectrum", "lo_step", "candidates")
        meta = {"labels": list(self.labels), "target_snr": self.target_snr}
        columns = {name: getattr(self, name) for name in names}
        return QTable(columns | ({"scan": self.scans} if self.scans else {}), meta=meta)

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        return titled(f"Plan: {counted(len(self), 'measurement')}", self.labels), {
            "tunings": span(self.cavity_frequency, u.GHz) if len(self) else "",
            "live time": duration(self.total_time),
            "target SNR": f"{self.target_snr:.2f}",
        }
