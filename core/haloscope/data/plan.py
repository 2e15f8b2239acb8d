"""A plan of rescan measurements."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array


@attrs.frozen(kw_only=True, eq=False)
class Plan:
    """The measurements that would settle a search's open candidates, by rising frequency.

    Attributes
    ----------
    cavity_frequency
        Where to tune the cavity. Set the LO as usual for this frequency, wherever the cavity lands.
    spectra, time_per_spectrum, lo_step
        How many spectra to take there and for how long, and the LO's step between them. The steps
        are centred on the usual LO.
    candidates
        The frequencies that each measurement tests, in GHz, as text.
    target_snr
        R*_T.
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

    def __len__(self) -> int:
        return len(self.spectra)

    @property
    def total_time(self) -> Quantity:
        """The integration time of the whole plan."""
        return np.sum(self.spectra * self.time_per_spectrum).to(u.h)
