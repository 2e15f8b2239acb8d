"""Arrays in memory, mapped or in HDF5, as the parts of a run."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.units import from_decibels
from haloscope.data.formats.arrays.on_disk import read_rows
from haloscope.data.frequency_axis import row_axes, same_step
from haloscope.data.log import column_names

_PLACE = "from_arrays"


@attrs.frozen(eq=False)
class Rows:
    """Any array of one or two dimensions, read by rows."""

    array: Any
    transposed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The rows and the columns."""
        shape = tuple(self.array.shape)
        return (1, *shape) if len(shape) == 1 else shape[:: -1 if self.transposed else 1]

    def transpose(self) -> "Rows":
        """Return the array with its two axes exchanged."""
        return attrs.evolve(self, transposed=not self.transposed)

    def __getitem__(self, key: tuple[Array, slice]) -> Array:
        rows, bins = key
        if len(self.array.shape) == 1:
            return np.tile(self.array[bins], (len(rows), 1))
        if isinstance(self.array, np.ndarray):
            return np.asarray((self.array.T if self.transposed else self.array)[rows, bins])
        return read_rows(self.array, rows, bins, transposed=self.transposed)


@attrs.frozen(eq=False)
class Linear:
    """Spectra stored in decibels or as amplitudes, converted to linear power when read."""

    source: Any
    decibels: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the source."""
        return tuple(self.source.shape)

    def __getitem__(self, key: tuple[Array, slice]) -> Array:
        values = np.asarray(self.source[key], float)
        with np.errstate(over="ignore"):
            return from_decibels(values) if self.decibels else values**2


def as_run_parts(
    frequency: Any, power: Any, table: Any, columns: Mapping[str, Any]
) -> tuple[Any, Quantity, dict[str, Quantity]]:
    """Return the power, the step and the log that `Run.from_arrays` was given."""
    if not (getattr(frequency, "unit", None) and frequency.unit.is_equivalent(u.Hz)):
        raise InputError(f"{_PLACE}: frequency needs a unit, as in frequency * u.Hz")
    source, axis = _as_power_source(power), Rows(np.asarray(frequency))
    count, bins = source.shape
    if axis.shape not in ((1, bins), (count, bins)):
        raise InputError(
            f"{_PLACE}: frequency has shape {np.shape(frequency)} and power {np.shape(power)}; "
            "each row of power must be one spectrum"
        )
    first, step = row_axes(axis, frequency.unit, _PLACE)
    given: dict[str, Any] = {}
    for name, values in {"table": table, **columns}.items():
        if hasattr(values, "columns") or isinstance(values, Mapping):
            given |= {key: values[key] for key in values.keys()}  # noqa: SIM118 - a table iterates over its rows
        elif values is not None:
            given[name] = values
    log = {"first_frequency": first, **column_names.from_mapping(given, _PLACE)}
    if not same_step(step[0].value, step.value, bins).all():
        log |= {"bin_step": step, "bin_count": bins * u.one}
    if "averages" not in log:
        # The spec may yet give it.
        log.setdefault("integration_time", np.nan * u.s)
    log = {name: per_spectrum(values, source.shape, name, _PLACE) for name, values in log.items()}
    return source, step.mean(), log


def per_spectrum(values: Quantity, shape: tuple[int, ...], name: str, place: object) -> Quantity:
    """Return a column with a row for each spectrum of power with this `shape`.

    One value stands for all spectra, and so does one row of temperatures for the bins.
    """
    count, bins = shape
    if name == "system_temperature" and count != bins:
        if values.shape in ((bins,), (1, bins)):
            return np.broadcast_to(values, shape, subok=True)
        if values.shape == (bins, count):
            return values.T
    if values.size == 1 or (values.size == count and values.size in values.shape):
        return np.ones(count) * values.ravel()
    if len(values) != count:
        raise InputError(
            f"{place}: {name!r} has shape {values.shape}, but there are {count} spectra"
        )
    return values


def _as_power_source(power: Any) -> Any:
    unit = getattr(power, "unit", None)
    if unit is not None or not hasattr(power, "dtype") or hasattr(power, "iloc"):
        power = np.asarray(power)
    if isinstance(power, np.ma.MaskedArray):
        power = np.ma.filled(power.astype(float), np.nan)
    if len(power.shape) not in (1, 2) or power.dtype.kind not in "fiu":
        raise InputError(
            f"{_PLACE}: power must be real numbers of shape (spectra, bins), not {power.dtype} of "
            f"shape {power.shape}"
        )
    source = power if isinstance(power, np.ndarray) and power.ndim == 2 else Rows(power)
    if unit is not None and str(unit).startswith("dB"):
        return Linear(source, decibels=True)
    amplitude = unit is not None and (
        unit.is_equivalent(u.V) or unit.is_equivalent(u.V / u.Hz**0.5)
    )
    return Linear(source, decibels=False) if amplitude else source
