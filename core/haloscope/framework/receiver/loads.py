"""Fitting a table of hot and cold loads, and following the added noise in frequency and time."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, choices
from haloscope.basics.numerics.robust import mad_std
from haloscope.basics.units import frequency_unit_in, from_decibels
from haloscope.data.formats.instruments.headers import AMPLITUDE, DECIBELS, power_scale
from haloscope.data.formats.text.log_table import LogTable, read_table
from haloscope.data.formats.text.sheets import bracketed
from haloscope.data.log.column_names import label_unit, plain_name
from haloscope.physics import noise_temperature, y_factor_fit

# Rows whose frequencies agree to this fraction are at one frequency.
_SAME_FREQUENCY = 1e-7
# Loads whose noises agree to this fraction are one load, read twice.
_SAME_LOAD = 0.05
# A measurement ends at a pause this many times as long as itself.
_PAUSE = 3
# A load is left out if the others, three or more, miss it by this fraction of its power.
_MISFIT = 0.1


class Loads(NamedTuple):
    """The usable measurements by time: Hz, Unix seconds, added noise in K, and that one's error."""

    frequency: Array
    time: Array
    noise: Array
    error: Array

    def sweeps(self) -> Iterator[Array]:
        """Yield the measurements of each pass through the frequencies, by rising frequency."""
        first, low, high = 0, np.inf, -np.inf
        for row, frequency in enumerate(self.frequency.tolist()):
            if low <= frequency <= high and self.time[row] > self.time[row - 1]:
                yield first + np.argsort(self.frequency[first:row])
                first, low, high = row, np.inf, -np.inf
            low, high = min(low, frequency), max(high, frequency)
        yield first + np.argsort(self.frequency[first:])

    def at(self, frequency: Array, time: Array) -> Array:
        """Return the added noise, from the nearest sweeps before and after that cover a frequency.

        Where no sweep does, the measurement that is nearest in frequency is taken.
        """
        order = np.argsort(self.frequency, kind="stable")
        found = np.interp(frequency, self.frequency[order], self.noise[order])
        nearest = np.full((2, *found.shape), np.inf)
        values = np.array([found, found])
        for rows in self.sweeps():
            nodes = self.frequency[rows]
            # A sweep reaches one of its steps past its ends.
            step = np.ptp(nodes) / max(len(rows) - 1, 1) if np.ptp(self.frequency) else np.inf
            covers = (frequency >= nodes[0] - step) & (frequency <= nodes[-1] + step)
            noise, taken = (np.interp(frequency, nodes, v[rows]) for v in (self.noise, self.time))
            for side, gap in enumerate((time - taken, taken - time)):
                better = covers & (gap >= 0) & (gap < nearest[side])
                nearest[side][better], values[side][better] = gap[better], noise[better]
        weight = 1 / (nearest + 1)
        total = weight.sum(axis=0)
        return np.asarray(
            np.divide((weight * values).sum(axis=0), total, out=found, where=total > 0)
        )


def read_loads(path: Path) -> tuple[Loads, list[str]]:
    """Fit each measurement in a table. Return them, and a warning on each that is left out."""
    table = read_table(path, ("load_temperature", "load_temperature_k", "load_temperature_mk"))
    frequency, physical, power = _columns(table)
    time = table.columns()[0]["time"].value if "time" in table.names else np.zeros(len(power))
    valid = (
        (frequency > 0)
        & (physical > 0)
        & (power > 0)
        & np.isfinite(frequency + physical + power + time)
    )
    warnings = [
        f"{table.places[row]}: a value is missing or impossible, so the load is left out."
        for row in np.flatnonzero(~valid).tolist()
    ]
    load = np.zeros(len(power))
    load[valid] = noise_temperature(frequency[valid] * u.Hz, physical[valid] * u.K).value
    fits, residuals = [], []
    for rows in _measurements(np.flatnonzero(valid), frequency, time, load):
        rows, faults = _rising(rows, load, power)
        warnings += [
            f"{table.places[row]}: this load gives no rise in power that agrees with the others, "
            "and is left out."
            for row in faults
        ]
        if fault := _fault(load[rows], power[rows]):
            every = np.append(rows, faults).astype(int)
            warnings.append(
                f"{table.places[every.max()]}: the loads at {frequency[every[0]] / 1e9:.7g} GHz "
                f"give {fault}, and are left out."
            )
            continue
        gain, noise = y_factor_fit(load[rows], power[rows])
        left = power[rows] / (gain * (load[rows] + noise)) - 1
        residuals += [left * np.sqrt(len(rows) / (len(rows) - 2))] if len(rows) > 2 else []
        fits.append(
            (
                frequency[rows].mean(),
                time[rows].mean(),
                noise,
                _error_per_unit(load[rows], float(noise)),
            )
        )
    if not fits:
        raise InputError(f"{path}: no frequency has two usable loads. {' '.join(warnings[:2])}")
    found = Loads(*np.transpose(sorted(fits, key=lambda fit: (fit[1], fit[0]))))
    return found._replace(error=found.error * _fractional_error(found, residuals)), warnings


