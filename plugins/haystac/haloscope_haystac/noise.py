"""The system noise (section VI A of the paper)."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

import haloscope as hs
from haloscope_haystac.cuts import IntruderMode
from haloscope_haystac.jpa import fit_gain
from haloscope_haystac.profiles import across_band
from haloscope_haystac.yfactor import read_y_factors


@attrs.frozen(kw_only=True)
class HaystacNoise(hs.NoiseModel):
    """Eq. 7: kT = hν_c (N_T + N_cav + N_A) in every bin, from Y-factor measurements.

    A logged load temperature above `warmest_load` is taken to be a fault.
    """

    name = "haystac"

    warmest_load: Quantity = hs.setting("5 K", unit="K", above=0)

    def calibrate(self, run: hs.Run, *, workers: int) -> hs.Findings:
        """Find N_A off resonance, then N_cav by subtraction from the nearest measurement."""
        gain = fit_gain(run)
        measured, warnings = read_y_factors(run, self.warmest_load)
        usable = ~gain.failed[measured.spectrum]
        cavity = run.log["cavity_frequency"]
        trusted = np.isfinite(cavity) & (run.log["sweep_feature"] < IntruderMode().significance)
        off = usable & measured.off_resonance
        on = usable & ~measured.off_resonance & trusted[measured.spectrum]
        for kind, chosen in (("off", off), ("on", on)):
            if not chosen.any():
                raise hs.InputError(
                    f"{run.origin.name}: there is no usable Y-factor measurement {kind} resonance"
                    f" with a good cavity fit. {' '.join(warnings)}".strip()
                )

        # N_A is the off-resonance mean at each node, corrected for how far each spectrum's 1/G
        # differs from the mean 1/G.
        mean = measured.noise[off].mean(axis=0)
        mean_inverse = gain.inverse[measured.spectrum[off]].mean(axis=0)
        second_stage_noise = max(np.polyfit(mean_inverse, mean, 1)[0], 0)
        added = mean + second_stage_noise * (gain.inverse - mean_inverse)

        taken = measured.spectrum[on]
        excess = (measured.noise[on] - added[taken]) / measured.leverage[on]
        nearest = _nearest_calibration(taken, cavity.to_value(u.Hz))
        return hs.Findings(
            columns={
                "thermal_noise": measured.thermal[on][nearest],
                "cavity_noise": excess[nearest],
                "added_noise": added,
                "jpa_gain": gain.peak,
                "jpa_bandwidth": gain.bandwidth,
            },
            cuts={"jpa-profile": gain.failed} if gain.failed.any() else {},
            warnings=warnings,
            calibration=_at_best_gain(run, measured.spectrum[off], measured.noise[off]),
        )

    def temperature(self, spectra: hs.Spectra) -> Quantity:
        log = spectra.log
        quanta = spectra.column("thermal_noise") + log["cavity_noise"] + log["added_noise"]
        kelvin = quanta * hs.physics.quantum_temperature(spectra.column("cavity_frequency"))
        return across_band(spectra, kelvin.to_value(u.K)) << u.K


def _at_best_gain(run: hs.Run, taken: hs.Array, noise: hs.Array) -> dict[str, Quantity]:
    """Return the N_A of each measurement off resonance, at the node where it is least, in K."""
    frequency = run.lowest_frequency[taken] + run.bins / 2 * run.bin_width
    kelvin = noise[:, noise.mean(axis=0).argmin()] * hs.physics.quantum_temperature(frequency)
    return {"frequency": frequency, "noise": kelvin, "error": np.ones(len(taken)) * kelvin.std()}


def _nearest_calibration(taken: hs.Array, cavity: hs.Array) -> hs.Array:
    """Choose, of the calibrations just before and after each spectrum, the nearer in frequency."""
    order = np.argsort(taken, kind="stable")
    after = np.searchsorted(taken[order], np.arange(len(cavity)))
    pair = order[np.clip([after - 1, after], 0, len(taken) - 1)]
    distance = np.abs(cavity[taken[pair]] - cavity)
    return np.asarray(np.where(distance[0] < distance[1], pair[0], pair[1]))
