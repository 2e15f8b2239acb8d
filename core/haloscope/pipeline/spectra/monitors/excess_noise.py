"""The cut on a spectrum that is far noisier than the others.

It would be given the weight of a good spectrum, and would spoil the limit around its own tuning,
where no measurement over the whole scan would show it. It is known only after a pass over the
spectra.
"""

from collections.abc import Mapping

import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.data.run import Run
from haloscope.framework.models import Cut, Findings

COLUMN = "excess_noise"
# If more than this fraction of a run is noisy, the fault is not in single spectra.
_MOST_NOISY = 0.25
_MOST_NAMED = 10


def excess_noise(log: Mapping[str, Quantity], limit: float) -> Array:
    """Return each spectrum's noise over the run's median if that exceeds `limit`, or else 0.

    Two measures must agree. A very strong line raises the σ of the processed spectrum, and chance
    can raise the σ that is estimated from neighbouring bins.
    """
    measures = np.array([log[name].value for name in ("scatter", "neighbour_scatter")])
    known = (measures > 0).all(axis=0)
    if not known.any():
        return np.zeros(measures.shape[1])
    ratio = (measures / np.median(measures[:, known], axis=1, keepdims=True)).min(axis=0)
    noisy = known & (ratio > limit)
    return np.where(noisy & (noisy.sum() <= _MOST_NOISY * known.sum()), ratio, 0)


@attrs.frozen
class ExcessNoiseCut(Cut):
    """Cut the spectra that an earlier pass marked."""

    name = "excess-noise"

    def apply(self, run: Run) -> Findings:
        ratio = run.log[COLUMN].value
        rows = np.flatnonzero(ratio)
        warnings = [
            f"{run.label(row)} has {ratio[row]:.2g} times the noise of the others, and is cut."
            for row in rows[:_MOST_NAMED].tolist()
        ]
        if len(rows) > _MOST_NAMED:
            warnings.append(f"{len(rows) - _MOST_NAMED} more spectra are cut for their noise.")
        return Findings(cuts={self.name: ratio > 0}, warnings=warnings)