def _columns(table: LogTable) -> tuple[Array, Array, Array]:
    """Return the frequencies in Hz, the loads' temperatures in K, and the linear powers."""

    def column(*starts: str) -> tuple[Array, str]:
        labels = table.body.labels
        found = [i for i, label in enumerate(labels) if plain_name(label).startswith(starts)]
        if len(found) != 1:
            raise InputError(
                f"{table.top}: it needs one column {starts[0]!r}. {choices(starts[0], labels)}"
            )
        return table.body.quantities(found[0], None)[0].value, labels[found[0]]

    (frequency, hertz), (load, kelvin), (power, scale) = (
        column("frequency", "freq"),
        column("load_temperature"),
        column("power"),
    )
    ending = plain_name(kelvin).removeprefix("load_temperature").strip("_")
    units = frequency_unit_in(hertz), label_unit(f"x [{ending}]" if ending else kelvin, table.top)
    if units[0] is None or units[1] is None or not units[1].is_equivalent(u.K):
        raise InputError(
            f"{table.top}: name the units, as in frequency [GHz] and load_temperature [K]"
        )
    kind = power_scale(bracketed(scale)[1] or scale)
    power = from_decibels(power) if kind == DECIBELS else power**2 if kind == AMPLITUDE else power
    return frequency * units[0].to(u.Hz), load * units[1].to(u.K), power


def _measurements(rows: Array, frequency: Array, time: Array, load: Array) -> Iterator[Array]:
    """Yield the rows of each measurement: the loads at one frequency, until they begin again."""
    rows = rows[np.argsort(frequency[rows], kind="stable")]
    for same in np.split(
        rows, np.flatnonzero(np.diff(np.log(frequency[rows])) > _SAME_FREQUENCY) + 1
    ):
        taken: list[int] = []
        for row in same[np.argsort(time[same], kind="stable")].tolist():
            alike = np.abs(load[taken] / load[row] - 1) < _SAME_LOAD
            if taken and not alike.all() and (pause := time[row] - time[taken[-1]]) > 0:
                span = time[taken[-1]] - time[taken[0]]
                if pause > _PAUSE * span or (alike.any() and not alike[-1]):
                    yield np.array(taken)
                    taken = []
            taken.append(row)
        if taken:
            yield np.array(taken)


def _rising(rows: Array, load: Array, power: Array) -> tuple[Array, list[int]]:
    """Return a measurement without the one load, if there is just one, that spoils it."""

    def spoilt(some: Array) -> bool:
        if _fault(load[some], power[some]):
            return True
        gain, noise = y_factor_fit(load[some], power[some])
        return bool(np.abs(power[some] / (gain * (load[some] + noise)) - 1).max() > _MISFIT)

    if len(rows) < 3 or not spoilt(rows):
        return rows, []
    mends = [i for i in range(len(rows)) if not spoilt(np.delete(rows, i))]
    # Of three loads any two fit, so the one to go is the hotter of two that show no rise.
    colder = load[rows] < (1 - _SAME_LOAD) * load[rows, None]
    flat = colder & (power[rows] * (1 + _SAME_LOAD / 2) >= power[rows, None])
    mends = mends if len(mends) == 1 else [i for i in mends if flat[i].any()]
    return (
        (np.delete(rows, mends[0]), [int(rows[mends[0]])])
        if len(mends) == 1
        else (rows[:0], rows.tolist())
    )


def _fault(load: Array, power: Array) -> str:
    if len(load) < 2 or np.ptp(load) < _SAME_LOAD * load.max():
        return "fewer than two temperatures"
    with np.errstate(all="ignore"):
        gain, noise = y_factor_fit(load, power)
    if not gain * np.ptp(load) > _SAME_LOAD / 5 * power.max():
        return "no rise in power"
    return "a negative noise" if noise < 0 else ""


def _error_per_unit(load: Array, noise: float) -> float:
    """Return the error of the added noise, over the fractional error of each power."""
    inverse = 1 / (load + noise)
    return float(np.sum((inverse - inverse.mean()) ** 2) ** -0.5)


def _fractional_error(loads: Loads, residuals: list[Array]) -> float:
    """Return that of a power, from the residuals or, with two loads, from nearby frequencies."""
    if residuals:
        return float(np.sqrt(np.mean(np.concatenate(residuals) ** 2)))
    bends = [np.diff(loads.noise[rows], 2) / loads.error[rows][1:-1] for rows in loads.sweeps()]
    every = np.concatenate(bends)
    return float(mad_std(every)) / np.sqrt(6) if every.size else 0.0
