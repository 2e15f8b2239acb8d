"""Cuts on the log: by time, and by the range of any column."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.units import as_quantity
from haloscope.data.run import Run
from haloscope.data.times import as_time
from haloscope.framework.models import Cut, Findings


def _moment(value: Any) -> Any:
    """Keep a TOML date as text, so that a result can store it."""
    if value is None or isinstance(value, int | float):
        return value
    try:
        as_time([str(value)], "start, stop")
    except InputError as error:
        raise SpecError(str(error)) from None
    return str(value)


@attrs.frozen(kw_only=True)
class Period:
    """The time from `start` to `stop`. Either may be left open."""

    start: Any = attrs.field(default=None, converter=_moment)
    stop: Any = attrs.field(default=None, converter=_moment)

    def holds(self, time: Quantity) -> Array:
        """Return true for each time in the period."""
        start = -np.inf if self.start is None else as_time([self.start]).value
        stop = np.inf if self.stop is None else as_time([self.stop]).value
        if not np.all(start < stop):
            raise SpecError(f"cuts.time: {self.stop} must come after {self.start}")
        return np.asarray((time.value >= start) & (time.value <= stop))


@attrs.frozen(kw_only=True)
class TimeCut(Period, Cut):
    """Keep the spectra from `start` to `stop`, but not those in any period to `exclude`."""

    name = "time"

    exclude: tuple[Period, ...] = ()

    def apply(self, run: Run) -> Findings:
        kept = self.holds(run.log["time"])
        for period in self.exclude:
            kept = kept & ~period.holds(run.log["time"])
        return Findings(cuts={self.name: ~kept})


@attrs.frozen(kw_only=True)
class RangeCut(Cut):
    """Keep the spectra whose columns lie from their `lowest` to their `highest` values."""

    name = "range"

    lowest: Mapping[str, Any] = attrs.field(factory=dict)
    highest: Mapping[str, Any] = attrs.field(factory=dict)

    def apply(self, run: Run) -> Findings:
        cuts = {}
        for side, word, within in (
            ("lowest", "low", np.greater_equal),
            ("highest", "high", np.less_equal),
        ):
            for name, bound in getattr(self, side).items():
                column = run.log[name]
                if column.unit != u.one or isinstance(bound, str):
                    bound = as_quantity(bound, str(column.unit), f"cuts.range.{side}.{name}")
                cuts[f"{word} {name}"] = ~np.asarray(within(column, bound))
        return Findings(cuts=cuts)


@attrs.frozen(kw_only=True)
class NumberCut(Cut):
    """Cut the spectra whose numbers, counted from 0, are listed in `exclude`."""

    name = "spectra"
    applies_to_rescans = False

    exclude: tuple[int, ...] = ()

    def apply(self, run: Run) -> Findings:
        # One kind of spectrum from a mixed run logs its numbers in the whole.
        numbers = run.log.get("number_in_run", np.arange(len(run)) * u.one).value
        if "number_in_run" not in run.log and (absent := set(self.exclude) - set(numbers.tolist())):
            raise SpecError(
                f"cuts.spectra.exclude: the spectra are 0 to {len(run) - 1}, so none is number "
                f"{min(absent)}"
            )
        return Findings(cuts={"listed in the spec": np.isin(numbers, self.exclude)})
