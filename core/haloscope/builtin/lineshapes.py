"""Axion lineshapes."""

from pathlib import Path

import astropy.constants as const
import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity
from scipy.special import erf, gammainc, ndtr

from haloscope.basics.arrays import Array
from haloscope.basics.errors import SpecError
from haloscope.basics.fields import setting
from haloscope.basics.units import frequency_unit_in
from haloscope.data.formats.text.delimited import read_columns
from haloscope.framework.models import Lineshape

_C = const.c.to_value(u.km / u.s)
# At this offset, in units of its scale, a Maxwellian's CDF is 1 to machine precision.
_FAR_TAIL = 50

_KM_PER_S = u.km / u.s


def _speed_squared(offset: Quantity, rest_frequency: Quantity) -> Array:
    """Return v², in (km/s)², of an axion whose kinetic energy is h × `offset`."""
    return np.asarray(2 * _C**2 * offset.to_value(u.Hz) / rest_frequency.to_value(u.Hz))


def _boosted_maxwell_cdf(speed_squared: Array, dispersion: float, speed: float) -> Array:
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
        mean_square = self.rms_speed.to_value(_KM_PER_S) ** 2
        x = np.minimum(1.5 * _speed_squared(offset, rest_frequency) / mean_square, _FAR_TAIL)
        return np.asarray(np.maximum(erf(np.sqrt(x)) - 2 * np.sqrt(x / np.pi) * np.exp(-x), 0))


@attrs.frozen(kw_only=True)
class MaxwellLab(Lineshape):
    """A Maxwellian halo seen from a laboratory that moves through it (eq. 14 of the paper)."""

    name = "maxwell-lab"

    rms_speed: Quantity = setting("270 km/s", unit="km/s", above=0, at_most=3000)
    lab_speed: Quantity = setting("220 km/s", unit="km/s", at_least=1, at_most=3000)

    def cdf(self, offset: Quantity, rest_frequency: Quantity) -> Array:
        rms, lab = (speed.to_value(_KM_PER_S) for speed in (self.rms_speed, self.lab_speed))
        return _boosted_maxwell_cdf(_speed_squared(offset, rest_frequency), rms / np.sqrt(3), lab)


@attrs.frozen(kw_only=True)
class NBody(Lineshape):
    """The line of simulated galaxies (Lentz et al., arXiv:1703.06937).

    Its density is proportional to x^α exp(−x^β), with x = (ν − ν_a)/(ν_a × `scale`).
    """

    name = "n-body"

    alpha: float = setting(0.36, at_least=0)
    beta: float = setting(1.39, at_least=0.5)
    scale: float = setting(4.7e-7, above=0, at_most=1e-4)

    def cdf(self, offset: Quantity, rest_frequency: Quantity) -> Array:
        x = offset.to_value(u.Hz) / rest_frequency.to_value(u.Hz) / self.scale
        return np.asarray(gammainc((self.alpha + 1) / self.beta, x**self.beta))


@attrs.frozen(kw_only=True)
class ColdFlow(Lineshape):
    """One stream, with a `speed` past the laboratory and a small `dispersion` along each axis.

    The defaults are an example, not a measured stream. The Earth's orbit moves the line, and the
    limit is weakened where the logged times show that this matters.
    """

    name = "cold-flow"

    speed: Quantity = setting("300 km/s", unit="km/s", at_least=1, at_most=3000)
    dispersion: Quantity = setting("10 km/s", unit="km/s", above=0, at_most=3000)

    def cdf(self, offset: Quantity, rest_frequency: Quantity) -> Array:
        dispersion, speed = (v.to_value(u.km / u.s) for v in (self.dispersion, self.speed))
        return _boosted_maxwell_cdf(_speed_squared(offset, rest_frequency), dispersion, speed)


@attrs.frozen(kw_only=True)
class Tabulated(Lineshape):
    """A user's line: its density, with any normalisation, against the offset (ν − ν_a)/ν_a.

    Give `offsets` and `densities`, or a `file` with those two columns. The file's offsets may be
    frequencies instead, with their unit in its header, if `frequency` is the ν_a that they are for.
    The file is read at once, so that a result holds the line and not its path.
    """

    name = "table"

    file: Path | None = None
    frequency: Quantity | None = setting(None, unit="Hz", above=0)
    offsets: tuple[float, ...] = ()
    densities: tuple[float, ...] = ()

    def __attrs_post_init__(self) -> None:
        source = "offsets" if self.file is None else f"file: {self.file}"
        if self.file is not None:
            offsets, densities = self._read_curve(Path(self.file))
            for name, value in {"file": None, "offsets": offsets, "densities": densities}.items():
                object.__setattr__(self, name, value)
        x, y = np.array(self.offsets), np.array(self.densities)
        if not 2 <= len(x) == len(y) <= 100_000:
            raise SpecError(
                "file: give one, or equally many offsets and densities, from 2 to 100,000"
            )
        if not (x[0] >= 0 and (np.diff(x) > 0).all() and x[-1] <= 1e-3):
            raise SpecError(
                f"{source}: the offsets must be distinct fractions of the rest frequency, from 0 "
                "to 0.001; if they are frequencies, name their unit in the header"
            )
        if not (np.isfinite(y).all() and y.min() >= 0 and y.max() > 0):
            raise SpecError(
                f"{source}: the densities must be finite, none negative and some positive"
            )

    def _read_curve(self, path: Path) -> tuple[tuple[float, ...], tuple[float, ...]]:
        table = read_columns(path)
        if table.values.shape[1] != 2:
            raise SpecError(f"file: {path} must have two columns, offset and density")
        first = int("offset" in table.labels[1].lower())
        offsets, densities = table.values[np.argsort(table.values[:, first])].T[[first, 1 - first]]
        if (unit := frequency_unit_in(table.labels[first])) is not None:
            if self.frequency is None:
                raise SpecError(f"frequency: give the rest frequency for the offsets in {path}")
            offsets = (offsets * unit / self.frequency).to_value(u.one)
        return tuple(offsets.tolist()), tuple(densities.tolist())

    def cdf(self, offset: Quantity, rest_frequency: Quantity) -> Array:
        """Integrate the straight lines between the table's points."""
        x, y = np.array(self.offsets), np.array(self.densities)
        below = np.concatenate([[0], np.cumsum(np.diff(x) * (y[1:] + y[:-1]) / 2)])
        at = np.clip(offset.to_value(u.Hz) / rest_frequency.to_value(u.Hz), x[0], x[-1])
        i = np.searchsorted(x, at, side="right") - 1
        return np.asarray((below[i] + (at - x[i]) * (y[i] + np.interp(at, x, y)) / 2) / below[-1])
