"""The system noise (section VI A of the paper)."""

import astropy.units as u
import attrs
from astropy.units import Quantity

import haloscope as hs
from haloscope_haystac.profiles import across_band


@attrs.frozen(kw_only=True)
class HaystacNoise(hs.NoiseModel):
    """Eq. 7: kT = hν_c (N_T + N_cav + N_A), in every bin."""

    name = "haystac"

    def temperature(self, spectra: hs.Spectra) -> Quantity:
        log = spectra.log
        quanta = spectra.column("thermal_noise") + log["cavity_noise"] + log["added_noise"]
        kelvin = quanta * hs.physics.quantum_temperature(spectra.column("cavity_frequency"))
        return across_band(spectra, kelvin.to_value(u.K)) << u.K
