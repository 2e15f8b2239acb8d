"""A run, and a batch of its spectra."""

import hashlib
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.display import Summarised, duration, span, titled
from haloscope.basics.errors import InputError
from haloscope.basics.numerics.robust import bin_to_bin_noise
from haloscope.data.frequency_axis import check_spectrum_size
from haloscope.data.log.columns import COLUMNS, Log, as_log
from haloscope.data.log.times import period
from haloscope.data.power_sources import as_run_parts
from haloscope.physics import quantum_temperature

MAX_SCAN_BINS = 50_000_000
# Squeezing can bring the noise below the vacuum level. But if a few spectra are also this many
# times below the run's median, their sensor has dropped out.
_DROPOUT_FACTOR = 3


def _as_step(step: Quantity) -> Quantity:
    if not (isinstance(step, Quantity) and step.unit.is_equivalent(u.Hz) and step.isscalar):
        raise InputError(f"step must be one frequency with its unit, not {step!r}")
    if step == 0 or not np.isfinite(step):
        raise InputError(f"step must be finite and not zero, but is {step}")
    return step.to(u.Hz)


class PowerSource(Protocol):
    """Spectra that are read on demand. A two-dimensional numpy array is one."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of spectra, and of bins in each."""

    def __getitem__(self, key: tuple[Array, slice], /) -> Array:
        """Return the power in a range of bins of the given spectra."""


@attrs.frozen(kw_only=True)
class Origin:
    """Where a run came from.

    Attributes
    ----------
    name
        What reports call the run.
    experiment
        The experiment that recorded it, if known.
    simulated, seed
        Whether a simulator made it, and from which seed.
    files
        The files read; the analysis hashes them.
    inputs
        The SHA-256 of the files that it was imported from, by name.
    injections
        One record for each axion that was added to it.
    blind
        The part of a blind injection's record that is not secret, if it has one.
    search
        For a rescan taken from a plan, the search that the plan belongs to.
    notes
        What its reader found wrong. They become the analysis's warnings.
    transform
        The ``window`` and ``overlap`` of its FFTs, if its spectra were made here from samples.
    states
        The state of each of the `files` when it was read, by which a later change is noticed.
    stamps
        The size and SHA-256, when it was read, of each of the `files` that may since grow or go.
    source
        How to get it again: the ``paths`` that were read, or what was ``simulated``.
    """

    name: str = "run"
    experiment: str = ""
    simulated: bool = False
    seed: int | None = None
    files: tuple[Path, ...] = ()
    inputs: Mapping[str, str] = attrs.field(factory=dict)
    injections: tuple[Mapping[str, Any], ...] = ()
    blind: Mapping[str, Any] | None = None
    search: str = ""
    notes: tuple[str, ...] = ()
    transform: Mapping[str, Any] | None = None
    states: Mapping[Path, tuple[int, ...]] = attrs.field(factory=dict, eq=False, repr=False)
    stamps: Mapping[Path, tuple[int, str]] = attrs.field(factory=dict, eq=False, repr=False)
    source: Mapping[str, Any] = attrs.field(factory=dict, eq=False, repr=False)

    @property
    def fixed_files(self) -> list[Path]:
        """Those of the `files` that must not change until the analysis ends."""
        return [path for path in self.files if path not in self.stamps]


