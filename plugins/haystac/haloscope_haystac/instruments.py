"""The simulated auxiliary measurements: sweeps, gain profiles and Y-factor pairs.

The paper names these measurements. Their spans, points and noise are assumed.
"""

import astropy.units as u
import numpy as np
from astropy.units import Quantity

import haloscope as hs
from haloscope_haystac import truth as true
from haloscope_haystac.receiver import if_gain

SWEEP = np.linspace(-1.5e6, 1.5e6, 121)  # about the nominal tuning, in Hz
_SWEEP_NOISE = 0.004  # of each quadrature, where a full reflection is 1
_CABLE_DELAY = 40e-9
_PROFILE_NOISE = 0.003  # fractional, at each node
_THERMOMETER_NOISE = 0.001  # kelvin
_OFF_RESONANCE = 20  # measurements in a run


def sweep_frequencies(truth: true.Truth) -> hs.Array:
    """Return the RF points of each spectrum's sweeps."""
    return np.asarray(truth.local_oscillator[:, None] - true.CAVITY_IF + SWEEP)


def sweeps(truth: true.Truth, random: np.random.Generator) -> dict[str, hs.Array]:
    """Return transmission before and after each spectrum, and reflection."""
    frequency = sweep_frequencies(truth)
    # The intruder is a notch 60 kHz wide (IV A) that wanders as the dielectric shaft moves.
    centre = true.INTRUDER + 100e3 * np.sin(0.3 * np.arange(len(truth)))
    centre = np.clip(centre, frequency[:, 6], frequency[:, -7])[:, None]
    notch = 1 - 0.25 * truth.intruder[:, None] / (1 + 2j * (frequency - centre) / 60e3)
    path = notch * np.exp(-2j * np.pi * _CABLE_DELAY * frequency)

    def line(cavity: hs.Array) -> hs.Array:
        detuning = frequency / cavity[:, None] - 1
        return np.asarray(1 / (1 + 2j * truth.loaded_q[:, None] * detuning))

    def measured(response: hs.Array) -> hs.Array:
        noise = random.standard_normal((*response.shape, 2), np.float32).view(np.complex64)[..., 0]
        return np.asarray(path * response + _SWEEP_NOISE * noise, np.complex64)

    depth = (2 * truth.coupling / (1 + truth.coupling))[:, None]
    return {
        "transmission_before": measured(0.01 + line(truth.cavity - truth.drift / 2)),
        "transmission_after": measured(0.01 + line(truth.cavity + truth.drift / 2)),
        "reflection": measured(depth * line(truth.cavity) - 1),
    }


def _with_noise(values: hs.Array, random: np.random.Generator) -> hs.Array:
    return np.asarray(values * random.normal(1, _PROFILE_NOISE, values.shape), np.float32)


def gain_profiles(truth: true.Truth, random: np.random.Generator) -> hs.Array:
    """Return the JPA's gain at the nodes, as measured before each spectrum."""
    return _with_noise(truth.jpa_gain(np.arange(len(truth)), true.NODES), random)


def feedback_tone(truth: true.Truth, random: np.random.Generator) -> hs.Array:
    """Return the mean power of the weak tone near the pump during each spectrum."""
    return _with_noise(truth.gain * 10 ** (-truth.gain_drop / 10), random)


def y_factors(truth: true.Truth, random: np.random.Generator) -> dict[str, Quantity]:
    """Return a hot and cold pair at every tenth step or every rescan, and some off resonance."""
    on = np.arange(0, len(truth), true.CALIBRATION_STEPS)
    if truth.rescan:
        on = np.unique(truth.measurement, return_index=True)[1]
    rows = np.concatenate([on, np.linspace(0, len(truth) - 1, _OFF_RESONANCE).astype(int)])
    off = np.arange(len(rows)) >= len(on)
    gain = truth.jpa_gain(rows, true.NODES)
    added = true.added_noise(gain)
    hot, cold = (
        hs.physics.thermal_quanta(truth.cavity[rows, None] * u.Hz, load * u.K)
        for load in (true.HOT, true.COLD)
    )
    cold = cold + truth.excess_noise(rows, true.NODES) * ~off[:, None]
    # The hot load compresses the JPA, which is why the gain ratio is measured.
    hot_gain = gain * random.normal(0.93, 0.01, (len(rows), 1))
    values = {
        "spectrum": rows,
        "off_resonance": off,
        "hot_power": _with_noise(if_gain(true.NODES) * hot_gain * (hot + added), random),
        "cold_power": _with_noise(if_gain(true.NODES) * gain * (cold + added), random),
        "hot_gain": _with_noise(hot_gain, random),
        "cold_gain": _with_noise(gain, random),
        "hot_temperature": random.normal(true.HOT, _THERMOMETER_NOISE, len(rows)) * u.K,
        "cold_temperature": random.normal(true.COLD, _THERMOMETER_NOISE, len(rows)) * u.K,
    }
    return {f"y_factor_{name}": value for name, value in values.items()}
