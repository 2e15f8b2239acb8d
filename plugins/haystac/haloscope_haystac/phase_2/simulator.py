"""A simulated phase IIa. Every value here is nominal (arXiv:2008.01853 and 2301.09721)."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

import haloscope as hs
from haloscope_haystac.phase_2.noise import SqueezedNoise

# The two ranges in Hz, and the spectra that cover them.
_RANGES, _SPECTRA = np.array([[4.100e9, 4.140e9], [4.145e9, 4.178e9]]), 828
_BINS, _BIN_WIDTH = 14000, 100 * u.Hz
_LOADED_Q, _BETA, _FORM_FACTOR = 5200.0, 7.2, 0.45
# Assumed: a calibration comes with every ninth spectrum, and has 27 nodes with this much noise.
_EVERY, _NODES, _CALIBRATION_NOISE = 9, np.linspace(45e3, 1345e3, 27), 2e-3
# Assumed: the amplifier's gain is a Lorentzian of this half-width in Hz, and the mode drifts by
# this many Hz during a spectrum.
_AMPLIFIER, _DRIFT = 2e6, 8e3


@attrs.frozen(kw_only=True)
class PhaseTwoSimulator(hs.Simulator):
    """One folded spectrum of `integration_time` at each tuning, with the LO on the cavity.

    Attributes
    ----------
    cavity_temperature, squeezing_db
        The truth, which the analysis must find from the calibration spectra.
    faults
        The fraction of the spectra that lose their squeezing, and of those in which the mode jumps.
    """

    name = "haystac-2"

    integration_time: Quantity = hs.setting("1 h", unit="s", above=0)
    cavity_temperature: Quantity = hs.setting("225 mK", unit="K", above=0)
    squeezing_db: float = hs.setting(13.0, at_least=0)
    faults: float = hs.setting(0.0, at_least=0, at_most=0.3)

    def simulate(self, request: hs.Request) -> hs.Run:
        schedule = request.schedule or hs.Schedule.scan(_tunings(request), self.integration_time)
        cavity, random = schedule.cavity_frequency.to(u.Hz), request.random("log")
        every, oscillator = np.ones(len(schedule)), cavity + schedule.lo_shift
        lost, jumped = random.random((2, len(schedule))) < self.faults * (not request.schedule)
        log = {
            "first_frequency": oscillator,
            "local_oscillator": oscillator,
            "cavity_frequency": cavity,
            "integration_time": schedule.integration_time.to(u.s),
            "time": (np.cumsum(schedule.integration_time) - schedule.integration_time).to(u.s),
            "loaded_q": _LOADED_Q * every,
            "coupling": _BETA * every,
            "form_factor": _FORM_FACTOR * every,
            "mode_drift": _DRIFT * (random.standard_normal(len(schedule)) + 20 * jumped) * u.Hz,
        }
        gain = 10 ** (-self.squeezing_db / 10)
        truth = {
            "cavity_quanta": hs.physics.thermal_quanta(cavity, self.cavity_temperature) / 2,
            "squeezer_gain": np.where(lost, 1, gain),
            "line_efficiency": request.spec.detector.efficiency * every,
        }
        model = request.spec.noise
        model = model if isinstance(model, SqueezedNoise) else SqueezedNoise()
        flat = hs.Run(
            power=np.broadcast_to(1.0, (len(schedule), _BINS)), step=_BIN_WIDTH, log=log | truth
        )
        noise = request.radiometer(_BIN_WIDTH, schedule.integration_time)
        amplifier = 1 / (1 + (np.arange(_BINS) * _BIN_WIDTH.value / _AMPLIFIER) ** 2)

        def spectrum(row: int, random: np.random.Generator) -> hs.Array:
            outline = flat.outline(np.array([row]), oscillator[row : row + 1], _BINS)
            return np.asarray(
                model.temperature(outline).value[0] * amplifier * noise(row, random, _BINS, 0)
            )

        run = hs.both_sidebands(
            attrs.evolve(flat, power=request.noise((len(schedule), _BINS), spectrum))
        )
        public = {name: column for name, column in run.log.items() if name not in truth}
        raw = _calibrations(flat, model, gain, request.random("calibration"))
        return attrs.evolve(request.add_axions(run), log=public, raw=raw)


def _tunings(request: hs.Request) -> Quantity:
    """Return the whole scan, or a part at its spacing, which is moved to hold the first axion."""
    count, widths = request.spectra or _SPECTRA, np.diff(_RANGES)[:, 0]
    if count < _SPECTRA * widths[0] / widths.sum():
        offsets = (np.arange(count) - (count - 1) / 2) * widths.sum() / _SPECTRA * u.Hz
        middle = _RANGES[0].mean() * u.Hz
        if request.axions and abs(request.axions[0].frequency - middle) > offsets[-1]:
            middle = request.axions[0].frequency
        return middle + offsets
    along = np.linspace(0, widths.sum(), count)
    return (
        np.where(along <= widths[0], _RANGES[0, 0], _RANGES[1, 0] - widths[0]) * u.Hz + along * u.Hz
    )


def _calibrations(
    flat: hs.Run, model: SqueezedNoise, gain: float, random: np.random.Generator
) -> dict[str, Quantity]:
    """Return the raw entries of the three spectra, which are taken with the LO on the cavity."""
    rows = np.arange(0, len(flat), _EVERY)
    log = dict(flat.log.take(rows))
    log["local_oscillator"], shape = log["cavity_frequency"], (len(rows), len(_NODES))
    states = {
        "detuned": {"squeezer_gain": 1.0, "coupling": 1e-9},
        "resonant": {"squeezer_gain": 1.0},
        "squeezed": {"squeezer_gain": gain},
    }
    raw = {
        "calibration_spectrum": rows * u.one,
        "calibration_if": np.tile(_NODES, (len(rows), 1)) * u.Hz,
    }
    for name, state in states.items():
        columns = log | {key: np.full(len(rows), value) for key, value in state.items()}
        power = np.hstack(
            [
                model.temperature(
                    hs.Spectra(
                        power=np.ones((len(rows), 1)),
                        bad=np.zeros((len(rows), 1), bool),
                        start=log["cavity_frequency"] + node * u.Hz,
                        bin_width=_BIN_WIDTH,
                        log=columns,
                    )
                ).value
                for node in _NODES
            ]
        )
        raw[f"calibration_{name}"] = power * random.normal(1, _CALIBRATION_NOISE, shape) * u.one
    return raw
