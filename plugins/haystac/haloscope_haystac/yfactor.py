"""Y-factor measurements (section VI A of the paper)."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

import haloscope as hs

_PROFILES = ("hot_power", "cold_power", "hot_gain", "cold_gain")
_VALUES = ("spectrum", "off_resonance", "hot_temperature", "cold_temperature")


@attrs.frozen(kw_only=True, eq=False)
class YFactors:
    """The usable measurements of a run.

    Attributes
    ----------
    spectrum, off_resonance
        The spectrum that each was taken with, and whether the cavity was tuned out of the band.
    thermal
        N_T, the cold load's noise in quanta.
    noise, leverage
        At each node, (A N_H − Y N_C)/(Y − A) and Y/(Y − A). The first is N_A + leverage × N_cav.
    """

    spectrum: hs.Array
    off_resonance: hs.Array
    thermal: hs.Array
    noise: hs.Array
    leverage: hs.Array


def read_y_factors(run: hs.Run, warmest: Quantity) -> tuple[YFactors, list[str]]:
    """Return the measurements that are physical, and a warning for each kind that is not."""
    raw = {name: run.raw[f"y_factor_{name}"] for name in _PROFILES + _VALUES}
    shape = (len(raw["spectrum"]), run.raw["jpa_gain"].shape[1])
    for name, values in raw.items():
        wanted = shape if name in _PROFILES else shape[:1]
        if values.shape != wanted or (
            name.endswith("temperature") != values.unit.is_equivalent(u.K)
        ):
            raise hs.InputError(
                f"{run.origin.name}: raw/y_factor_{name} must have shape {wanted}, and a unit of "
                "temperature only if it is one"
            )
    if not np.isin(raw["spectrum"].value, np.arange(len(run))).all():
        raise hs.InputError(f"{run.origin.name}: raw/y_factor_spectrum names a missing spectrum")
    spectrum = raw["spectrum"].value.astype(int)
    frequency = run.lowest_frequency[spectrum] + run.bins / 2 * run.bin_width
    hot, cold = raw["hot_temperature"], raw["cold_temperature"]
    with np.errstate(all="ignore"):
        y = (raw["hot_power"] / raw["cold_power"]).to_value(u.one).astype(float)
        a = (raw["hot_gain"] / raw["cold_gain"]).to_value(u.one).astype(float)
        hot_quanta, cold_quanta = (hs.physics.thermal_quanta(frequency, t) for t in (hot, cold))
        loads = np.stack([cold_quanta, hot_quanta], axis=-1)[:, None]
        noise = hs.physics.y_factor_fit(loads, np.stack([np.ones_like(y), y / a], axis=-1))[1]
        leverage = y / (y - a)
    faults = {
        "an unphysical temperature": ~((cold > 0) & (hot > cold) & (hot <= warmest)),
        "Y ≤ A": ~((y > a) & (a > 0) & np.isfinite(y)).all(axis=1),
        "a negative noise": ~(noise > 0).all(axis=1),
    }
    good, warnings = np.ones(len(spectrum), bool), []
    for fault, found in faults.items():
        if (rows := spectrum[found & good]).size:
            listed = ", ".join(map(str, rows[:8])) + (", …" if len(rows) > 8 else "")
            warnings.append(
                f"{len(rows)} Y-factor calibrations have {fault} and are left out: those taken "
                f"with spectra {listed}."
            )
        good &= ~found
    measurements = YFactors(
        spectrum=spectrum[good],
        off_resonance=raw["off_resonance"].value[good] != 0,
        thermal=cold_quanta[good],
        noise=noise[good],
        leverage=leverage[good],
    )
    return measurements, warnings
