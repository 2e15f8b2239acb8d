"""The sums over spectra that a search needs, each declared once."""

from collections.abc import Callable
from typing import Any, Self

import attrs
import numpy as np

from haloscope.basics.arrays import Array


def _sum(power: Any, default: Any = attrs.NOTHING, *, axis: int = -1, fill: float = 0) -> Any:
    """Declare a sum that goes as this `power` of the signal, with its RF bins along `axis`.

    `fill` is its value in a bin without data. A sum that a run does not need keeps its `default`.
    """
    return attrs.field(
        default=default, metadata={"power": np.array(power), "axis": axis, "fill": fill}
    )


@attrs.frozen(kw_only=True, eq=False, slots=False)
class Sums:
    """Named arrays with a value for each RF bin. An accumulator fills each, under its name.

    Attributes
    ----------
    sums
        Σδ/σ² and Σ1/σ², each from the cavity's core (inside its half-power points) and from its
        wings: shape (2, 2, bins), by sum and then by part.
    odd
        The two sums from the odd-numbered spectra alone.
    skew
        The third cumulant of Σδ/σ²; empty unless the spectra have few averages.
    parts
        Each bin's weight in equal parts of it, over their mean; empty unless a bin is wide beside
        both the line and the cavity.
    inverse_time
        ΣR⁴/t over the spectra; None unless a signal's own fluctuations may matter.
    """

    sums: Array = _sum([[[1]], [[2]]])
    odd: Array = _sum([[1], [2]], np.zeros((2, 0)))
    skew: Array = _sum(3, np.zeros(0))
    parts: Array = _sum(0, np.zeros((0, 0)), axis=0, fill=1)
    inverse_time: Array | None = _sum(4, None)

    def _with_each(self, change: Callable[[Array, Any], Array], **others: Any) -> Self:
        """Return a copy in which a function of each sum and its declaration replaces that sum."""
        for field in attrs.fields(Sums):
            if (values := getattr(self, field.name)) is not None and values.size:
                others.setdefault(field.name, change(values, field.metadata))
        return attrs.evolve(self, **others)

    def _scaled(self, factor: float, **others: Any) -> Self:
        return self._with_each(lambda values, sum_: values * factor ** sum_["power"], **others)

    def _at_bins(self, bins: Array, filled: Array, **others: Any) -> Self:
        """Return the sums in these `bins`, and their values without data where not `filled`."""

        def taken(values: Array, sum_: Any) -> Array:
            some = np.moveaxis(values, sum_["axis"], -1).take(bins, -1, mode="clip")
            some[..., ~filled] = sum_["fill"]
            return np.moveaxis(some, -1, sum_["axis"])

        return self._with_each(taken, **others)
