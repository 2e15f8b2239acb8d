"""Time series averaged into spectra, without their bursts and dropouts."""

import tempfile
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.robust import mad_std
from haloscope.basics.parallel.executor import Executor
from haloscope.data.timeseries.periodograms import Periodograms, Segments, add_periodograms

# A segment is cut if the logarithm of its total power is this many σ from its file's median. Noise
# does that in under one segment in 10⁵, so its mean is kept. An axion is in every segment, and in
# a few of its bins, so it has no say in which are cut.
_BURST = 6
# The median and the spread of fewer segments than this mean nothing.
_FEWEST = 5
# Cut segments are subtracted if they are under this many times the rest in every bin. Past that,
# their rounding would show, and the rest are added afresh.
_SUBTRACTABLE = 10
# More bins than this are kept in a temporary file.
_BINS_IN_MEMORY = 2**24


@attrs.frozen(kw_only=True, eq=False)
class Averaged:
    """By series: the summed `power` of the segments `kept`, and the counts of what was wrong."""

    power: Array
    kept: Array
    bursts: Array
    dropouts: Array
    clipped: Array


def average(files: Sequence[Segments], bins: int, executor: Executor) -> Averaged:
    """Add up each series' periodograms, and then take out those of its bad segments."""
    power, clipped = _zeros(len(files), bins), np.zeros(len(files), int)
    levels: list[list[Array]] = [[] for _ in files]
    every = {row: np.ones(len(file), bool) for row, file in enumerate(files)}
    for row, part in _transform("Transforming", files, every, executor):
        power[row] += part.power
        clipped[row] += part.clipped
        levels[row].append(part.levels)
    judged = [_judge(np.concatenate(own), bins) for own in levels]
    bad = {row: high | low for row, (high, low) in enumerate(judged) if (high | low).any()}
    removed = _zeros(len(files), bins)
    for row, part in _transform("Cutting bursts", files, bad, executor):
        removed[row] += part.power
    again = {}
    for row, cut in bad.items():
        with np.errstate(invalid="ignore"):
            power[row] -= removed[row]
        if not (removed[row] <= _SUBTRACTABLE * power[row]).all():
            power[row], again[row] = 0, ~cut
    for row, part in _transform("Cutting bursts", files, again, executor):
        power[row] += part.power
    bursts, dropouts = np.array([(high.sum(), low.sum()) for high, low in judged]).T
    kept = np.array([len(file) for file in files]) - bursts - dropouts
    return Averaged(power=power, kept=kept, bursts=bursts, dropouts=dropouts, clipped=clipped)


def _zeros(rows: int, bins: int) -> Array:
    if rows * bins <= _BINS_IN_MEMORY:
        return np.zeros((rows, bins))
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, float, "w+", shape=(rows, bins))


def _transform(
    label: str, files: Sequence[Segments], wanted: dict[int, Array], executor: Executor
) -> Iterator[tuple[int, Periodograms]]:
    """Yield each series' row with the sum of some of its `wanted` segments, in order."""
    tasks = [
        np.array([row, *(first + np.flatnonzero(np.diff(chosen[first:stop], prepend=0, append=0)))])
        for row, chosen in wanted.items()
        for first, stop in files[row].tasks()
        if chosen[first:stop].any()
    ]
    if tasks:
        for part, task in zip(executor.map(label, _run_task, files, tasks), tasks, strict=True):
            yield int(task[0]), part


def _run_task(files: Sequence[Segments], task: Array) -> Periodograms:
    """Add the stretches of a task, which lists a series' row and then each one's ends."""
    stretches = iter(task[1:].reshape(-1, 2).tolist())
    total = add_periodograms(files[task[0]], *next(stretches))
    for first, stop in stretches:
        np.add(total.power, add_periodograms(files[task[0]], first, stop).power, out=total.power)
    return total


def _judge(levels: Array, bins: int) -> tuple[Array, Array]:
    """Return which segments hold a burst, and which a dropout."""
    live = np.isfinite(levels) & (levels > 0)
    distance = np.zeros(len(levels))
    if live.sum() >= _FEWEST:
        logs = np.log(levels[live].astype(float))
        logs -= np.median(logs)
        # White noise with no window varies the least, by one part in √bins.
        distance[live] = logs / max(float(mad_std(logs)), bins**-0.5)
    return distance > _BURST, (distance < -_BURST) | ~live
