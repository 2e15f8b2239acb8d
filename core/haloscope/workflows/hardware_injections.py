"""Declaring a hardware injection on a stored result, once the blind team has disclosed it."""

from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.progress import working
from haloscope.basics.units import as_quantity
from haloscope.data.log.times import as_time, period, time_conventions
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec
from haloscope.framework.windows import line_width
from haloscope.pipeline.procedure import search
from haloscope.pipeline.result import Result
from haloscope.pipeline.running import HardwareInjection
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.grand import Grand
from haloscope.results.result_file import as_result
from haloscope.results.steps import with_step
from haloscope.workflows.joint_analysis import with_earlier_rescans
from haloscope.workflows.reanalysis import warn_if_untrusted

# An injection's side lobes are removed out to where they fall under this many σ.
_FAINT_LOBE = 0.1
_WHOLE_LINE = 0.9999


@working("Searching")
def declare_injection(
    result: Result | str | Path,
    frequency: Quantity | str,
    *,
    start: Any = None,
    stop: Any = None,
    registry: Registry | None = None,
) -> Result:
    """Record a hardware injection with its SNR, and search again without the data that it touched.

    A result holds only sums, so a scan that had the injection loses all of its data in those bins.
    To keep the spectra taken while it was off, list it in the cut ``hardware-injections`` instead.

    Parameters
    ----------
    result
        A result, or its folder. It is not changed.
    frequency
        The injection's rest frequency, as in ``"4.2 GHz"``.
    start, stop
        When it was on, as dates or in Unix seconds; by default, always.
    registry
        The plugins to use; by default, those that the result was made with, or those installed.
    """
    result, frequency = as_result(result, registry), as_quantity(frequency, "Hz", "frequency")
    spec, index = result.load_spec(), int(result.stacked_grand.index(frequency))
    with time_conventions(spec.log.dates, spec.log.time_zone):
        ends = [
            None if t is None else float(as_time([t], "start, stop").value[0])
            for t in (start, stop)
        ]
    if not (-np.inf if ends[0] is None else ends[0]) < (np.inf if ends[1] is None else ends[1]):
        raise SpecError(f"stop: {stop} must be a time after the start, {start}")

    def cleared(scan: Scan, grand: Grand) -> Scan:
        return _without(scan, _measured(grand, index, frequency.to(u.Hz), ends, spec))

    parts = [cleared(part, result.stacked_grand) for part in result.parts]
    rescans = [attrs.evolve(r, scan=cleared(r.scan, r.stacked_grand)) for r in result.rescans]
    if [*parts, *(rescan.scan for rescan in rescans)] == result.scans:
        times = result.logged("time")
        dates = "" if times is None else f"; the spectra are from {period(times)}"
        raise InputError(f"no spectrum covered {frequency} while the injection was on{dates}")
    again = warn_if_untrusted(search(parts, result.provenance.name))
    again = with_earlier_rescans(again, rescans, result.verdicts)
    return with_step(again, result, "declare", frequency=frequency, start=ends[0], stop=ends[1])


def _measured(
    grand: Grand, index: int, frequency: Quantity, ends: list[float | None], spec: Spec
) -> HardwareInjection:
    """Return an injection with its excess in a grand spectrum, and the range that it disturbs."""
    own, excess = grand.response_at(index), float(grand.excess[grand.around(index)].max())
    lags = (
        np.flatnonzero(max(excess, 1) * np.abs(own.profile) > _FAINT_LOBE) - len(own.profile) // 2
    )
    line = line_width(spec.lineshape, frequency, _WHOLE_LINE) + 2 * own.window.bin_width
    return HardwareInjection(
        frequency=frequency,
        start=ends[0],
        stop=ends[1],
        excess=excess,
        spectra=0,
        low=frequency + (lags.min() - 1) * own.step * u.Hz - own.window.bin_width,
        high=frequency + lags.max() * own.step * u.Hz + line,
    )


def _without(scan: Scan, injection: HardwareInjection) -> Scan:
    """Return a scan without the bins of an injection, if any of its spectra had it."""
    covering = np.any([scan.covering(at) for at in (injection.frequency, injection.high)], axis=0)
    if not (count := int(np.sum(scan.used & covering & injection.was_on(scan.log)))):
        return scan

    grid = scan.combined.grid
    ends = [
        round(float((f - grid.start) / grid.bin_width)) for f in (injection.low, injection.high)
    ]
    first, last = np.clip(ends, -1, grid.size)
    combined = scan.combined.without(slice(max(first, 0), last + 1))
    injections = (*scan.hardware_injections, attrs.evolve(injection, spectra=count))
    return attrs.evolve(scan, combined=combined, hardware_injections=injections)
