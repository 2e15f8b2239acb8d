"""How far a search has come towards its target, and how its newest spectra compare with the rest.

A depth here is the inverse fourth power of the coupling reached. It grows in proportion to time.
"""

from collections import Counter
from typing import Any

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.arrays import Array
from haloscope.basics.display import counted, duration
from haloscope.basics.fields import from_table, typed
from haloscope.basics.numerics.intervals import intervals
from haloscope.framework.models import Mask
from haloscope.framework.spec_tables import Target
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import under_narrow_lines
from haloscope.pipeline.search.segments import even_bins
from haloscope.pipeline.spectra.band import check_scan_size

# The summary lists the widest holes. Two that are closer than 20 windows are listed as one.
_MOST_HOLES, _WINDOWS_APART = 20, 20
# It names this many of the newest spectra that were cut.
_MOST_NAMED = 20


@attrs.frozen(eq=False)
class Depths:
    """The depth at each grand bin in a target's range, over that which the target needs.

    The bins are continued past the data. `wanted` is false in a range that is masked.
    """

    coupling: float
    frequency: Array
    step: float
    reached: Array
    wanted: Array

    @property
    def missing(self) -> Array:
        """The depth that is still needed in each bin, in the same unit."""
        return np.asarray(np.maximum(1 - self.reached, 0) * self.wanted)


def target_of(result: Result) -> Target:
    """Return the target in a result's spec."""
    return from_table(Target, result.settings.get("target", {}), "target")


def depths(result: Result, target: Target) -> Depths:
    """Return the depths for a target that has a coupling. An open end is that of the tunings."""
    grand, coupling = result.stacked_grand, target.coupling or 1
    even = even_bins(grand)
    tunings = np.concatenate([part.tuning.value[part.used] for part in result.parts])
    ends = [tunings.min(), tunings.max()] if np.ptp(tunings) else grand.frequency.value[[0, -1]]
    given = (target.start, target.stop)
    low, high = (e if g is None else g.to_value(u.Hz) for e, g in zip(ends, given, strict=True))
    first, last = np.rint((np.array([low, high]) - even.start) / even.step)
    check_scan_size(last - first, even.step * u.Hz, "the target", "target.start to target.stop")
    frequency = even.start + np.arange(first, max(last, first) + 1) * even.step
    index = np.searchsorted(grand.edges, frequency, "right") - 1
    inside, at = (index >= 0) & (index < len(grand.snr)), np.clip(index, 0, len(grand.snr) - 1)
    wanted = ~(inside & under_narrow_lines(grand, result.parts)[at])
    # A mask also takes the windows below it, and a guard on each side.
    window = grand.response().window
    line = window.length * window.step
    guard = result.scan.sample.buffer / 2 * window.bin_width.to_value(u.Hz)
    for mask in typed(list(result.settings.get("masks", [])), tuple[Mask, ...], "masks"):
        if mask.first == 0 and mask.last is None:
            start, stop = mask.start.to_value(u.Hz), mask.stop.to_value(u.Hz)
            margin = min(guard, stop - start) + line
            wanted &= (frequency < start - margin) | (frequency > stop + margin)
    reached = inside * (coupling / result.stacked_limit.sensitivity[at]) ** 4
    return Depths(coupling, frequency, even.step, reached, wanted)


def progress(result: Result) -> dict[str, Any] | None:
    """Return the entry ``progress`` of the summary; None unless the spec has a target."""
    target = target_of(result)
    if target.coupling is None:
        return None
    found, seconds = depths(result, target), result.live_time.to_value(u.s)
    limit = result.stacked_limit
    every = (found.coupling / limit.sensitivity) ** 4
    rate = float(np.sum(every * (found.step if limit.widths is None else limit.widths)) / seconds)
    needed = float(found.missing.sum() * found.step / rate)
    if not np.ptp(result.scan.tuning.value[result.scan.used]) and "loaded_q" not in result.scan.log:
        # A detector that is not tuned takes its whole band at once.
        needed = max(needed, float(found.missing.max() * seconds / every.max()))
    holes, duty = (
        _holes(found, _WINDOWS_APART * result.stacked_grand.window.length),
        _duty_cycle(result),
    )
    return {
        "coupling": found.coupling,
        "frequency_range_hz": found.frequency[[0, -1]].tolist(),
        "fraction_reached": float(1 - np.count_nonzero(found.missing) / max(found.wanted.sum(), 1)),
        "hole_count": len(holes),
        "holes_hz": sorted(sorted(holes, key=lambda ends: ends[0] - ends[1])[:_MOST_HOLES]),
        "scan_rate_hz_per_s": rate,
        "duty_cycle": duty,
        "live_time_needed_s": needed,
        "time_needed_s": needed / duty if duty else None,
    }


