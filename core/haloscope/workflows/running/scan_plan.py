"""Planning the tunings and times that bring a whole range to a target.

A spectrum adds depth in proportion to its time, with a known shape about its tuning. The least
total time that fills every frequency's deficit is then the solution of a linear program.
"""

from pathlib import Path

import astropy.units as u
import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import TINY, Array
from haloscope.basics.display import span
from haloscope.basics.errors import InputError, SpecError
from haloscope.basics.fields import from_table
from haloscope.basics.progress import working
from haloscope.data.plan import Plan
from haloscope.framework.receiver import broadband
from haloscope.framework.registry import Registry
from haloscope.framework.spec_tables import Target
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import Scan
from haloscope.results.progress import Depths, depths
from haloscope.results.result_file import as_result

# Tunings are a quarter of the response's width apart, and the depth is tested twice in each step.
_STEPS, _TESTS = 4, 2
# The response is followed down to this fraction of its peak.
_FAINTEST = 1e-3
# The times are this much longer than the least, for the errors of the log and of the tuning.
_MARGIN = 1.04
# A spectrum lasts at least this fraction of the run's usual one, so that its noise is Gaussian.
_SHORTEST = 0.1
# The detector at a tuning is that of the 20 nearest spectra. Two of them that are more than twice
# as many spectra apart in the run are from different visits.
_NEAREST = 20
# The predicted depth is compared with the real one at this many frequencies.
_SAMPLES = 200
# A cavity's Q, form factor and noise change too much beyond these ratios of frequency: that from
# the run to the nearer end of a range, and that to its farther end.
_NEAREST_END, _FARTHEST_END = 1.2, 2


@attrs.frozen(eq=False)
class _Response:
    """The depth that a scan's detector gains in a second, but for a constant factor.

    `shape` is that against `offset`, in widths from the tuning, and has a peak of 1. The others
    have a value for each spectrum used. `raised` is the factor by which passing noise lowered it.
    """

    offset: Array
    shape: Array
    tuning: Array
    width: Array
    rate: Array
    raised: Array
    seconds: Array

    @classmethod
    def of(cls, scan: Scan, line: Array) -> "_Response":
        """`line` holds the search's weights on the scan's own bins."""
        log, used, sample = scan.log, scan.used, scan.sample
        step = scan.combined.grid.bin_width.to_value(u.Hz)
        tuning, band = scan.tuning.value, len(sample.sensitivity) * step
        width = (
            np.minimum(tuning / log["loaded_q"].value, band / 2)
            if "loaded_q" in log
            else np.full(len(used), band)
        )
        usable = ~scan.survey.flagged[sample.first + sample.buffer :][: len(sample.sensitivity)]
        # Flagged IF bins fall at other frequencies in each spectrum, so their mean loss is taken.
        shape = np.correlate(sample.sensitivity**2 * usable.mean(), line**2, "full")
        shape = shape if "loaded_q" in log else np.ones(len(shape))
        start = log["band_start"][sample.row].to_value(u.Hz) - (len(line) - 1) * step
        offset = (start + np.arange(len(shape)) * step - tuning[sample.row]) / width[sample.row]
        noise, seconds = log["noise_temperature"].value[used], log["integration_time"].to_value(u.s)
        rate = (log["signal_power"].value[used] / noise / scan.sigma[used]) ** 2 / seconds[used]
        if "loaded_q" not in log:
            rate = np.full(len(rate), np.median(rate))
        raised = np.exp(2 * broadband.raised_levels(np.log(noise)))
        return cls(
            offset, shape / shape.max(), tuning[used], width[used], rate, raised, seconds[used]
        )

    def at(self, distance: Array, width: Array) -> Array:
        return np.asarray(np.interp(distance / width, self.offset, self.shape, 0, 0))

    def predicted(self, frequency: Array) -> Array:
        """Return the depth that the scan's own spectra give."""
        gained = self.rate * self.seconds
        return np.array([gained @ self.at(one - self.tuning, self.width) for one in frequency])

    def near(self, tuning: float) -> tuple[float, float]:
        """Return the rate and the width to be expected at a tuning.

        Noise that was high for a while is taken to have passed, unless a second visit had it too.
        """
        distance = np.abs(self.tuning - tuning)
        rows = np.sort(np.argpartition(distance, min(_NEAREST, len(distance)) - 1)[:_NEAREST])
        latest = np.split(rows, np.flatnonzero(np.diff(rows) > 2 * _NEAREST) + 1)[-1]
        again = len(latest) < len(rows) and np.median(self.raised[rows[: -len(latest)]]) > 1
        rate = self.rate[latest] if again else (self.rate * self.raised)[rows]
        return float(np.median(rate)), float(np.median(self.width[rows]))


