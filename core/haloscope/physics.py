"""Axion and detector physics that every experiment shares.

Equations are those of Brubaker et al., arXiv:1706.08388, called "the paper" throughout.
"""

from collections.abc import Mapping
from typing import Any, Protocol

import astropy.constants as const
import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array

# |g_γ| of the two benchmark models.
BENCHMARKS: Mapping[str, float] = {"KSVZ": 0.97, "DFSZ": 0.36}

# The constants of eq. 6 in SI units, worked out once because arithmetic on units is slow.
_DENSITY, _VOLUME = u.J / u.m**3, u.m**3
_AMPLITUDE = BENCHMARKS["KSVZ"] * const.alpha.value / np.pi
_CONVERSION = _AMPLITUDE**2 * (const.hbar.value * const.c.value) ** 3 * 2 * np.pi / const.mu0.value

# A bin this many half-widths wide has a mean response within 0.1% of that at its centre.
_STEEP = 0.1


class _Spectra(Protocol):
    """What these equations read of a `haloscope.Spectra`."""

    @property
    def power(self) -> Array: ...
    @property
    def start(self) -> Quantity: ...
    @property
    def bin_width(self) -> Quantity: ...
    @property
    def log(self) -> Mapping[str, Quantity]: ...


class _Spec(Protocol):
    """The tables of a `haloscope.Spec` that these equations read."""

    @property
    def detector(self) -> Any: ...
    @property
    def halo(self) -> Any: ...
    @property
    def theory(self) -> Any: ...


def axion_mass(frequency: Quantity) -> Quantity:
    """Return the rest energy hν of an axion.

    Parameters
    ----------
    frequency
        The rest frequency, in a unit such as GHz.

    Returns
    -------
    Quantity
        In eV.

    Examples
    --------
    >>> import astropy.units as u
    >>> import haloscope as hs
    >>> print(f"{hs.physics.axion_mass(5.75 * u.GHz).to(u.ueV):.2f}")
    23.78 ueV
    """
    return (const.h * frequency).to(u.eV)


def ksvz_coupling(frequency: Quantity, qcd_scale: Quantity) -> Quantity:
    """Return g_aγγ = g_γ α m / (π Λ²) for a KSVZ axion.

    Parameters
    ----------
    frequency
        The rest frequency, in a unit such as GHz.
    qcd_scale
        Λ, in a unit such as MeV.

    Returns
    -------
    Quantity
        In 1/GeV.

    Examples
    --------
    >>> import astropy.units as u
    >>> import haloscope as hs
    >>> print(f"{hs.physics.ksvz_coupling(5.75 * u.GHz, 77.6 * u.MeV):.2e}")
    8.90e-15 1 / GeV
    """
    coupling = BENCHMARKS["KSVZ"] * const.alpha * axion_mass(frequency) / (np.pi * qcd_scale**2)
    return coupling.to(u.GeV**-1)


def conversion_energy(spec: _Spec) -> Quantity:
    """Return U₀ = g_γ² (α/π)² (ħc)³ ρ/Λ⁴ · 2π/μ₀ · η_L B₀² V, for a KSVZ axion (eq. 6).

    Parameters
    ----------
    spec
        The models and settings.

    Returns
    -------
    Quantity
        In J.
    """
    detector = spec.detector
    halo = spec.halo.density.to_value(_DENSITY) / spec.theory.qcd_scale.to_value(u.J) ** 4
    magnet = detector.magnetic_field.to_value(u.T) ** 2 * detector.volume.to_value(_VOLUME)
    return _CONVERSION * halo * magnet * detector.efficiency << u.J


def lorentzian(spectra: _Spectra, peak: Array | float = 1.0) -> Array:
    """Return the cavity's response 1/(1 + (2 Q_L δν/ν_c)²) in each bin, times each `peak`.

    Where the cavity is only a few bins wide, it is the mean over the bin.

    Parameters
    ----------
    spectra
        A batch of spectra.
    peak
        The value on resonance: one for all spectra, or one each.
    """
    cavity, bins = spectra.log["cavity_frequency"].to_value(u.Hz), spectra.power.shape[1]
    per_hertz = 2 * spectra.log["loaded_q"].to_value(u.one) / cavity
    first, step = spectra.start.to_value(u.Hz) - cavity, spectra.bin_width.to_value(u.Hz)
    if np.max(step * per_hertz) > _STEEP:
        edges = (first[:, None] + (np.arange(bins + 1) - 0.5) * step) * per_hertz[:, None]
        width = np.diff(edges)
        mean = np.arctan2(width, 1 + edges[:, 1:] * edges[:, :-1]) / width
        return np.asarray(np.asarray(peak)[..., None] * mean, np.float32)
    # A matrix product gives the detuning in half-widths in a single pass over the bins.
    lines = np.array([first * per_hertz, step * per_hertz], np.float32).T
    shape: Array = lines @ np.array([np.ones(bins), np.arange(bins)], np.float32)
    shape *= shape
    shape += 1
    return np.asarray(np.divide(np.asarray(peak, np.float32)[..., None], shape, out=shape))


