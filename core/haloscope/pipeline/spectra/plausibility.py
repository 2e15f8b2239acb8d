"""Warnings about values that are possible, but far more likely to have the wrong unit."""

from collections.abc import Iterator

import astropy.constants as const
import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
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


def implausible(run: Run, rows: Array, spec: Spec) -> Iterator[str]:
    """Yield a sentence on each of the volume, the field and the noise that is absurd."""
    frequency = np.median(run.log.get("cavity_frequency", run.lowest_frequency)[rows])
    at = f"at {frequency.to(u.GHz):.4g}"
    if spec.power.resonant and (volume := spec.detector.volume) is not None:
        cubic = float((volume * (frequency / const.c) ** 3).to_value(u.one))
        if cubic > _VOLUMES[1] or (cubic < _VOLUMES[0] and frequency > _LUMPED):
            yield f"A volume of {volume} is {cubic:.2g} cubic wavelengths {at}; check its unit."
    field = stated = spec.detector.magnetic_field
    if "magnetic_field" in run.log:
        field = np.median(run.log["magnetic_field"][rows])
    uses_magnet = spec.theory.coupling.uses_magnet
    if field is not None and uses_magnet and not _FIELDS[0] <= field <= _FIELDS[1]:
        yield f"A magnetic field of {field:g} is unlike any haloscope's; check its unit."
    if stated is not None and not u.isclose(field, stated, rtol=_SAME_FIELD):
        yield f"The logged field of {field:.3g} is used, and not the spec's {stated:g}."
    if "system_temperature" in run.log:
        noise = np.median(run.log["system_temperature"][rows])
        least = quantum_temperature(frequency) / 2
        statement = f"A system temperature of {noise:.3g}"
        if noise < least:
            yield f"{statement} is under the vacuum's {least:.3g} {at}; check its unit."
        elif noise > _HOTTEST:
            yield f"{statement} is far above room temperature; check its unit."
