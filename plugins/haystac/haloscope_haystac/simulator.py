"""The simulated run 1."""

import astropy.units as u
import attrs
import numpy as np

import haloscope as hs
from haloscope_haystac import truth as true
from haloscope_haystac.receiver import Receiver


@attrs.frozen(kw_only=True)
class HaystacSimulator(hs.Simulator):
    """A simulated run with the paper's geometry, drifting baselines and interference."""

    name = "haystac"

    def simulate(self, request: hs.Request) -> hs.Run:
        truth = true.draw_truth(request)
        rows = np.arange(len(truth))
        run = hs.Run(
            power=request.noise((len(truth), true.BINS), Receiver.of(truth)),
            step=-true.BIN_WIDTH * u.Hz,
            log={
                "first_frequency": (truth.local_oscillator - true.FIRST_IF) * u.Hz,
                "local_oscillator": truth.local_oscillator * u.Hz,
                "integration_time": truth.time * u.s,
                "cavity_frequency": truth.cavity * u.Hz,
                "loaded_q": truth.loaded_q,
                "coupling": truth.coupling,
                "thermal_noise": truth.thermal_noise,
                "cavity_noise": truth.excess_noise(rows, true.NODES),
                "added_noise": true.added_noise(truth.jpa_gain(rows, true.NODES)),
                "profile_start": np.full(len(truth), true.NODES[0]) * u.Hz,
                "profile_step": np.full(len(truth), true.NODES[1] - true.NODES[0]) * u.Hz,
            },
        )
        calibrated = run.with_columns(request.spec.power.calibrate(run, workers=1).columns)
        return attrs.evolve(run, power=request.add_axions(calibrated).power)
