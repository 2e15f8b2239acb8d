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
    """Eq. 5, with the form factor interpolated in a table."""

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
        return hs.Findings(columns={"form_factor": self.form_factor(run.log["cavity_frequency"])})

    def power(self, spectra: hs.Spectra, spec: hs.Spec) -> Quantity:
        return hs.physics.cavity_power(spectra, spec)
