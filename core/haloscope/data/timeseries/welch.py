"""Time series averaged into spectra, without their bursts and dropouts."""

import tempfile
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.numerics.robust import mad_std
from haloscope.basics.parallel.executor import Executor
from haloscope.data.timeseries.periodograms import Periodograms, Segments, add_periodograms

# A segment is cut if the logarithm of its total power is more than this many σ from its file's
# median. Fewer than one in 10⁵ segments of pure noise are cut, so the mean power is not biased. An
# axion adds the same small power to every segment, so it does not affect which are cut.
_BURST_SIGMAS = 6
# With fewer segments than this, their median and standard deviation are meaningless.
_MIN_SEGMENTS = 5
# The cut segments are subtracted from the sum if, in every bin, they hold at most this many times
# the power of the rest. Otherwise the rounding error would show, so the rest are summed again.
_MAX_SUBTRACTED_RATIO = 10
# More bins than this are kept in a temporary file.
_BINS_IN_MEMORY = 2**24


@attrs.frozen(kw_only=True, eq=False)
class Averaged:
    """For each series, the summed `power` of the segments `kept`, and the counts of its flaws."""

    power: Array
    kept: Array
    bursts: Array
    dropouts: Array
    clipped: Array


def average(files: Sequence[Segments], bins: int, executor: Executor) -> Averaged:
    """Add up each series' periodograms, and then take out those of its bad segments."""
    power, clipped = _allocate_sums(len(files), bins), np.zeros(len(files), int)
    levels: list[list[Array]] = [[] for _ in files]
    every = {row: np.ones(len(file), bool) for row, file in enumerate(files)}
    for row, part in _transform("Transforming", files, every, executor):
        power[row] += part.power
        clipped[row] += part.clipped
        levels[row].append(part.levels)
    flags = [_find_bursts_and_dropouts(np.concatenate(parts), bins) for parts in levels]
    bad = {row: high | low for row, (high, low) in enumerate(flags) if (high | low).any()}
    removed = _allocate_sums(len(files), bins)
    for row, part in _transform("Cutting bursts", files, bad, executor):
        removed[row] += part.power
    to_resum = {}
    for row, cut in bad.items():
        with np.errstate(invalid="ignore"):
            power[row] -= removed[row]
        if not (removed[row] <= _MAX_SUBTRACTED_RATIO * power[row]).all():
            power[row], to_resum[row] = 0, ~cut
    for row, part in _transform("Cutting bursts", files, to_resum, executor):
        power[row] += part.power
    bursts, dropouts = np.array([(high.sum(), low.sum()) for high, low in flags]).T
    kept = np.array([len(file) for file in files]) - bursts - dropouts
    return Averaged(power=power, kept=kept, bursts=bursts, dropouts=dropouts, clipped=clipped)


def _allocate_sums(rows: int, bins: int) -> Array:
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
    """Sum one task's periodograms. A task is a series' row, then pairs of start and stop."""
    stretches = iter(task[1:].reshape(-1, 2).tolist())
    total = add_periodograms(files[task[0]], *next(stretches))
    for first, stop in stretches:
        np.add(total.power, add_periodograms(files[task[0]], first, stop).power, out=total.power)
    return total


def _find_bursts_and_dropouts(levels: Array, bins: int) -> tuple[Array, Array]:
    """Return which segments hold a burst, and which a dropout."""
    live = np.isfinite(levels) & (levels > 0)
    distance = np.zeros(len(levels))
    if live.sum() >= _MIN_SEGMENTS:
        logs = np.log(levels[live].astype(float))
        logs -= np.median(logs)
        # White noise with no window varies the least, by one part in √bins.
        distance[live] = logs / max(float(mad_std(logs)), bins**-0.5)
    return distance > _BURST_SIGMAS, (distance < -_BURST_SIGMAS) | ~live