@working("Planning")
def plan_scan(
    result: Result | str | Path,
    *,
    coupling: float | None = None,
    start: Quantity | str | None = None,
    stop: Quantity | str | None = None,
    registry: Registry | None = None,
) -> Plan:
    """Plan the tunings and times that bring every frequency in a range to a coupling.

    The plan begins at the end that is nearer to the last tuning, and leaves out masked ranges.

    Parameters
    ----------
    result
        A result, or its folder.
    coupling, start, stop
        The target, if not that of the spec's ``[target]``. The coupling is over KSVZ, or χ.
    registry
        The plugins to use; by default, those that the result was made with, or those installed.

    Examples
    --------
    The time that a short simulated run still needs to exclude the KSVZ coupling over 1 MHz.

    >>> import haloscope as hs
    >>> result = hs.analyse("admx", hs.simulate("admx"))
    >>> plan = hs.plan_scan(result, coupling=1, start="739.5 MHz", stop="740.5 MHz")
    >>> bool(plan.total_time > 0), len(hs.plan_scan(result, coupling=10))
    (True, 0)
    """
    result = as_result(result, registry)
    given = {"coupling": coupling, "start": start, "stop": stop}
    table = {
        **result.settings.get("target", {}),
        **{k: v for k, v in given.items() if v is not None},
    }
    spec = attrs.evolve(result.load_spec(), target=from_table(Target, table, "target"))
    if spec.target.coupling is None:
        raise SpecError("target.coupling: give the coupling to reach, in the spec or as an option")
    _check_near(result, spec.target)
    found = depths(result, spec.target)
    responses = [
        _Response.of(part, _line_weights(result, number))
        for number, part in enumerate(result.parts)
    ]
    number = int(np.argmax([own.predicted(_some(found.frequency)).sum() for own in responses]))
    own = responses[number]
    tuning, seconds = _least_times(found, own, _depth_factor(result, responses, found.coupling))
    if len(tuning) and abs(own.tuning[-1] - tuning[-1]) < abs(own.tuning[-1] - tuning[0]):
        tuning, seconds = tuning[::-1], seconds[::-1]
    usual = float(np.median(own.seconds))
    seconds = np.maximum(_MARGIN * seconds, _SHORTEST * usual)
    spectra = np.ceil(seconds / usual).astype(int)
    return Plan(
        cavity_frequency=tuning.round() * u.Hz,
        spectra=spectra,
        time_per_spectrum=seconds / spectra * u.s,
        lo_step=np.full(len(tuning), spec.rescan.lo_step.to_value(u.Hz)) * u.Hz,
        candidates=("none",) * len(tuning),
        scans=(result.scan_names[number],) * len(tuning) if result.is_joint else (),
        target_snr=float(np.max(result.stacked_limit.target)),
        search=result.provenance.search,
        experiment=result.parts[number].provenance.spec["experiment"],
        labels=tuple(result.labels),
    )


def _check_near(result: Result, target: Target) -> None:
    """Refuse a range so far from the run that the run says nothing of the detector there."""
    low, high = result.stacked_grand.frequency[[0, -1]]
    start = low if target.start is None else target.start
    stop = high if target.stop is None else target.stop
    if (
        max(start / high, low / stop) > _NEAREST_END
        or max(stop / high, low / start) > _FARTHEST_END
    ):
        raise SpecError(
            f"target.start, target.stop: {start.to(u.GHz):.7g} to {stop.to(u.GHz):.7g} is too far "
            f"from the run, which covers {span(u.Quantity([low, high]), u.GHz)}. Check the units; "
            "for another range, use `haloscope forecast`"
        )


def _line_weights(result: Result, number: int) -> Array:
    own = result.stacked_grand.response(number)
    return own.weights.repeat(own.window.rebin)


def _some(values: Array) -> Array:
    return np.asarray(values[np.linspace(0, len(values) - 1, _SAMPLES).astype(int)])


def _depth_factor(result: Result, responses: list[_Response], coupling: float) -> Array:
    """Return frequencies, and the real depth over the predicted one there.

    The ratio holds the filter's loss, the cuts on bins and the measured noise. It is the same at
    every frequency for a cavity, but follows the boost and the noise of any other detector.
    """
    bins = _some(np.flatnonzero(result.stacked_grand.covered))
    frequency = result.stacked_grand.frequency.value[bins]
    predicted = np.sum([own.predicted(frequency) for own in responses], axis=0)
    ratio = (coupling / result.stacked_limit.sensitivity[bins]) ** 4 / np.maximum(
        predicted, TINY * predicted.max()
    )
    if "loaded_q" in result.scan.log:
        ratio[:] = np.median(ratio[predicted >= np.median(predicted)])
    return np.array([frequency, ratio])


def _least_times(found: Depths, own: _Response, factor: Array) -> tuple[Array, Array]:
    """Return rising tunings in Hz, and the seconds at each."""
    from scipy import optimize, sparse

    bins = max(int(np.median(own.width) / _STEPS / _TESTS / found.step), 1)
    starts = np.arange(0, len(found.frequency), bins)
    needed = found.missing / np.interp(found.frequency, *factor)
    needed = np.maximum.reduceat(needed, starts)
    # A cell's need must be met at both of its ends.
    ends = np.append(found.frequency[starts], found.frequency[-1])
    needed = np.maximum(np.append(needed, 0), np.append(0, needed))
    frequency, needed = ends[needed > 0], needed[needed > 0]
    if not needed.size:
        return np.zeros(0), np.zeros(0)
    step = _TESTS * bins * found.step
    peak = np.average(own.offset, weights=own.shape) * np.median(own.width)
    # The steps beside a hole are offered too, because a folded spectrum is blind at its own tuning.
    steps = np.rint((frequency - ends[0]) / step) + np.array([[-1], [0], [1]])
    tunings = np.unique(steps) * step + ends[0] - peak
    rate, width = np.transpose([own.near(tuning) for tuning in tunings])
    reach = np.abs(own.offset[own.shape > _FAINTEST]).max() * width
    low, high = np.searchsorted(frequency, [tunings - reach, tunings + reach])
    column = np.repeat(np.arange(len(tunings)), high - low)
    row = np.concatenate([np.arange(*rows) for rows in zip(low, high, strict=True)])
    gain = own.at(frequency[row] - tunings[column], width[column]) * rate[column] / rate.max()
    matrix = sparse.csr_array((gain, (row, column)), (len(frequency), len(tunings)))
    solved = optimize.linprog(np.ones(len(tunings)), -matrix, -needed / needed.max())
    if not solved.success:
        raise InputError(f"no tunings reach the whole range: {solved.message}")
    some = solved.x > _FAINTEST**2
    return tunings[some], solved.x[some] * needed.max() / rate.max()
