"""Side logs as series of numbers: one for each sensor, and one from many files of a day each."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.display import LazyTexts
from haloscope.basics.errors import InputError
from haloscope.data.formats.text.log_table import LogTable, Style, read_table
from haloscope.data.log.column_names import KNOWN_COLUMNS
from haloscope.data.log.times import as_time

# A side log is joined to the spectra by the first of these columns that it has.
KEYS = ("file", "time", "cavity_frequency")
# What databases and loggers call the column that says whose reading a row holds.
_SENSOR_LABELS = {"sensor", "channel", "name", "tag", "id", "key", "variable", "parameter", "field"}
# The rows in which a table's sensors are looked for.
_ROWS_CHECKED = 2000
# At most this many of a table's bad cells are reported.
_MAX_FAULTS_REPORTED = 5


@attrs.frozen(kw_only=True, eq=False)
class Series:
    """The numbers of a side log, which is joined by its `key`.

    `places` names each row in messages, and `files` holds the cells of any column ``file``.
    """

    name: str
    key: str
    columns: dict[str, Quantity]
    places: Sequence[str]
    faults: list[str]
    files: Sequence[str] = ()
    zone_is_guessed: bool = False


def read_series(files: Sequence[Path], style: Style) -> list[Series]:
    """Return the series in some tables, in the order in which they can be joined."""
    found = [series for path in files for series in _series_in(path, style, len(files))]
    for name, label in style.columns.items():
        if not any(name in (own.key, *own.columns, "date") for own in found):
            sensor = f" from the sensor {style.sensors[name]!r}" if name in style.sensors else ""
            labels = read_table(files[0], KEYS, style).body.labels
            raise InputError(
                f"log.columns.{name}: there is no column {label!r}{sensor} in {files[0].name}, "
                f"only {', '.join(labels)}"
            )
    alike: dict[object, list[Series]] = {}
    for series in found:
        units = frozenset((name, values.unit) for name, values in series.columns.items())
        alike.setdefault(units if series.key == "time" else id(series), []).append(series)
    joined = [_as_one(logs) for group in alike.values() for logs in _sequences(group)]
    return sorted(map(_dated, joined), key=lambda series: KEYS.index(series.key))


def _series_in(path: Path, style: Style, parts: int) -> Iterator[Series]:
    table = read_table(path, KEYS, style, parts)
    if "file" in table.names or not (column := _sensor_column(table, style)):
        yield _whole(table)
        return
    if not style.sensors:
        sensors = sorted(set(table.texts(column, slice(_ROWS_CHECKED))))
        raise InputError(
            f"{table.name}: its rows come from several sensors ({', '.join(sensors[:20])}), named "
            f"in the column {column!r}. Say which gives each quantity, as in "
            f'log.sensors.system_temperature = "{sensors[0]}"'
        )
    for name, sensor in style.sensors.items():
        # The one column of readings is a different quantity for each sensor.
        labels = {
            key: label
            for key, label in style.columns.items()
            if key == name or key not in style.sensors
        }
        own = (
            read_table(path, KEYS, attrs.evolve(style, columns=labels), parts)
            if labels != style.columns
            else table
        )
        if (rows := np.flatnonzero(own.rows_with(column, sensor))).size and name in own.names:
            yield _some_rows(_whole(own), name, rows)


def _whole(table: LogTable) -> Series:
    key = next(key for key in KEYS if key in table.names)
    columns, faults = table.columns(bare_times=True)
    if key == "time" and key not in columns:
        raise InputError(faults[0])
    names = table.column_names_by_position.values()
    if len(names) == 1:
        raise InputError(f"{table.name}: it has no column besides {key!r}")
    return Series(
        name=table.name,
        key=key,
        columns={name: values for name, values in columns.items() if name in names},
        places=table.places,
        faults=faults[:_MAX_FAULTS_REPORTED],
        files=table.texts("file") if key == "file" else (),
        zone_is_guessed=key == "time" and table.zone_is_guessed,
    )


def _some_rows(series: Series, name: str, rows: np.ndarray) -> Series:
    columns = {own: series.columns[own][rows] for own in (series.key, name)}
    places = LazyTexts(len(rows), lambda i: series.places[rows[i]])
    return attrs.evolve(series, columns=columns, places=places)


def _sensor_column(table: LogTable, style: Style) -> str:
    """Return the column that names each row's sensor, if the rows come from several."""
    for name in (
        name for name in table.column_names_by_position.values() if name not in KNOWN_COLUMNS
    ):
        cells = table.texts(name, slice(_ROWS_CHECKED))
        if style.sensors and any(
            table.rows_with(name, own).any() for own in style.sensors.values()
        ):
            return name
        distinct, changes = len(set(cells)), sum(a != b for a, b in pairwise(cells))
        in_turn = 2 * changes > len(cells) and all(cell[:1].isalpha() for cell in cells)
        labelled = _SENSOR_LABELS & set(name.split("_"))
        named = labelled and all(cell[:1].isalpha() or cell.isdigit() for cell in cells)
        if 1 < distinct <= len(cells) / 2 and (named or in_turn):
            return name
    return ""


def _sequences(group: list[Series]) -> list[list[Series]]:
    """Sort logs of the same columns into the fewest sequences within which none overlap in time."""
    if len(group) == 1 or not all(np.isfinite(own.columns["time"]).any() for own in group):
        return [[series] for series in group]
    found: list[list[Series]] = []
    for series in sorted(group, key=_period):
        earlier = (logs for logs in found if _period(logs[-1])[1] <= _period(series)[0])
        if (logs := next(earlier, None)) is None:
            found.append(logs := [])
        logs.append(series)
    return found


def _period(series: Series) -> tuple[float, float]:
    times = series.columns["time"].value
    return float(np.nanmin(times)), float(np.nanmax(times))


def _as_one(group: list[Series]) -> Series:
    """Return logs that follow each other as one series."""
    if len(group) == 1:
        return group[0]
    starts = [0, *accumulate(len(own.columns["time"]) for own in group)]

    def place(row: int) -> str:
        return group[(i := bisect_right(starts, row) - 1)].places[row - starts[i]]

    return attrs.evolve(
        group[0],
        name=f"{group[0].name} and {len(group) - 1} more",
        columns={
            name: np.concatenate([own.columns[name] for own in group]) for name in group[0].columns
        },
        places=LazyTexts(starts[-1], place),
        faults=[fault for own in group for fault in own.faults][:_MAX_FAULTS_REPORTED],
    )


def _dated(series: Series) -> Series:
    if "time" not in series.columns or series.columns["time"].unit != u.one:
        return series
    return attrs.evolve(series, columns=series.columns | {"time": as_time(series.columns["time"])})
