"""Cuts on the log: by time, by the range of any column, and on hardware injections."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.fields import setting
from haloscope.basics.numerics.intervals import intervals
from haloscope.basics.units import as_quantity
from haloscope.data.log.times import as_time, period
from haloscope.data.run import Run
from haloscope.framework.models import Cut, Findings, Mask

# An injection is masked over these fractions of its frequency, below and above it.
_BELOW, _ABOVE = 2e-7, 4e-6


def _check_time(value: Any) -> Any:
    """Check a time, and keep a TOML date as text so that a result can store it."""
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

    start: Any = attrs.field(default=None, converter=_check_time)
    stop: Any = attrs.field(default=None, converter=_check_time)

    def _unix_times(self) -> tuple[float, float]:
        start, stop = (
            default if end is None else float(as_time([end]).value[0])
            for end, default in ((self.start, -np.inf), (self.stop, np.inf))
        )
        if np.isnan(start - stop):
            raise SpecError(
                f"cuts.time: the clocks change at {self.start} or {self.stop}; add a zone"
            )
        if not start < stop:
            raise SpecError(f"cuts.time: {self.stop} must come after {self.start}")
        return start, stop

    def holds(self, begins: Array, ends: Array) -> Array:
        """Return true for each spectrum that lies wholly in the period."""
        start, stop = self._unix_times()
        return np.asarray((begins >= start) & (ends <= stop))

    def touches(self, begins: Array, ends: Array) -> Array:
        """Return true for each spectrum that lies even partly in the period."""
        start, stop = self._unix_times()
        return np.asarray(((ends > start) | (begins >= start)) & (begins <= stop))


@attrs.frozen(kw_only=True)
class TimeCut(Period, Cut):
    """Keep the spectra from `start` to `stop`, but not those that touch a period to `exclude`."""

    name = "time"

    exclude: tuple[Period, ...] = ()

    def apply(self, run: Run) -> Findings:
        begins = run.log["time"].to_value(u.s)
        ends = begins + np.nan_to_num(run.log.get("integration_time", 0 * u.s).to_value(u.s))
        kept, warnings = self.holds(begins, ends), []
        for number, excluded in enumerate(self.exclude, 1):
            touched = excluded.touches(begins, ends)
            kept = kept & ~touched
            if not touched.any():
                warnings.append(
                    f"Period {number} of cuts.time.exclude cuts nothing: the spectra are from "
                    f"{period(run.log['time'])}."
                )
        return Findings(cuts={self.name: ~kept}, warnings=warnings)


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
        # A mixed run is analysed in parts. Each part logs its spectra's numbers in the whole run.
        numbers = run.log.get("number_in_run", np.arange(len(run)) * u.one).value
        if "number_in_run" not in run.log and (absent := set(self.exclude) - set(numbers.tolist())):
            raise SpecError(
                f"cuts.spectra.exclude: the spectra are 0 to {len(run) - 1}, so none is number "
                f"{min(absent)}"
            )
        return Findings(cuts={"listed in the spec": np.isin(numbers, self.exclude)})


@attrs.frozen(kw_only=True)
class InjectedSignal(Period):
    """A synthetic axion's rest `frequency`, and when it was on."""

    frequency: u.Quantity = setting(unit="Hz", above=0)


@attrs.frozen(kw_only=True)
class HardwareInjections(Cut):
    """Mask from `below` to `above` each synthetic axion, in the spectra taken while it was on.

    They are listed in `signals`, or in the run's raw data. By default the mask reaches from 0.2 to
    4 parts per million of the frequency, which holds any halo's line.
    """

    name = "hardware-injections"

    below: u.Quantity | None = setting(None, unit="Hz", at_least=0)
    above: u.Quantity | None = setting(None, unit="Hz", above=0)
    signals: tuple[InjectedSignal, ...] = ()

    def apply(self, run: Run) -> Findings:
        spans: list[tuple[u.Quantity, int, int]] = []
        warnings = []
        if "injection_frequency" in run.raw:
            first, last = (run.raw[f"injection_{end}_spectrum"].value for end in ("first", "last"))
            spans += zip(run.raw["injection_frequency"], first, last + 1, strict=True)
        elif not (self.signals or run.raw):
            warnings.append(
                "The cut hardware-injections masks nothing: the run records no injection. List "
                "them in cuts.hardware-injections.signals."
            )
        for signal in self.signals:
            on = np.ones(len(run), bool)
            if signal.start is not None or signal.stop is not None:
                begins = run.log["time"].to_value(u.s)
                on = signal.touches(begins, begins + run.log["integration_time"].to_value(u.s))
                on |= np.isnan(begins)
            spans += [(signal.frequency, start, stop) for start, stop in intervals(on)]
            if not on.any():
                warnings.append(
                    f"No spectrum was taken during the injection at {signal.frequency}: they are "
                    f"from {period(run.log['time'])}."
                )
        masks = [
            Mask(
                start=at - (_BELOW * at if self.below is None else self.below),
                stop=at + (_ABOVE * at if self.above is None else self.above),
                first=int(first),
                last=int(stop) - 1,
            )
            for at, first, stop in spans
        ]
        return Findings(masks=masks, warnings=warnings)