@attrs.frozen(kw_only=True, eq=False)
class Spectra:
    """A batch of spectra, with frequency rising along each row.

    Attributes
    ----------
    power
        Shape (spectra, bins), in any linear unit.
    bad
        True where a bin must be ignored. `power` is finite there but means nothing.
    start
        The RF centre of each spectrum's first bin.
    bin_width
        The width of a bin.
    log
        The run's log for these spectra.
    """

    power: Array
    bad: Array
    start: Quantity
    bin_width: Quantity
    log: Log = attrs.field(converter=as_log)

    @cached_property
    def frequency(self) -> Quantity:
        """The RF centre of every bin, shape (spectra, bins)."""
        return (self.start.to_value(u.Hz)[:, None] + self._offsets) << u.Hz

    @cached_property
    def detuning(self) -> Quantity:
        """`frequency` less the cavity's. Small enough for float32, and quicker to use."""
        first = (self.start - self.log["cavity_frequency"]).to_value(u.Hz)
        return (first.astype(np.float32)[:, None] + self._offsets.astype(np.float32)) << u.Hz

    @cached_property
    def sigma(self) -> Array:
        """Each spectrum's expected standard deviation, as a fraction of its power.

        It is the spectrometer's value, or 1/√(Δν τ) before calibration.
        """
        if "bin_noise" in self.log:
            return np.asarray(self.log["bin_noise"].value)
        averages = self.bin_width.to_value(u.Hz) * self.log["integration_time"].to_value(u.s)
        return np.asarray(averages**-0.5)

    @cached_property
    def scatter(self) -> Array:
        """Each spectrum's measured standard deviation, as a fraction of its power.

        It comes from the differences between neighbouring bins, so narrow lines and the baseline
        hardly affect it. Compare it with `sigma`, the expected value.
        """
        return bin_to_bin_noise(self.power)

    @property
    def _offsets(self) -> Array:
        return np.arange(self.power.shape[1]) * float(self.bin_width.to_value(u.Hz))

    def column(self, name: str) -> Quantity:
        """Return a column of the log with shape (spectra, 1), to broadcast against the bins."""
        return self.log[name][:, None]

    def take(self, rows: Array | slice) -> "Spectra":
        """Return some of the spectra."""
        return attrs.evolve(
            self,
            power=self.power[rows],
            bad=self.bad[rows],
            start=self.start[rows],
            log=self.log.take(rows),
        )

    def crop(self, first: int, count: int) -> "Spectra":
        """Return `count` bins of each spectrum, from bin `first`."""
        bins = slice(first, first + count)
        start = self.start + first * self.bin_width
        return attrs.evolve(self, power=self.power[:, bins], bad=self.bad[:, bins], start=start)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Run(Summarised):
    """The spectra of a scan, in the order taken, and what was logged with them.

    Attributes
    ----------
    power
        Shape (spectra, bins), as recorded, in any linear unit: an array or a `PowerSource`.
    step
        The RF change from one stored bin to the next; negative where IF runs against RF.
    log
        A row for each spectrum. It needs ``first_frequency``, the RF centre of the first stored
        bin, and ``integration_time`` or ``averages``; the spec's models say what else.
    raw
        Auxiliary measurements of any shape, for the models to calibrate from.
    labels
        What error messages call each spectrum, such as a file and row.
    origin
        Where the run came from.
    sources
        The file of each spectrum, by which a side log may name it.

    Notes
    -----
    Where spectra differ in length or bin width, the columns ``bin_count`` and ``bin_step`` give
    each one's, and `power` is padded with NaN.
    """

    power: PowerSource
    step: Quantity = attrs.field(converter=_as_step)
    log: Log = attrs.field(converter=as_log)
    raw: Log = attrs.field(default=Log({}), converter=as_log)
    labels: tuple[str, ...] = ()
    origin: Origin = Origin()
    sources: tuple[str, ...] = ()

    def __attrs_post_init__(self) -> None:
        name = self.origin.name
        if len(self.power.shape) != 2 or 0 in self.power.shape:
            raise InputError(f"{name}: power has shape {self.power.shape}, not (spectra, bins)")
        check_spectrum_size(self.bins, name)
        averaging = "averages" if "averages" in self.log else "integration_time"
        for column in ("first_frequency", averaging, *self.log):
            if column not in self.log:
                raise InputError(f"{name}: the log needs a column {column!r}")
            if self.log[column].shape[:1] != (len(self),):
                raise InputError(
                    f"{name}: column {column!r} has shape {self.log[column].shape}, "
                    f"but there are {len(self)} spectra"
                )

    @classmethod
    def from_arrays(
        cls, frequency: Quantity, power: Any, table: Any = None, **columns: Any
    ) -> "Run":
        """Make a run from arrays. Memory-mapped and h5py arrays are not loaded.

        Parameters
        ----------
        frequency
            The RF centre of each bin, with its unit: shape (bins,) or (spectra, bins).
        power
            Shape (spectra, bins) or (bins,), in any linear unit, or a quantity in decibels.
        table
            A pandas frame, an astropy table or a dict, with a row for each spectrum. A label may
            hold its unit, as in ``"cavity_frequency [GHz]"``.
        **columns
            More columns, as quantities. One value stands for all spectra.
        """
        power, step, log = as_run_parts(frequency, power, table, columns)
        return cls(power=power, step=step, log=log, origin=Origin(name="arrays"))

    def __len__(self) -> int:
        return self.power.shape[0]

    @property
    def bins(self) -> int:
        """The number of bins in each spectrum."""
        return self.power.shape[1]

    @property
    def mixed(self) -> bool:
        """Whether its spectra differ in length or in bin width."""
        return "bin_count" in self.log and "bin_step" in self.log

    @cached_property
    def bin_width(self) -> Quantity:
        """The width of a bin."""
        return abs(self.step)

    @cached_property
    def lowest_frequency(self) -> Quantity:
        """The RF centre of each spectrum's lowest bin."""
        return self.log["first_frequency"].to(u.Hz) + min(self.step, 0 * u.Hz) * (self.bins - 1)

    @cached_property
    def fingerprint(self) -> str:
        """A short hash that identifies the data, whichever file format held it."""
        rows = np.unique(np.linspace(0, len(self) - 1, 8).astype(int))
        power = np.asarray(self.power[rows, slice(0, self.bins)], dtype=float)
        frequency = np.round(self.log["first_frequency"].to_value(u.Hz))
        return hashlib.sha256(frequency.tobytes() + power.tobytes()).hexdigest()[:16]

    def label(self, row: int) -> str:
        """Return what to call a spectrum in a message."""
        return self.labels[row] if self.labels else f"{self.origin.name}, spectrum {row}"

    def faults(self, rows: Array) -> dict[int, str]:
        """Return those of `rows` whose log values are impossible, each with the reason."""
        found: dict[int, str] = {}
        for name, (unit, low, high) in COLUMNS.items():
            if name in self.log and not (name == "averages" and "integration_time" in self.log):
                values = self.log[name].to_value(unit)
                if values.ndim > 1:
                    raise InputError(
                        f"{self.origin.name}: {name} has shape {values.shape}, but the spec's "
                        "models need one value for each spectrum"
                    )
                for row in rows[~((values[rows] >= low) & (values[rows] <= high))].tolist():
                    limits = f"it must lie between {low:g} and {high:g} {unit}".strip()
                    why = f"{name} is {self.log[name][row]:g}, which cannot be; {limits}"
                    if name == "first_frequency":
                        why += ". If the frequencies are IF, set reader.sideband"
                    found.setdefault(
                        row, f"there is no value for {name}" if np.isnan(values[row]) else why
                    )
        if "cavity_frequency" in self.log and not self.mixed:
            span = self.bins * self.bin_width
            lowest, cavity = self.lowest_frequency, self.log["cavity_frequency"]
            for row in rows[(abs(cavity - lowest - span / 2) > 1.5 * span)[rows]].tolist():
                found.setdefault(
                    row,
                    f"cavity_frequency is {cavity[row].to(u.GHz):.9g}, far outside its spectrum, "
                    f"which starts at {lowest[row].to(u.GHz):.9g} and spans {span.to(u.kHz):.4g}; "
                    "check the units of both, or if the spectrum's frequencies are IF, give the "
                    "column local_oscillator and reader.sideband",
                )
        for row in self._temperature_dropouts(rows).tolist():
            found.setdefault(
                row,
                f"system_temperature is {self.log['system_temperature'][row]:.3g}, under the "
                "vacuum's noise and far under that of the other spectra",
            )
        return {row: f"{self.label(row)}: {found[row]}" for row in sorted(found)}

    def _temperature_dropouts(self, rows: Array) -> Array:
        """Return the `rows` with an impossibly low noise, which would outweigh all the others."""
        noise = self.log.get("system_temperature", np.full(len(self), np.nan) * u.K)[rows]
        if np.isnan(noise).all():
            return rows[:0]
        vacuum = quantum_temperature(self.lowest_frequency[rows]) / 2
        return np.asarray(rows[(noise < vacuum) & (noise < np.nanmedian(noise) / _DROPOUT_FACTOR)])

    def check(self, rows: Array) -> None:
        """Refuse impossible log values in `rows`, and cavities far from their spectra."""
        if faults := self.faults(rows):
            raise InputError(faults[min(faults)])

    def with_columns(self, columns: Mapping[str, Quantity]) -> "Run":
        """Return the run with columns added to its log, or replaced."""
        return attrs.evolve(self, log=Log({**self.log, **columns}))

    def read(self, rows: Array, first: int | Array = 0, count: int | None = None) -> Spectra:
        """Read some spectra, with their bins in order of rising RF.

        `first` (one for all, or one each) counts bins from the lowest frequency. Bins that are
        not finite and positive are marked bad.
        """
        rows = np.atleast_1d(rows)
        firsts = np.broadcast_to(first, rows.shape)
        count = self.bins - int(firsts.max()) if count is None else count
        low, high = int(firsts.min()), int(firsts.max()) + count
        falling = self.step.value < 0
        stored = slice(self.bins - high, self.bins - low) if falling else slice(low, high)
        power = np.asarray(self.power[rows, stored])
        power = power.astype(np.result_type(power, np.float32), copy=False)
        all_good = power.min() > 0 and np.isfinite(power.max())
        power = take_windows(power[:, ::-1] if falling else power, firsts - low, count)
        if all_good:
            bad = np.zeros(power.shape, bool)
        else:
            bad = ~((power > 0) & np.isfinite(power))
            good = np.maximum((~bad).sum(axis=1, keepdims=True), 1)
            level = np.where(bad, 0, power).sum(axis=1, keepdims=True, dtype=float) / good
            power = np.where(bad, np.where(level > 0, level, 1).astype(power.dtype), power)
        return Spectra(
            power=power,
            bad=bad,
            start=self.lowest_frequency[rows] + firsts * self.bin_width,
            bin_width=self.bin_width,
            log=self.log.take(rows),
        )

    def outline(self, rows: Array, start: Quantity, count: int) -> Spectra:
        """Return flat spectra of `count` bins from RF `start`, without reading any power.

        Models can be evaluated on them as on real spectra.
        """
        shape = (len(rows), count)
        return Spectra(
            power=np.broadcast_to(1.0, shape),
            bad=np.broadcast_to(False, shape),
            start=start,
            bin_width=self.bin_width,
            log=self.log.take(rows),
        )

    def batches(self, first: int = 0, count: int | None = None) -> Iterator[Spectra]:
        """Yield every spectrum in order, in batches that fit in memory."""
        size = max(1, 2**20 // (count or self.bins))
        for row in range(0, len(self), size):
            yield self.read(np.arange(row, min(row + size, len(self))), first, count)

    def to_table(self) -> Any:
        """Return the log as an astropy QTable, with a row for each spectrum."""
        return self.log.to_table()

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        origin, lowest = self.origin, self.lowest_frequency[np.isfinite(self.lowest_frequency)]
        labels = ["SIMULATED DATA"] if origin.simulated else []
        if origin.injections or origin.blind:
            labels.append("INJECTED SIGNALS")
        size = (
            "mixed lengths or bin widths"
            if self.mixed
            else f"{self.bins} bins of {self.bin_width:.6g}"
        )
        ends = np.append(lowest, lowest + (self.bins - 1) * self.bin_width)
        time = np.nansum(self.log.get("integration_time", 0 * u.s))
        return titled(f"Run: {origin.name}", labels), {
            "spectra": f"{len(self):,}, with {size}",
            "range": span(ends, u.GHz) if ends.size and not self.mixed else "",
            "live time": duration(time) if time > 0 else "",
            "dates": period(self.log["time"]) if "time" in self.log else "",
            "columns": ", ".join(self.log),
        }


def take_windows(values: Array, first: Array, count: int) -> Array:
    """Return `count` bins from `first[i]` of each row, or of one row shared by all."""
    if (first == first[0]).all():
        return values[..., first[0] : first[0] + count]
    windows = np.lib.stride_tricks.sliding_window_view(values, count, axis=-1)
    return np.asarray(windows[first] if values.ndim == 1 else windows[np.arange(len(first)), first])
