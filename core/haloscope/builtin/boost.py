"""Detectors that are not cavities: a dish, or a stack of dielectric discs."""

from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.errors import SpecError
from haloscope.basics.fields import setting
from haloscope.basics.units import from_decibels
from haloscope.data.formats.curves import read_against_frequency
from haloscope.data.formats.instruments.headers import DECIBELS, power_scale
from haloscope.data.run import Spectra
from haloscope.framework.spec import PowerModel, Spec
from haloscope.physics import boost_power


@attrs.frozen(kw_only=True)
class BoostPower(PowerModel):
    """The power from a mirror of some `area`, times the power boost β².

    Attributes
    ----------
    boost
        One value for every frequency; 1 for a plain dish.
    file, frequencies, boosts
        Or a curve: a file with the columns ``frequency`` and ``boost``, or lists in Hz. The file is
        read at once, so that a result holds the curve. Frequencies outside it are not searched.
    plane
        Whether the receiver takes both polarisations across the axis. If not, the site's axis is
        the direction of the one polarisation that it receives.
    """

    name = "boost"
    resonant = False

    area: Quantity = setting(unit="m2", above=0)
    boost: float | None = setting(None, above=0)
    file: Path | None = None
    frequencies: tuple[float, ...] = ()
    boosts: tuple[float, ...] = ()
    plane: bool = True

    def __attrs_post_init__(self) -> None:
        source = "boosts" if self.file is None else f"file: {self.file}"
        if self.file is not None:
            frequencies, boosts = _read_boost_curve(Path(self.file))
            for name, value in {"file": None, "frequencies": frequencies, "boosts": boosts}.items():
                object.__setattr__(self, name, value)
        if not (self.boosts or self.frequencies):
            return
        if self.boost is not None:
            raise SpecError("boost: give either this or a curve")
        rising = (np.diff(self.frequencies) > 0).all()
        if not (rising and 2 <= len(self.boosts) == len(self.frequencies)):
            raise SpecError(f"{source}: give a boost at each of two or more distinct frequencies")
        if not (np.isfinite(self.boosts).all() and min(self.boosts) >= 0):
            raise SpecError(f"{source}: the boosts must be finite, and none negative")

    @property
    def senses_plane(self) -> bool:
        return self.plane

    def power(self, spectra: Spectra, spec: Spec) -> Quantity:
        mirror = boost_power(spectra, spec, self.area)
        if not self.boosts:
            return mirror * (self.boost or 1)
        return mirror * np.interp(
            spectra.frequency.to_value(u.Hz), self.frequencies, self.boosts, 0, 0
        )


def _read_boost_curve(path: Path) -> tuple[tuple[float, ...], tuple[float, ...]]:
    frequency, boost, label = read_against_frequency(path, "boost")
    boost = from_decibels(boost) if power_scale(label) == DECIBELS else boost
    return tuple(frequency.tolist()), tuple(boost.tolist())
