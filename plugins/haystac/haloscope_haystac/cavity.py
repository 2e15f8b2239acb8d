"""The cavity's parameters and the signal power (section VI A of the paper)."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

import haloscope as hs


@attrs.frozen(kw_only=True)
class FormFactor:
    """The form factor C at one frequency."""

    frequency: Quantity = hs.setting(unit="Hz", above=0)
    value: float = hs.setting(above=0, at_most=1)


@attrs.frozen(kw_only=True)
class HaystacPower(hs.PowerModel):
    """Eq. 5, with ν_c and Q_L from transmission, β from reflection and C from a table."""

    name = "haystac"

    form_factors: tuple[FormFactor, ...]

    def form_factor(self, frequency: Quantity) -> Quantity:
        """Return C at each frequency, which the table must span."""
        table = sorted((row.frequency.to_value(u.Hz), row.value) for row in self.form_factors)
        hertz = frequency.to_value(u.Hz)
        if not table or (hertz < table[0][0]).any() or (hertz > table[-1][0]).any():
            raise hs.SpecError(
                "power.form_factors: the table must span the cavity's range, "
                f"{np.nanmin(hertz) / 1e9:.4f} to {np.nanmax(hertz) / 1e9:.4f} GHz"
            )
        return np.interp(hertz, *zip(*table, strict=True)) << u.one

    def calibrate(self, run: hs.Run, *, workers: int) -> hs.Findings:
        """Fit each spectrum's three sweeps."""
        before, after, reflection = fits = [
            hs.fit_cavity(*_sweep(run, name), name.split("_")[0], workers=workers)
            for name in ("transmission_before", "transmission_after", "reflection")
        ]
        frequency = (before.frequency + after.frequency) / 2
        failure = np.where(np.isfinite(reflection.coupling), "", "no coupling")
        for fit in fits:
            failure = np.where(fit.failure != "", fit.failure, failure)
        return hs.Findings(
            columns={
                "cavity_frequency": frequency,
                "cavity_frequency_error": np.hypot(before.frequency_error, after.frequency_error)
                / 2,
                "loaded_q": (before.loaded_q + after.loaded_q) / 2,
                "loaded_q_error": np.hypot(before.loaded_q_error, after.loaded_q_error) / 2,
                "coupling": reflection.coupling,
                "coupling_error": reflection.coupling_error,
                "form_factor": self.form_factor(frequency),
                "mode_drift": after.frequency - before.frequency,
                "sweep_residual": np.max([fit.residual for fit in fits], axis=0),
                "sweep_feature": np.max([fit.feature for fit in fits], axis=0),
                "sweep_feature_frequency": reflection.feature_frequency,
            },
            cuts={f"cavity-fit: {why}": failure == why for why in np.unique(failure) if why},
        )

    def power(self, spectra: hs.Spectra, spec: hs.Spec) -> Quantity:
        return hs.physics.cavity_power(spectra, spec)


def _sweep(run: hs.Run, name: str) -> tuple[Quantity, hs.Array]:
    response = run.raw[name].value
    if response.ndim != 2 or len(response) != len(run):
        raise hs.InputError(
            f"{run.origin.name}: raw/{name} has shape {response.shape}, not ({len(run)}, points)"
        )
    start, stop = (run.log[end].to_value(u.Hz) for end in ("sweep_start", "sweep_stop"))
    return np.linspace(start, stop, response.shape[1], axis=1) << u.Hz, response
