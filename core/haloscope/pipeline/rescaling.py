"""Rescaling by signal power and noise (section VI A of the paper)."""

from typing import Any

import astropy.constants as const
import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import PluginError
from haloscope.data.run import Run, Spectra
from haloscope.spec import Spec


def signal_and_noise(spectra: Spectra, spec: Spec) -> tuple[Array, Array]:
    """Return the KSVZ power in W and the noise temperature in K of each bin, both checked."""
    power = spec.power.power(spectra, spec)
    temperature = spec.noise.temperature(spectra)
    return (
        _checked(power, u.W, spectra, f"power model {spec.power.name!r}", zero=True),
        _checked(temperature, u.K, spectra, f"noise model {spec.noise.name!r}", zero=False),
    )


def sensitivity(spectra: Spectra, spec: Spec) -> Array:
    """Return R^s = P/(kT Δν σ^p): each bin's SNR for a KSVZ axion confined to it (eq. 4).

    A processed bin δ^p/σ^p, divided by this, is the rescaled bin δ^s of eq. 3.
    """
    power, temperature = signal_and_noise(spectra, spec)
    per_kelvin = const.k_B.value * spectra.bin_width.to_value(u.Hz) * spectra.sigma
    dtype = np.result_type(power, temperature, np.float32)
    ratio: Array = power * (1 / per_kelvin).astype(dtype)[:, None]
    ratio /= temperature
    return ratio


def on_resonance(run: Run, rows: Array, spec: Spec) -> tuple[Quantity, Quantity]:
    """Return the KSVZ power and noise temperature of some spectra, at the cavity frequency."""
    middle = run.lowest_frequency + run.bins // 2 * run.bin_width
    centre = run.outline(rows, run.log.get("cavity_frequency", middle)[rows], 1)
    power, temperature = signal_and_noise(centre, spec)
    return power[:, 0].astype(float) << u.W, temperature[:, 0].astype(float) << u.K


def _checked(value: Any, unit: u.UnitBase, spectra: Spectra, model: str, *, zero: bool) -> Array:
    if not isinstance(value, Quantity) or not value.unit.is_equivalent(unit):
        given = str(getattr(value, "unit", "")) or "a bare number"
        raise PluginError(f"{model} must return a quantity in a unit such as {unit}, not {given}")
    values, shape = value.to_value(unit), spectra.power.shape
    least = np.min(values)
    if not ((least >= 0 if zero else least > 0) and np.isfinite(np.max(values))):
        raise PluginError(f"{model} returned values that are not finite and positive")
    # One value a spectrum, without its second axis, could be mistaken for one a bin.
    if np.ndim(values) in (0, 2) and all(
        size in (1, full) for size, full in zip(np.shape(values), shape, strict=False)
    ):
        return np.broadcast_to(values, shape)
    raise PluginError(
        f"{model} returned shape {np.shape(values)}, which does not fit (spectra, bins) = "
        f"{shape}; spectra.column(name) gives a column of the log in the right shape"
    )
