"""The simulated run 1."""

import astropy.units as u
import attrs
import numpy as np

import haloscope as hs
from haloscope_haystac import instruments
from haloscope_haystac import truth as true
from haloscope_haystac.cavity import HaystacPower
from haloscope_haystac.receiver import Receiver

# Appendix F: ten synthetic axions at about four times KSVZ, in winter. The frequencies are assumed.
_SYNTHETIC = [
    5.7044,
    5.7113,
    5.7187,
    5.7262,
    5.7334,
    5.7419,
    5.7473,
    5.7568,
    5.7712,
    5.7881,
] * u.GHz


@attrs.frozen(kw_only=True)
class HaystacSimulator(hs.Simulator):
    """What the experiment would have recorded: spectra, sweeps, gain profiles and Y-factor pairs.

    The true cavity parameters and noise shape those measurements, and are not in the run.
    """

    name = "haystac"

    def simulate(self, request: hs.Request) -> hs.Run:
        truth, random = true.draw_truth(request), request.random("instruments")
        oscillator, every = truth.local_oscillator * u.Hz, np.ones(len(truth))
        sweep = instruments.sweep_frequencies(truth) * u.Hz
        winter_spectra = 0 if truth.rescan else round(true.WINTER_FRACTION * len(truth))
        winter = np.arange(len(truth)) < winter_spectra
        synthetic = _SYNTHETIC if winter.any() else _SYNTHETIC[:0]
        run = hs.Run(
            power=request.noise((len(truth), true.BINS), Receiver.of(truth, request)),
            step=-true.BIN_WIDTH * u.Hz,
            log={
                "first_frequency": oscillator - true.FIRST_IF * u.Hz,
                "integration_time": truth.time * u.s,
                "local_oscillator": oscillator,
                "pump_frequency": oscillator - true.PUMP_IF * u.Hz,
                "tone_power": instruments.feedback_tone(truth, random),
                "sweep_start": sweep[:, 0],
                "sweep_stop": sweep[:, -1],
                "profile_start": every * true.NODES[0] * u.Hz,
                "profile_step": every * (true.NODES[1] - true.NODES[0]) * u.Hz,
            },
            raw={
                **instruments.sweeps(truth, random),
                **instruments.y_factors(truth, random),
                "jpa_gain": instruments.gain_profiles(truth, random),
                "injection_frequency": synthetic,
                "injection_first_spectrum": np.zeros(len(synthetic)),
                "injection_last_spectrum": np.full(len(synthetic), winter.sum() - 1),
            },
        )
        signals = [hs.Axion.parse(f"{at}:4:maxwell-rest", request.spec) for at in synthetic]
        real = request.add_test_signals(
            _with_true_calibration(run, truth, request.spec), signals, winter
        )
        return attrs.evolve(run, power=request.add_axions(real).power)


def _with_true_calibration(run: hs.Run, truth: true.Truth, spec: hs.Spec) -> hs.Run:
    """Return the run with a perfect calibration, from which its signals take their strength."""
    if not isinstance(spec.power, HaystacPower):
        raise hs.SpecError('power.name: the simulator "haystac" needs the power model "haystac"')
    rows = np.arange(len(truth))
    return run.with_columns(
        {
            "cavity_frequency": truth.cavity * u.Hz,
            "loaded_q": truth.loaded_q,
            "coupling": truth.coupling,
            "form_factor": spec.power.form_factor(truth.cavity * u.Hz),
            "thermal_noise": truth.thermal_noise,
            "cavity_noise": truth.excess_noise(rows, true.NODES),
            "added_noise": true.added_noise(truth.jpa_gain(rows, true.NODES)),
        }
    )