def cavity_power(spectra: _Spectra, spec: _Spec) -> Quantity:
    """Return U₀ ν_c β/(1+β) C Q_L times the cavity's Lorentzian (eq. 5).

    It reads the columns ``cavity_frequency``, ``loaded_q``, ``coupling`` and ``form_factor``. A
    column ``magnetic_field`` takes the place of the spec's.

    Parameters
    ----------
    spectra
        A batch of spectra.
    spec
        The models and settings.

    Returns
    -------
    Quantity
        In W, of shape (spectra, bins).
    """
    log = spectra.log
    q, beta, form = (log[name].to_value(u.one) for name in ("loaded_q", "coupling", "form_factor"))
    peak = conversion_energy(spec).value * log["cavity_frequency"].to_value(u.Hz)
    peak = peak * q * form * beta / (1 + beta)
    if "magnetic_field" in log:
        peak = peak * (log["magnetic_field"] / spec.detector.magnetic_field).to_value(u.one) ** 2
    return lorentzian(spectra, peak) << u.W


def mixing_per_coupling(frequency: Quantity, field: Quantity) -> Quantity:
    """Return χ/g_aγγ = B/m for an axion and an aligned dark photon that give the same power.

    See Caputo et al., arXiv:2105.04565.

    Parameters
    ----------
    frequency
        The rest frequency, in a unit such as GHz.
    field
        The magnetic field, in a unit such as T.

    Returns
    -------
    Quantity
        In GeV.
    """
    natural = field * np.sqrt((const.hbar * const.c) ** 3 / const.mu0)
    return (natural / axion_mass(frequency)).to(u.GeV)


def boost_power(spectra: _Spectra, spec: _Spec, area: Quantity) -> Quantity:
    """Return ε A ρ c (g B/m)², a KSVZ axion's power from a mirror of this area.

    A column ``magnetic_field`` takes the place of the spec's. g/m is the same at every frequency.

    Parameters
    ----------
    spectra
        A batch of spectra.
    spec
        The models and settings.
    area
        In a unit such as m².

    Returns
    -------
    Quantity
        In W, of shape (spectra, 1).
    """
    stated = spec.detector.magnetic_field * np.ones(len(spectra.power))
    field = spectra.log.get("magnetic_field", stated)
    mixing = mixing_per_coupling(1 * u.GHz, field) * ksvz_coupling(1 * u.GHz, spec.theory.qcd_scale)
    power = spec.detector.efficiency * area * spec.halo.density * const.c * mixing**2
    return power.to(u.W)[:, None]


def thermal_quanta(frequency: Quantity, temperature: Quantity) -> Array:
    """Return N = ½ coth(hν/2kT), the noise of a matched load with its vacuum part.

    Parameters
    ----------
    frequency
        In a unit such as GHz.
    temperature
        The load's, in K.

    Examples
    --------
    >>> import astropy.units as u
    >>> import haloscope as hs
    >>> print(f"{hs.physics.thermal_quanta(5.75 * u.GHz, 127 * u.mK):.2f}")
    0.63
    """
    ratio = (const.h * frequency / (2 * const.k_B * temperature)).to_value(u.one)
    return np.asarray(0.5 / np.tanh(ratio))


def quantum_temperature(frequency: Quantity) -> Quantity:
    """Return hν/k, the noise temperature of one quantum.

    Parameters
    ----------
    frequency
        In a unit such as GHz.

    Returns
    -------
    Quantity
        In K.
    """
    return frequency.to_value(u.Hz) * (const.h.value / const.k_B.value) << u.K


def noise_temperature(frequency: Quantity, temperature: Quantity) -> Quantity:
    """Return (hν/2k) coth(hν/2kT), the noise of a body at a physical temperature.

    Parameters
    ----------
    frequency
        In a unit such as GHz.
    temperature
        The body's, in K.

    Examples
    --------
    >>> import astropy.units as u
    >>> import haloscope as hs
    >>> print(f"{hs.physics.noise_temperature(5 * u.GHz, 100 * u.mK):.5f}")
    0.14393 K
    """
    return thermal_quanta(frequency, temperature) * quantum_temperature(frequency)


def y_factor_fit(load: Array, power: Array) -> tuple[Array, Array]:
    """Fit P = G (load + added) along the last axis, and return G and the added noise.

    Each power is taken to have the same fractional error. With two loads, the added noise is
    (hot − Y cold)/(Y − 1), where Y is the ratio of the powers.

    Parameters
    ----------
    load
        The noise of two or more loads, in K or in quanta. The added noise has the same unit.
    power
        The output with each, in any linear unit.

    Examples
    --------
    >>> import numpy as np
    >>> import haloscope as hs
    >>> _, added = hs.physics.y_factor_fit(np.array([0.14393, 1.00479]), np.array([1, 2.9392]))
    >>> print(f"{added:.3f} K")
    0.300 K
    """
    weight = (power / power.max(axis=-1, keepdims=True)) ** -2.0
    weight = weight / weight.sum(axis=-1, keepdims=True)
    mean_load, mean_power = ((weight * values).sum(axis=-1) for values in (load, power))
    centred = load - mean_load[..., None]
    gain = (weight * centred * power).sum(axis=-1) / (weight * centred**2).sum(axis=-1)
    return gain, mean_power / gain - mean_load


def cavity_transmission(spectra: _Spectra) -> Array:
    """Return 4βL/(1 + β)² in each bin: the fraction of the noise that is the cavity's.

    Parameters
    ----------
    spectra
        A batch of spectra, with the columns ``cavity_frequency``, ``loaded_q`` and ``coupling``.
    """
    beta = spectra.log["coupling"].to_value(u.one)
    return lorentzian(spectra, 4 * beta / (1 + beta) ** 2)
