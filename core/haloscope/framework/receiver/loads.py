"""Fitting a table of hot and cold loads, and following the added noise in frequency and time."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
from scipy.ndimage import median_filter

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, choices
from haloscope.basics.numerics.robust import mad_std
from haloscope.basics.units import frequency_unit_in, from_decibels, number_and_unit
from haloscope.data.formats.instruments.headers import AMPLITUDE, DECIBELS, power_scale
from haloscope.data.formats.text.log_table import LogTable, Style, read_table
from haloscope.data.formats.text.sheets import Sheet, bracketed
from haloscope.data.log.column_names import label_unit, plain_name
from haloscope.physics import noise_temperature, y_factor_fit

# Rows whose frequencies agree to this fraction are at one frequency.
_SAME_FREQUENCY = 1e-7
# Loads whose noises agree to this fraction are one load, read twice.
_SAME_LOAD = 0.05
# A measurement ends at a pause of 12 hours. Once it has two loads, it also ends at one of an hour
# that is three times as long as itself.
_LONGEST_PAUSE, _SHORT_PAUSE, _PAUSE = 12 * 3600, 3600, 3
# Loads disagree if one lies this fraction of its power off their line, for its leverage. A load
# that reads 10% low is then found, and a gain that drifts by 1% is not.
_MISFIT = 0.035
# A measurement is left out if it lies this fraction, and this many σ, under the 5 around it.
_DIP, _DIP_SIGMA, _NEIGHBOURS = 0.15, 5, 5
# A table reaches one step past its ends, within these fractions of the frequency. It does not
# cover a gap that is this many times as wide as the steps beside it.
_MARGINS, _GAP = (1e-3, 1e-2), 10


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

    def ranges(self) -> Array:
        """Return the start and the stop, in Hz, of each range of frequencies that is covered."""
        known = np.unique(self.frequency)
        known = known[np.diff(np.log(known), prepend=0) > _SAME_FREQUENCY]
        steps = np.pad(np.diff(known), 1)
        beside = np.maximum(steps[:-2], steps[2:])
        gaps = (beside > 0) & (steps[1:-1] > np.maximum(_GAP * beside, 2 * _MARGINS[1] * known[1:]))
        ends = []
        for own in np.split(known, np.flatnonzero(gaps) + 1):
            step = np.diff(own)[[0, -1]] if len(own) > 1 else np.zeros(2)
            margin = np.clip(step, *np.outer(_MARGINS, own[[0, -1]]))
            ends.append(own[[0, -1]] + margin * [-1, 1])
        return np.array(ends)

    def highest_within(self, hertz: float) -> "Loads":
        """Return the loads with each noise raised to the highest of its sweep within a distance."""
        noise = self.noise.copy()
        for rows in self.sweeps():
            own = self.frequency[rows]
            low, high = (
                np.searchsorted(own, own - hertz),
                np.searchsorted(own, own + hertz, "right"),
            )
            # One more on each side, because the noise is interpolated between measurements.
            ends = np.column_stack([np.maximum(low - 1, 0), np.minimum(high + 1, len(own))]).ravel()
            noise[rows] = np.maximum.reduceat(np.append(self.noise[rows], 0), ends)[::2]
        return self._replace(noise=noise)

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
            step = np.median(np.diff(nodes)) if len(rows) > 1 else _MARGINS[0] * nodes[0]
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
    needed = ("load_temperature", "load_temperature_k", "load_temperature_mk")
    table = read_table(path, needed, Style(numeric=("freq", "load_temperature", "power")))
    frequency, physical, power = _columns(table)
    time = table.times().value if "time" in table.names else np.zeros(len(power))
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
    groups = list(_measurements(np.flatnonzero(valid), frequency, time, load))
    readings = [_readings(rows, load, power) for rows in groups]
    # A measurement that can be read in several ways is used only if there is no better one.
    clear = any(len(own) == 1 and not _fault(load[own[0]], power[own[0]]) for own in readings)
    fits, residuals = [], []
    for every, own in zip(groups, readings, strict=True):
        rows = own[0] if own else every
        doubtful = not own or (clear and len(own) > 1)
        if fault := "powers that disagree" if doubtful else _fault(load[rows], power[rows]):
            warnings.append(
                f"{table.places[every.max()]}: the loads at {frequency[every[0]] / 1e9:.7g} GHz "
                f"give {fault}, and are left out."
            )
            continue
        doubt = " Another load may be at fault, but this choice gives the most noise."
        warnings += [
            f"{table.places[row]}: this load is left out, because it gives no rise in power that "
            f"agrees with the others.{doubt * (len(own) > 1)}"
            for row in np.setdiff1d(every, rows).tolist()
        ]
        gain, noise = y_factor_fit(load[rows], power[rows])
        left = power[rows] / (gain * (load[rows] + noise)) - 1
        residuals += [left * np.sqrt(len(rows) / (len(rows) - 2))] if len(rows) > 2 else []
        error = _error_per_unit(load[rows], float(noise))
        fits.append((frequency[rows].mean(), time[rows].mean(), noise, error))
    if not fits:
        raise InputError(
            f"{path}: no frequency has two usable loads within 12 hours. {' '.join(warnings[:2])}"
        )
    found = Loads(*np.transpose(sorted(fits, key=lambda fit: (fit[1], fit[0]))))
    found, dips = _without_dips(found)
    warnings += [
        f"{path.name}: the loads at {at / 1e9:.7g} GHz give far less noise than those beside them, "
        "and are left out."
        for at in dips
    ]
    return found._replace(error=found.error * _fractional_error(found, residuals)), warnings


def _columns(table: LogTable) -> tuple[Array, Array, Array]:
    """Return the frequencies in Hz, the loads' temperatures in K, and the linear powers."""

    labels = table.body.labels

    def column(*starts: str) -> int:
        found = [i for i, label in enumerate(labels) if plain_name(label).startswith(starts)]
        if len(found) != 1:
            raise InputError(
                f"{table.top}: it needs one column {starts[0]!r}. {choices(starts[0], labels)}"
            )
        return found[0]

    def values(index: int, stated: u.UnitBase | None, unit: u.UnitBase) -> Array:
        found = table.body.quantities(index, stated)[0]
        if not found.unit.is_equivalent(unit):
            raise InputError(
                f"{table.top}: name the units, as in frequency [GHz] and load_temperature [K]"
            )
        return np.asarray(found.to_value(unit))

    tuned, load = column("frequency", "freq"), column("load_temperature")
    ending = plain_name(labels[load]).removeprefix("load_temperature").strip("_")
    kelvin = label_unit(f"x [{ending}]" if ending else labels[load], table.top)
    frequency = values(tuned, frequency_unit_in(labels[tuned]), u.Hz)
    return frequency, values(load, kelvin, u.K), _linear_power(table, column("power"))


