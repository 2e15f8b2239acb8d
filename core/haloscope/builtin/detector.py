"""A detector described by the columns of its log."""

from collections.abc import Iterator

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.errors import InputError
from haloscope.basics.fields import setting
from haloscope.data.run import Run, Spectra
from haloscope.framework.models import Findings
from haloscope.framework.spec import PowerModel, Spec
from haloscope.physics import cavity_power


def spec_columns(run: Run, section: str, values: dict[str, Quantity | float | None]) -> Findings:
    """Return columns for the values that the spec gives; the log must hold the others."""
    for name, value in values.items():
        if value is None and name not in run.log:
            raise InputError(
                f"{run.origin.name}: there is no column {name!r}; add one, or give every "
                f"spectrum the same value with the spec key {section}.{name}. If a side log has "
                "it under another label, name that in log.columns"
            )
        if value is not None and name in run.log:
            raise InputError(
                f"{run.origin.name}: {name} is both a column and the spec key {section}.{name}; "
                "remove one"
            )
    given = {name: value for name, value in values.items() if value is not None}
    return Findings(columns={name: np.ones(len(run)) * Quantity(v) for name, v in given.items()})


def _unused_column_warnings(run: Run) -> Iterator[str]:
    """Warn of columns that look as if they set the signal power, and do not."""
    for name, column in run.log.items():
        if column.unit.is_equivalent(u.T) and "magnetic_field" not in run.log:
            yield (
                f"The column {name!r} is not used, and the limit takes the spec's field; did you "
                "mean 'magnetic_field'? For a side log, log.columns can say so."
            )
        elif column.unit.is_equivalent(u.L) or name in ("volume", "efficiency"):
            yield f"The column {name!r} is not used; the limit takes the spec's [detector] value."


@attrs.frozen(kw_only=True)
class CavityPower(PowerModel):
    """The power from one resonant mode (eq. 5 of the paper).

    Each setting gives all spectra one value, in place of a column of the log.
    """

    name = "cavity"

    loaded_q: float | None = setting(None, above=1)
    coupling: float | None = setting(None, above=0)
    form_factor: float | None = setting(None, above=0, at_most=1)

    def calibrate(self, run: Run, *, workers: int) -> Findings:
        found = spec_columns(run, "power", attrs.asdict(self, recurse=False))
        return attrs.evolve(found, warnings=list(_unused_column_warnings(run)))

    def power(self, spectra: Spectra, spec: Spec) -> Quantity:
        return cavity_power(spectra, spec)
