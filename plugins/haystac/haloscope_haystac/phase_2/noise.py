"""The noise of one squeezed quadrature, and its calibration from three spectra.

In quanta of one quadrature, with S(T) = ¼ coth(hν/2kT) and t = 1 − |Γ|², the noise is

    S = η₂ [(1 − t) S_f (1 − η₁ + η₁ G_s) + t S_c] + (1 − η₂) S_f + N_H/G_A.

A line in one sideband has half of its power in the other quadrature, and the rest is split between
±IF. The single-sideband temperature is therefore given by kT = 4hνS.
"""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

import haloscope as hs

_SPECTRA = ("detuned", "resonant", "squeezed")
# A fitted cavity may be this much colder than the fridge, and a squeezer's gain this far below
# zero, by chance. Both are then taken at their bounds.
_COLDEST, _LEAST_GAIN = 0.8, -0.1


@attrs.frozen(kw_only=True)
class SqueezedNoise(hs.NoiseModel):
    """The equation above. η₂ is the spec's ``detector.efficiency``.

    Attributes
    ----------
    fridge_temperature, transmission_before, later_noise
        T of S_f, η₁, and N_H/G_A.
    cavity_temperature, squeezing_db
        Nominal values of S_c and G_s, for a run that has neither calibration spectra nor the
        columns ``cavity_quanta`` and ``squeezer_gain``.
    squeezer_on
        Set it to false to take G_s as 1, whatever was measured.
    """

    name = "squeezed"
    sidebands = "single"
    predicts_cavity = uses_efficiency = True

    fridge_temperature: Quantity = hs.setting("61 mK", unit="K", above=0)
    transmission_before: float = hs.setting(1.0, above=0, at_most=1)
    later_noise: float = hs.setting(0.0, at_least=0)
    cavity_temperature: Quantity = hs.setting("61 mK", unit="K", above=0)
    squeezing_db: float = hs.setting(0.0, at_least=0)
    squeezer_on: bool = True

    def unsqueezed(self) -> "SqueezedNoise":
        return attrs.evolve(self, squeezer_on=False)

    def calibrate(self, run: hs.Run, *, workers: int) -> hs.Findings:
        if "calibration_spectrum" in run.raw:
            return self._from_three_spectra(run)
        if {"cavity_quanta", "squeezer_gain"} <= set(run.log):
            return hs.Findings()
        quanta = hs.physics.thermal_quanta(run.log["cavity_frequency"], self.cavity_temperature) / 2
        gain = np.full(len(run), 10 ** (-self.squeezing_db / 10))
        warning = "The run has no calibration, so its noise is that of the spec's nominal values."
        return hs.Findings(
            columns={"cavity_quanta": quanta, "squeezer_gain": gain}, warnings=[warning]
        )

    def temperature(self, spectra: hs.Spectra) -> Quantity:
        cavity, efficiency = spectra.column("cavity_frequency"), spectra.column("line_efficiency")
        gain = spectra.column("squeezer_gain").value if self.squeezer_on else 1.0
        fridge = hs.physics.thermal_quanta(cavity, self.fridge_temperature) / 2
        reflected = fridge * (1 - self.transmission_before * (1 - gain))
        # Each IF bin takes the mean of its two sidebands, which differ if the LO is off the cavity.
        last = spectra.start + (spectra.power.shape[1] - 1) * spectra.bin_width
        image = attrs.evolve(spectra, start=2 * spectra.log["local_oscillator"] - last)
        passed = (
            hs.physics.cavity_transmission(spectra) + hs.physics.cavity_transmission(image)[:, ::-1]
        )
        off = efficiency.value * reflected + (1 - efficiency.value) * fridge + self.later_noise
        rise = efficiency.value * (spectra.column("cavity_quanta").value - reflected) / 2
        scale = 4 * hs.physics.quantum_temperature(cavity).value
        return (scale * rise).astype(np.float32) * passed + (scale * off).astype(np.float32) << u.K

    def _from_three_spectra(self, run: hs.Run) -> hs.Findings:
        """Fit S_c to resonant/detuned, and then G_s to squeezed/detuned."""
        taken, offsets, (detuned, resonant, squeezed) = _read_calibrations(run)
        log = {
            name: run.log[name][taken, None]
            for name in ("cavity_frequency", "loaded_q", "coupling", "line_efficiency")
        }
        cavity, beta, efficiency = (
            log["cavity_frequency"],
            log["coupling"].value,
            log["line_efficiency"].value,
        )
        detuning = (2 * log["loaded_q"] * offsets / cavity).to_value(u.one)
        passed = 4 * beta / (1 + beta) ** 2 / (1 + detuning**2)
        fridge = hs.physics.thermal_quanta(cavity, self.fridge_temperature) / 2
        with np.errstate(all="ignore"):
            on, both = ((fridge + self.later_noise) * v / detuned for v in (resonant, squeezed))
            hotter, error = _slope(efficiency * passed, on - fridge - self.later_noise)
            lever = efficiency * (1 - passed) * fridge * self.transmission_before
            gain = 1 + _slope(lever, both - on)[0]
        quanta = fridge[:, 0] + hotter
        good = (quanta > _COLDEST * fridge[:, 0]) & (gain > _LEAST_GAIN) & np.isfinite(gain)
        if not good.any():
            raise hs.InputError(f"{run.origin.name}: no calibration gives a physical noise")
        order = np.flatnonzero(good)[np.argsort(taken[good])]
        rows, kelvin = np.arange(len(run)), 4 * hs.physics.quantum_temperature(cavity[:, 0])
        return hs.Findings(
            columns={
                "cavity_quanta": np.interp(rows, taken[order], np.maximum(quanta, 0.25)[order]),
                "squeezer_gain": np.interp(rows, taken[order], np.maximum(gain, 0)[order]),
            },
            warnings=[
                f"The calibration with spectrum {row} gives an impossible noise, and is left out."
                for row in taken[~good]
            ],
            uncertainty={"noise_calibration": float(np.median((error / quanta)[good]))},
            calibration={
                "frequency": cavity[good, 0],
                "noise": (hotter * kelvin)[good],
                "error": (error * kelvin)[good],
            },
        )


def _read_calibrations(run: hs.Run) -> tuple[hs.Array, Quantity, list[hs.Array]]:
    """Return the spectrum that each calibration was taken with, its IFs and its three powers."""
    taken, offsets = run.raw["calibration_spectrum"].value, run.raw["calibration_if"]
    powers = [run.raw[f"calibration_{name}"].value.astype(float) for name in _SPECTRA]
    alike = all(power.shape == offsets.shape for power in powers) and offsets.ndim == 2
    if not (alike and len(offsets) == len(taken) and offsets.unit.is_equivalent(u.Hz)):
        raise hs.InputError(
            f"{run.origin.name}: raw/calibration_if, in Hz, and the three powers must each have "
            f"shape ({len(taken)}, nodes)"
        )
    if not np.isin(taken, np.arange(len(run))).all():
        raise hs.InputError(f"{run.origin.name}: raw/calibration_spectrum names a missing spectrum")
    return taken.astype(int), offsets, powers


def _slope(x: hs.Array, y: hs.Array) -> tuple[hs.Array, hs.Array]:
    """Return the slope of each row's line through the origin, and its error."""
    norm = (x**2).sum(axis=1)
    slope = (x * y).sum(axis=1) / norm
    return slope, np.sqrt(((y - slope[:, None] * x) ** 2).mean(axis=1) / norm)