def _linear_power(table: LogTable, column: int) -> Array:
    """Return a column of powers, decibels or voltages as powers. Its cells may state the unit."""
    label, cells = table.body.labels[column], list(map(number_and_unit, table.body.texts(column)))
    if all(unit.lower().startswith("db") for _, unit in cells):
        numbers = Sheet(table.name, [[number] for number, _ in cells], list(range(len(cells))))
        return from_decibels(numbers.quantities(0, slice(None), None)[0].value)
    power = table.body.quantities(column, None)[0]
    kind = power_scale(bracketed(label)[1] or label.lower().removeprefix("power"))
    if kind == DECIBELS:
        return from_decibels(power.value)
    if np.nanmedian(power.value) < 0:
        raise InputError(f"{table.top}: the powers are negative; label them, as in power [dBm]")
    return np.asarray(
        power.value ** (2 if kind == AMPLITUDE or power.unit.is_equivalent(u.V) else 1)
    )


def _without_dips(loads: Loads) -> tuple[Loads, Array]:
    """Return the measurements that are not far under their neighbours, and the others' frequencies.

    Two loads cannot check each other. A measurement that is too high only weakens the limit.
    """
    low = np.zeros(len(loads.noise), bool)
    for rows in (rows for rows in loads.sweeps() if len(rows) >= _NEIGHBOURS):
        usual = median_filter(loads.noise[rows], _NEIGHBOURS, mode="nearest")
        scatter = float(mad_std(np.diff(loads.noise[rows]))) / np.sqrt(2)
        low[rows] = usual - loads.noise[rows] > np.maximum(_DIP * usual, _DIP_SIGMA * scatter)
    return Loads(*(column[~low] for column in loads)), loads.frequency[low]


def _measurements(rows: Array, frequency: Array, time: Array, load: Array) -> Iterator[Array]:
    """Yield the rows of each measurement: the loads at one frequency, until they begin again."""
    rows = rows[np.argsort(frequency[rows], kind="stable")]
    for same in np.split(
        rows, np.flatnonzero(np.diff(np.log(frequency[rows])) > _SAME_FREQUENCY) + 1
    ):
        taken: list[int] = []
        for row in same[np.argsort(time[same], kind="stable")].tolist():
            if taken and (pause := time[row] - time[taken[-1]]) > 0:
                whole = np.ptp(load[taken]) > _SAME_LOAD * load[taken].max()
                long = max(_PAUSE * np.ptp(time[taken]), _SHORT_PAUSE) if whole else _LONGEST_PAUSE
                if pause > min(long, _LONGEST_PAUSE) or _begins_again(load[taken], load[row]):
                    yield np.array(taken)
                    taken = []
            taken.append(row)
        if taken:
            yield np.array(taken)


def _begins_again(taken: Array, load: float) -> bool:
    """Say whether a load starts a new measurement. One on the way back along a ramp does not."""
    alike = np.abs(taken / load - 1) < _SAME_LOAD
    if alike[-1] or not alike.any():
        return False
    low, high = sorted([taken[-1], load])
    beyond = (taken < low * (1 - _SAME_LOAD)) | (taken > high * (1 + _SAME_LOAD))
    skipped = (taken > low * (1 + _SAME_LOAD)) & (taken < high * (1 - _SAME_LOAD))
    returned = abs(taken[-1] / taken[0] - 1) < _SAME_LOAD
    return bool(returned or skipped.any() or not beyond.any())


def _readings(rows: Array, load: Array, power: Array) -> list[Array]:
    """Return a measurement's rows if they agree, or else each set without one load that does.

    The set that gives the most noise comes first.
    """

    def spoilt(some: Array) -> bool:
        if _fault(load[some], power[some]):
            return True
        gain, noise = y_factor_fit(load[some], power[some])
        fitted = gain * (load[some] + noise)
        basis = np.linalg.qr(np.column_stack([load[some] / fitted, 1 / fitted]))[0]
        free = np.maximum(1 - (basis**2).sum(axis=1), 1e-6)
        return bool(np.max(np.abs(power[some] / fitted - 1) / np.sqrt(free)) > _MISFIT)

    if len(rows) < 3 or not spoilt(rows):
        return [rows]
    sets = [np.delete(rows, i) for i in range(len(rows))]
    sets = [s for s in sets if not spoilt(s) and np.ptp(power[s]) > _MISFIT * power[s].max()]
    return sorted(sets, key=lambda own: -float(y_factor_fit(load[own], power[own])[1]))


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
