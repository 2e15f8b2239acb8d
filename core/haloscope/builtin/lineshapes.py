"""Axion lineshapes."""

import astropy.constants as const
import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity
from scipy.special import gammainc, ndtr

from haloscope.arrays import Array
from haloscope.models import Lineshape
from haloscope.settings import setting

_C = const.c.to_value(u.km / u.s)


def _speed_squared(offset: Quantity, rest_frequency: Quantity) -> Array:
    """Return v², in (km/s)², of an axion whose kinetic energy is h × `offset`."""
    return np.asarray(2 * _C**2 * offset.to_value(u.Hz) / rest_frequency.to_value(u.Hz))


def _moving_maxwellian(speed_squared: Array, dispersion: float, speed: float) -> Array:
    """Return the CDF of speeds in a Gaussian flow: non-central χ² with 3 degrees of freedom."""
    x, m = np.sqrt(speed_squared) / dispersion, speed / dispersion
    bell = np.exp(-((x - m) ** 2) / 2) * np.expm1(-2 * x * m) / (m * np.sqrt(2 * np.pi))
    return np.asarray(np.clip(ndtr(x - m) - ndtr(-x - m) + bell, 0, 1))


@attrs.frozen(kw_only=True)
class MaxwellRest(Lineshape):
    """A Maxwellian halo in the galaxy's rest frame (eq. 13 of the paper).

    The line is a gamma distribution of shape 3/2 and scale ν_a⟨v²⟩/3c².
    """

    name = "maxwell-rest"

    rms_speed: Quantity = setting("270 km/s", unit="km/s", above=0, at_most=3000)

    def cdf(self, offset: Quantity, rest_frequency: Quantity) -> Array:
        mean_square = self.rms_speed.to_value(u.km / u.s) ** 2
        return np.asarray(gammainc(1.5, 1.5 * _speed_squared(offset, rest_frequency) / mean_square))


@attrs.frozen(kw_only=True)
class MaxwellLab(Lineshape):
    """A Maxwellian halo seen from a laboratory that moves through it (eq. 14 of the paper)."""

    name = "maxwell-lab"

    rms_speed: Quantity = setting("270 km/s", unit="km/s", above=0, at_most=3000)
    lab_speed: Quantity = setting("220 km/s", unit="km/s", at_least=1, at_most=3000)

    def cdf(self, offset: Quantity, rest_frequency: Quantity) -> Array:
        rms, lab = (speed.to_value(u.km / u.s) for speed in (self.rms_speed, self.lab_speed))
        return _moving_maxwellian(_speed_squared(offset, rest_frequency), rms / np.sqrt(3), lab)
