"""The JPA's gain about its pump, and the noise that it implies across the band."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

import haloscope as hs


@attrs.frozen(kw_only=True, eq=False)
class GainProfiles:
    """Lorentzian fits, one for each spectrum: the `peak` power gain and the full `bandwidth`.

    `inverse` is 1/G at each node. The amplifiers after the JPA add their noise in proportion to
    it, so that N_A grows away from the pump.
    """

    peak: hs.Array
    bandwidth: Quantity
    inverse: hs.Array

    @property
    def failed(self) -> hs.Array:
        """True where the profile is not a peak."""
        return np.asarray(~((self.peak > 0) & np.isfinite(self.bandwidth)))


def fit_gain(run: hs.Run) -> GainProfiles:
    """Fit G = G₀/(1 + (2δ/Δ)²), δ being the distance from the pump; 1/G is linear in δ²."""
    gain = run.raw["jpa_gain"].value.astype(float)
    if gain.ndim != 2 or len(gain) != len(run):
        raise hs.InputError(
            f"{run.origin.name}: raw/jpa_gain has shape {gain.shape}, not ({len(run)}, nodes)"
        )
    log = run.log
    first = log["profile_start"] - (log["local_oscillator"] - log["pump_frequency"])
    nodes = first[:, None] + log["profile_step"][:, None] * np.arange(gain.shape[1])
    x = nodes.to_value(u.MHz) ** 2
    with np.errstate(all="ignore"):
        weight = gain**2 / (gain**2).sum(axis=1, keepdims=True)
        middle = (weight * x).sum(axis=1, keepdims=True)
        slope = (weight * (x - middle) / gain).sum(axis=1) / (weight * (x - middle) ** 2).sum(
            axis=1
        )
        offset = (weight / gain).sum(axis=1) - slope * middle[:, 0]
        return GainProfiles(
            peak=1 / offset,
            bandwidth=2 * np.sqrt(offset / slope) * u.MHz,
            inverse=offset[:, None] + slope[:, None] * x,
        )
