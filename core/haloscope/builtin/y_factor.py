"""The system noise from hot and cold loads, and the temperatures of the cavity and its line."""

from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.fields import setting
from haloscope.builtin.detector import spec_columns
from haloscope.data.folding import FOLDED
from haloscope.data.run import Run, Spectra
from haloscope.framework.models import Findings, Mask, NoiseModel
from haloscope.framework.receiver.loads import Loads, read_loads
from haloscope.physics import cavity_transmission, noise_temperature

# The added noise is kept at 8 nodes for each step of the table, or in every bin if that is fewer.
_NODES_A_STEP = 8
# A run holds at most this many nodes, which bounds their memory.
_MOST_NODES = 2**23
# A spectrum this many seconds from every calibration is worth a warning: 30 days.
_STALE = 30 * 86400
# A time under this many seconds, which is three years, does not count from 1970.
_RELATIVE = 1e8
_MOST_NAMED = 100


@attrs.frozen(kw_only=True)
class YFactor(NoiseModel):
    """T = ε [T_cav (1 − |Γ|²) + T_term |Γ|²] + (1 − ε) T_loss + T_add, at the loads' plane.

    ε is ``detector.efficiency``, and T_add is fitted to the loads. The other temperatures are given
    as physical ones, here or in columns of the same names.

    Attributes
    ----------
    file
        A table with the columns ``frequency``, ``load_temperature`` and ``power``, and perhaps
        ``time``.
    cavity_temperature, termination_temperature, loss_temperature
        Those of the cavity, of what it reflects, and of the loss; by default the last is the
        termination's. Without a cavity, the receiver sees only the termination.
    sidebands
        For folded spectra, ``"double"`` if the loads heat both sidebands, as they usually do.
    """

    name = "y-factor"
    omits_cavity = predicts_cavity = uses_efficiency = True

    file: Path
    cavity_temperature: Quantity | None = setting(None, unit="K", above=0)
    termination_temperature: Quantity | None = setting(None, unit="K", above=0)
    loss_temperature: Quantity | None = setting(None, unit="K", above=0)
    sidebands: str | None = setting(None, choices=("single", "double"))

    def calibrate(self, run: Run, *, workers: int) -> Findings:
        loads, warnings = read_loads(self.file)
        columns = self._thermometers(run)
        span = (run.bins - 1) * run.bin_width.to_value(u.Hz)
        lowest = np.nan_to_num(run.lowest_frequency.to_value(u.Hz))
        tuning = (
            run.log["cavity_frequency"].to_value(u.Hz)
            if "cavity_frequency" in run.log
            else lowest + span / 2
        )
        nodes, followed = _nodes(loads, lowest, span, run.bins)
        time = _times(run, loads, self.file)
        columns |= {
            "added_noise_nodes": followed.at(nodes, time[:, None] + 0 * nodes) << u.K,
            "added_noise_start": lowest << u.Hz,
            "added_noise_step": np.full(len(run), span / (nodes.shape[1] - 1)) << u.Hz,
            "added_temperature": loads.at(np.nan_to_num(tuning), time) << u.K,
        }
        rows = np.arange(len(run))
        with np.errstate(all="ignore"):
            on_tuning = run.with_columns(columns).outline(rows, np.nan_to_num(tuning) << u.Hz, 1)
            columns["system_temperature"] = self.temperature(on_tuning)[:, 0]
        covered = loads.ranges()
        outside = np.isfinite(tuning) & (np.searchsorted(covered.ravel(), tuning) % 2 == 0)
        if outside.any():
            spans = ", ".join(f"{low / 1e9:.6g} to {high / 1e9:.6g}" for low, high in covered[:3])
            warnings.append(
                f"{outside.sum()} spectra are cut, because {self.file.name} covers only "
                f"{spans} GHz."
            )
        if loads.time.any() and "time" in run.log and (age := _age(time, loads)) > _STALE:
            warnings.append(
                f"Some spectra are {age / 86400:.0f} days from any calibration in {self.file.name}."
            )
        reach = np.nanmax(tuning) - np.nanmin(tuning) + span
        near = np.abs(loads.frequency - np.nanmedian(tuning)) <= reach
        error = np.median(loads.error[near | ~near.any()]) / np.nanmedian(
            columns["system_temperature"].value
        )
        points = {
            "frequency": loads.frequency * u.Hz,
            "noise": loads.noise * u.K,
            "error": loads.error * u.K,
        }
        return Findings(
            columns=columns,
            cuts={"outside the calibration": outside} if outside.any() else {},
            masks=_uncalibrated(run, covered),
            warnings=warnings[-_MOST_NAMED:],
            uncertainty={"noise_calibration": min(float(np.nan_to_num(error)), 0.99)},
            calibration=points,
        )

    def _thermometers(self, run: Run) -> dict[str, Quantity]:
        """Return each physical temperature as a column, with NaN for a value that is impossible."""
        names = ["termination_temperature", *["cavity_temperature"] * ("loaded_q" in run.log)]
        if self.loss_temperature is not None or "loss_temperature" in run.log:
            names.append("loss_temperature")
        given = spec_columns(run, "noise", {name: getattr(self, name) for name in names}).columns
        columns = {name: given[name] if name in given else run.log[name] for name in names}
        for name, column in columns.items():
            if not column.unit.is_equivalent(u.K):
                raise InputError(f"{run.origin.name}: the column {name!r} needs a unit such as K")
            columns[name] = np.where(column > 0, column.to(u.K), np.nan * u.K)
        if FOLDED in run.log and self.sidebands != "double":
            raise SpecError(
                "noise.sidebands: loads that are seen through a folding receiver heat both of its "
                'sidebands, so y-factor needs "double"'
            )
        return {"loss_temperature": columns["termination_temperature"]} | columns

    def temperature(self, spectra: Spectra) -> Quantity:
        middle = spectra.start[:, None] + spectra.power.shape[1] / 2 * spectra.bin_width

        def noise(name: str) -> Array:
            return np.asarray(noise_temperature(middle, spectra.column(name)).value, np.float32)

        source = noise("termination_temperature")
        if "loaded_q" in spectra.log:
            source = source + (noise("cavity_temperature") - source) * cavity_transmission(spectra)
        efficiency = spectra.column("line_efficiency").value.astype(np.float32)
        at_loads = efficiency * source + (1 - efficiency) * noise("loss_temperature")
        return (at_loads + _added(spectra)) << u.K


