"""The noise of a quantum amplifier, from the improvement in SNR that it gives."""

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.errors import InputError
from haloscope.basics.fields import setting
from haloscope.basics.units import from_decibels
from haloscope.data.run import Run, Spectra
from haloscope.framework.models import Findings, NoiseModel


@attrs.frozen(kw_only=True)
class SnrImprovement(NoiseModel):
    """T_sys = T_next/SNRI, where SNRI = (G_on/G_off)/(P_on/P_off) (arXiv:2010.06183).

    It reads the columns ``snr_improvement``, a plain ratio unless its unit is dB, and
    ``amplifier_temperature``, the system noise with the quantum amplifier off.

    Attributes
    ----------
    measured
        Whether they were measured ``"on-resonance"`` or ``"off-resonance"``.
    sidebands
        For folded spectra, whether the temperature is ``"single"`` or ``"double"`` sideband.
    """

    name = "snr-improvement"
    omits_cavity = True

    measured: str | None = setting(None, choices=("on-resonance", "off-resonance"))
    sidebands: str | None = setting(None, choices=("single", "double"))

    def calibrate(self, run: Run, *, workers: int) -> Findings:
        """Return the column ``system_temperature``."""
        ratio, noise = run.log["snr_improvement"], run.log["amplifier_temperature"]
        if not (noise.unit.is_equivalent(u.K) and ratio.unit in (u.one, u.dB)):
            raise InputError(
                f"{run.origin.name}: amplifier_temperature needs a unit such as K, and "
                "snr_improvement must be a plain ratio or in dB"
            )
        linear = from_decibels(ratio.value) if ratio.unit == u.dB else ratio.value
        impossible = linear <= 0
        return Findings(
            columns={"system_temperature": noise / np.where(impossible, np.nan, linear)},
            cuts={"snr_improvement is not positive": impossible} if impossible.any() else {},
        )

    def temperature(self, spectra: Spectra) -> Quantity:
        """Return each spectrum's one temperature."""
        return spectra.column("system_temperature")
