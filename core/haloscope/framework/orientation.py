"""The power received from a dark photon of fixed polarisation, as the Earth turns.

An exposure is a matrix T, and a polarisation along the unit vector X gives the fraction XᵀTX of the
power that an aligned one would (Caputo et al., arXiv:2105.04565).
"""

from collections.abc import Mapping

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.framework.spec_tables import Site

SIDEREAL_DAY = 86164.1


def has_clock(site: Site, log: Mapping[str, Quantity]) -> bool:
    """Say whether a detector's direction can be followed in time."""
    return site.latitude is not None and "time" in log and bool(np.isfinite(log["time"]).any())


def exposures(site: Site, log: Mapping[str, Quantity], *, plane: bool) -> Array:
    """Return each spectrum's T, from its start through its integration time; NaN without a time.

    Without a site or a clock, every spectrum is taken at the same instant.
    """
    seconds = log["integration_time"].to_value(u.s)
    if site.latitude is None or not has_clock(site, log):
        along = np.broadcast_to(np.diag([0.0, 0, 1]), (len(seconds), 3, 3))
        return np.eye(3) - along if plane else along
    sine, cosine = np.sin(site.latitude.to_value(u.rad)), np.cos(site.latitude.to_value(u.rad))
    # The axis is this matrix times (cos h, sin h, 1), h being the hour angle.
    axis = {
        "zenith": np.diag([cosine, cosine, sine]),
        "north": np.diag([-sine, -sine, cosine]),
        "west": np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]]),
    }[site.axis]
    days = seconds / SIDEREAL_DAY
    turns = log["time"].to_value(u.s) / SIDEREAL_DAY + days / 2
    hour = 2 * np.pi * turns + site.longitude.to_value(u.rad)
    once, twice = (np.exp(1j * k * hour) * np.sinc(k * days) for k in (1, 2))
    moments = [
        [(1 + twice.real) / 2, twice.imag / 2, once.real],
        [twice.imag / 2, (1 - twice.real) / 2, once.imag],
        [once.real, once.imag, np.ones(len(hour))],
    ]
    along = axis @ np.array(moments).transpose(2, 0, 1) @ axis.T
    return np.asarray(np.eye(3) - along if plane else along)
