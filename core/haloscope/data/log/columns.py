"""The quantities that are logged with a run's spectra."""

from collections.abc import Iterator, Mapping
from typing import Any

from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, choices
from haloscope.data.log.times import as_time

# The columns that the core understands: their unit, and their lowest and highest possible values.
COLUMNS: Mapping[str, tuple[str, float, float]] = {
    "first_frequency": ("Hz", 0.0, 1e13),
    "integration_time": ("s", 1e-9, 1e9),
    "averages": ("", 1.0, 1e18),
    "cavity_frequency": ("Hz", 1e3, 1e13),
    "local_oscillator": ("Hz", 1e3, 1e13),
    "loaded_q": ("", 1.0, 1e12),
    "coupling": ("", 1e-6, 1e4),
    "form_factor": ("", 1e-6, 1.0),
    "system_temperature": ("K", 1e-3, 1e4),
    "magnetic_field": ("T", 1e-6, 100.0),
}


# Columns that give a spectrum's frequency axis if its file does not. The first two are the outer
# edges. `first_if` is the signed offset of the first stored bin from the local oscillator.
AXIS_COLUMNS = ("start_frequency", "stop_frequency", "bin_step", "first_if")
# Columns that some spectra of a run may lack.
OPTIONAL_COLUMNS = ("time", "rbw", "log_averaging", "bin_count", *AXIS_COLUMNS)


class MissingColumnError(InputError, KeyError):
    """A model asked for a column that the run lacks."""

    __str__ = InputError.__str__


class Log(Mapping[str, Quantity]):
    """Named, read-only quantities. In a run's log, the first axis counts spectra."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self._columns: dict[str, Quantity] = {}
        self._selections: tuple[Array | slice, ...] = ()
        for name, values in columns.items():
            dated = name == "time" or getattr(getattr(values, "dtype", None), "kind", "") == "M"
            try:
                column = (as_time(values) if dated else Quantity(values, copy=None)).view()
            except (TypeError, ValueError) as error:
                raise InputError(f"column {name!r} must hold numbers: {error}") from None
            column.flags.writeable = False
            unit = COLUMNS[name][0] if name in COLUMNS else column.unit
            if not column.unit.is_equivalent(unit):
                wanted = f"a unit such as {unit}" if unit else "no unit"
                raise InputError(
                    f"column {name!r} needs {wanted}, but has {str(column.unit) or 'none'}"
                )
            self._columns[name] = column

    def __getitem__(self, name: str) -> Quantity:
        if name not in self._columns:
            raise MissingColumnError(f"the run has no {name!r}. {choices(name, self._columns)}")
        column = self._columns[name]
        for rows in self._selections:
            column = column[rows]
        return column

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return f"Log({', '.join(self)})"

    def to_table(self) -> Any:
        """Return the columns as an astropy QTable."""
        from astropy.table import QTable

        return QTable(dict(self))

    def without(self, name: str) -> "Log":
        """Return the log less one column."""
        rest = self.take(slice(None))
        rest._columns = {key: column for key, column in self._columns.items() if key != name}
        return rest

    def take(self, rows: Array | slice) -> "Log":
        """Return the log of some spectra. A column is indexed only when it is read, for speed."""
        taken = Log({})
        taken._columns, taken._selections = self._columns, (*self._selections, rows)
        return taken


def as_log(columns: Mapping[str, Any]) -> Log:
    """Return columns as a `Log`."""
    return columns if isinstance(columns, Log) else Log(columns)
