"""What the two passes over a run's spectra have made."""

from functools import cached_property

import attrs
from astropy.units import Quantity

from haloscope.basics.checks import Check
from haloscope.framework.receiver import broadband
from haloscope.pipeline.spectra.combination import Combination
from haloscope.pipeline.spectra.if_survey.first_pass import Survey
from haloscope.pipeline.spectra.selection import Selection, masks_outside_scan


@attrs.frozen(eq=False, slots=False)
class Passes:
    """A run's selection with one baseline filter, and the outputs of the two passes over it."""

    selection: Selection
    survey: Survey
    combination: Combination

    @cached_property
    def log(self) -> dict[str, Quantity]:
        """Each spectrum's calibrated values and statistics."""
        scalars = {name: v for name, v in self.selection.run.log.items() if v.ndim == 1}
        return scalars | dict(self.combination.columns)

    @property
    def checks(self) -> tuple[Check, ...]:
        """All that the stages have found."""
        selection = self.selection
        return (
            *selection.checks,
            *masks_outside_scan(selection),
            *self.survey.checks,
            *self.combination.checks,
            *(broadband.level_notes(self.log) if selection.spec.interference.broadband else ()),
        )