def _nodes(loads: Loads, lowest: Array, span: float, bins: int) -> tuple[Array, Loads]:
    """Return the frequencies at which each spectrum keeps its added noise, and the loads for them.

    If the nodes are too few to follow the table, each takes the highest noise near it.
    """
    steps = np.concatenate([np.diff(loads.frequency[rows]) for rows in loads.sweeps()])
    finest = steps[steps > 0].min(initial=np.inf)
    wanted = min(int(_NODES_A_STEP * span / finest) + 3, bins)
    count = min(wanted, max(_MOST_NODES // len(lowest), 3))
    nodes = lowest[:, None] + np.linspace(0, span, count)
    return nodes, loads if count == wanted else loads.highest_within(span / (count - 1))


def _added(spectra: Spectra) -> Array:
    """Return the added noise in each bin, interpolated between its spectrum's nodes."""
    nodes, step = spectra.log["added_noise_nodes"].value, spectra.log["added_noise_step"].value
    first = (spectra.start - spectra.log["added_noise_start"]).to_value(u.Hz) / step
    bins = np.arange(spectra.power.shape[1]) * spectra.bin_width.to_value(u.Hz)
    index = np.arange(nodes.shape[1])
    rows = zip(first, step, nodes, strict=True)
    return np.array(
        [np.interp(at + bins / width, index, own) for at, width, own in rows], np.float32
    )


def _times(run: Run, loads: Loads, path: Path) -> Array:
    """Return the middle of each spectrum's exposure. It is needed if the loads were repeated."""
    repeated = len(list(loads.sweeps())) > 1
    if "time" not in run.log:
        if repeated:
            raise InputError(
                f"{path.name} has several times, but {run.origin.name} has no column 'time'"
            )
        return np.zeros(len(run))
    middle = (run.log["time"] + run.log["integration_time"] / 2).to_value(u.s)
    middle = np.nan_to_num(middle, nan=float(np.median(loads.time)))
    if repeated and (middle.max() < _RELATIVE) != (loads.time.max() < _RELATIVE):
        raise InputError(
            f"{path.name} and {run.origin.name} are on different clocks: one has dates, and the "
            "other counts from a start of its own. Give dates in both"
        )
    return np.asarray(middle)


def _age(time: Array, loads: Loads) -> float:
    """Return the longest time, in seconds, from a spectrum to its nearest calibration."""
    taken = np.concatenate([[-np.inf], np.sort(loads.time), [np.inf]])
    after = np.searchsorted(taken, time)
    return float(np.minimum(taken[after] - time, time - taken[after - 1]).max())


def _uncalibrated(run: Run, covered: Array) -> list[Mask]:
    """Return masks for a detector without a cavity, whose one band may outrun the calibration."""
    if "loaded_q" in run.log:
        return []
    lowest = run.lowest_frequency.to_value(u.Hz)
    low, high = np.nanmin(lowest), np.nanmax(lowest) + run.bins * run.bin_width.to_value(u.Hz)
    gaps = np.clip(np.concatenate([[low], covered.ravel(), [high]]), low, high).reshape(-1, 2)
    return [Mask(start=start * u.Hz, stop=stop * u.Hz) for start, stop in gaps if 0 < start < stop]
