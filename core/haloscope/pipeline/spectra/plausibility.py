"""Warnings about values that are possible, but far more likely to have the wrong unit."""

from collections.abc import Iterator

import astropy.constants as const
import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.checks import Check, warning
from haloscope.data.run import Run
from haloscope.framework.spec import Spec
from haloscope.physics import quantum_temperature

# In cubic wavelengths. Cavities in use have from 0.05 to 50, and so an error of a factor 1000 is
# caught.
# Below a gigahertz, lumped resonators may be far smaller.
_VOLUMES, _LUMPED = (0.02, 500), 1 * u.GHz
# No steady magnet is stronger, and no search would use a weaker one.
_FIELDS = [0.05, 50] * u.T
# A logged field that differs from the spec's by more than this fraction gives a warning.
_SAME_FIELD = 0.1
# Twice room temperature.
_HOTTEST = 600 * u.K


def implausible(run: Run, rows: Array, spec: Spec) -> Iterator[Check]:
    """Yield a warning on each of the volume, the field and the noise that is absurd."""
    frequency = np.median(run.log.get("cavity_frequency", run.lowest_frequency)[rows])
    at = f"at {frequency.to(u.GHz):.4g}"
    if spec.power.resonant and (volume := spec.detector.volume) is not None:
        cubic = float((volume * (frequency / const.c) ** 3).to_value(u.one))
        if cubic > _VOLUMES[1] or (cubic < _VOLUMES[0] and frequency > _LUMPED):
            message = f"A volume of {volume} is {cubic:.2g} cubic wavelengths {at}; check its unit."
            yield warning("implausible-volume", message, cubic, np.clip(cubic, *_VOLUMES))
    field = stated = spec.detector.magnetic_field
    if "magnetic_field" in run.log:
        field = np.median(run.log["magnetic_field"][rows])
    uses_magnet = spec.theory.coupling.uses_magnet
    if field is not None and uses_magnet and not _FIELDS[0] <= field <= _FIELDS[1]:
        message = f"A magnetic field of {field:g} is unlike any haloscope's; check its unit."
        tesla = field.to_value(u.T)
        yield warning("implausible-field", message, tesla, field.clip(*_FIELDS).to_value(u.T))
    if stated is not None and not u.isclose(field, stated, rtol=_SAME_FIELD):
        message = f"The logged field of {field:.3g} is used, and not the spec's {stated:g}."
        yield warning("logged-field", message, float(field / stated - 1), _SAME_FIELD)
    if "system_temperature" in run.log:
        noise = np.median(run.log["system_temperature"][rows])
        least = quantum_temperature(frequency) / 2
        statement = f"A system temperature of {noise:.3g}"
        if noise < least:
            message = f"{statement} is under the vacuum's {least:.3g} {at}; check its unit."
            yield warning("implausible-noise", message, noise.to_value(u.K), least.to_value(u.K))
        elif noise > _HOTTEST:
            message = f"{statement} is far above room temperature; check its unit."
            yield warning("implausible-noise", message, noise.to_value(u.K), _HOTTEST.value)