def _holes(found: Depths, apart: int) -> list[list[float]]:
    holes: list[list[int]] = []
    for start, stop in intervals(found.missing > 0):
        if holes and start - holes[-1][1] < apart:
            holes[-1][1] = stop
        else:
            holes.append([start, stop])
    return [(found.frequency[0] + (np.array(ends) - 0.5) * found.step).tolist() for ends in holes]


def _duty_cycle(result: Result) -> float | None:
    """Return the live time of the spectra used, over the time from the first to the last."""
    begins, lengths = result.logged("time"), result.logged("integration_time")
    if begins is None or lengths is None or not np.isfinite(begins).all():
        return None
    return min(float((lengths.sum() / ((begins + lengths).max() - begins.min())).to_value("")), 1)


def progress_words(found: dict[str, Any], result: Result) -> str:
    """Return the progress in a few sentences."""
    low, high = np.divide(found["frequency_range_hz"], 1e9)
    # A fraction is rounded down, so that 100% means all.
    words = (
        f"{np.floor(1e3 * found['fraction_reached']) / 10:g}% of {low:.7g} to {high:.7g} GHz has "
        f"reached {result.stacked_limit.coupling.text(found['coupling'])}, with "
        f"{counted(found['hole_count'], 'hole')}. The scan rate is "
        f"{found['scan_rate_hz_per_s'] * 86400 / 1e6:.3g} MHz a day of live time"
    )
    words += f", and the duty cycle {found['duty_cycle']:.0%}." if found["duty_cycle"] else "."
    if found["hole_count"]:
        words += f" It needs at least {duration(found['live_time_needed_s'] * u.s)} more live time"
        clock = found["time_needed_s"]
        words += f", or {duration(clock * u.s)} on the clock." if clock else "."
    return words


def newest(result: Result) -> dict[str, Any] | None:
    """Return the health of the last update's spectra, and of all; None for a single analysis."""
    if (state := result.scan.running) is None:
        return None
    scans = result.parts
    reasons = np.concatenate([scan.reasons for scan in scans])
    used, scatter = reasons == "", np.full(len(reasons), np.nan)
    scatter[used] = np.concatenate([scan.scatter for scan in scans])
    noise = np.concatenate([scan.log["noise_temperature"].to_value(u.K) for scan in scans])
    numbers = range(len(used) - state.added, len(used)) if state.newest is None else state.newest
    new = np.concatenate(
        [
            np.isin(part.log["number_in_run"].value, numbers)
            & (part.provenance.search not in state.finished)
            for part in result.parts
        ]
    )

    def health(rows: Array) -> dict[str, Any]:
        kept = rows & used
        return {
            "spectra": int(rows.sum()),
            "cuts": dict(Counter(reasons[rows & ~used].tolist())),
            "scatter": float(np.nanmedian(scatter[kept])) if kept.any() else None,
            "noise_temperature_k": float(np.median(noise[kept])) if kept.any() else None,
        }

    labels = [
        scan.labels[row] if scan.labels else f"spectrum {row}"
        for scan in scans
        for row in range(len(scan.used))
    ]
    cut = np.flatnonzero(new & ~used)[:_MOST_NAMED].tolist()
    return {
        "newest": health(new),
        "run": health(np.ones(len(used), bool)),
        "cut": [f"{labels[row]} ({reasons[row]})" for row in cut],
        "messages": list(state.messages),
    }
