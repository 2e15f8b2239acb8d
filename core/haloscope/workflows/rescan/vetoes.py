"""Testing persistent candidates against data in which an axion would be weaker, or absent.

The line's power is measured in each set of spectra, with no model of the cavity. Each hypothesis
predicts it up to one amplitude, which is fitted together with the rescans.
"""

from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np
from scipy.special import chdtrc

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.parallel.executor import Executor
from haloscope.basics.progress import working
from haloscope.data.concatenation import split_by_binning
from haloscope.data.hashes import input_hashes
from haloscope.data.run import Run
from haloscope.framework.receiver.noise_shape import with_shape_of
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec, Table
from haloscope.framework.spec_tables import Theory
from haloscope.inference.line_power import Reading, read_line, rescan_power
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.lines import OVERWHELMING
from haloscope.pipeline.verdicts import PERSISTENT, VETOED, Signal, Veto
from haloscope.results.result_file import as_result
from haloscope.results.steps import data_record, with_step
from haloscope.workflows.analysis import Data, as_run
from haloscope.workflows.rescan.detectors import (
    Detector,
    calibration_of,
    deepest,
    detector_of,
    detectors,
)

SIGNAL, PICKUP, DIRECT = "dark matter", "pickup in the cavity", "pickup after the cavity"
# A hypothesis is rejected if its χ² is this unlikely: a true axion is lost once in 370 tests.
_UNLIKELY = 0.0027
# Data can tell two hypotheses apart if, with no noise, their χ² would differ by this much.
_DEEP_ENOUGH = 16
# The fraction by which a calibration may differ from one set-up to another.
_CALIBRATION = 0.1
# A noise that is raised to be safe, or a line that distorts its baseline, can double the measured
# power. So where no hypothesis fits, or the line is very strong, a veto needs this factor.
_MARGIN = 3
# An antenna sees no axion, so a line of this many σ in it is interference.
_SEEN_OUTSIDE = 4
_UNDETERMINED = "undetermined"


@working("Testing the candidates")
def veto(
    result: Result | str | Path,
    data: Data | None = None,
    *,
    antenna: Data | None = None,
    scan: str | int | None = None,
    executor: Executor | None = None,
    registry: Registry | None = None,
) -> Result:
    """Test each persistent candidate, and return the result with the evidence in its verdicts.

    Parameters
    ----------
    result
        A result with rescans, or its folder. It is not changed.
    data
        Spectra taken with the field off or lowered, or with the cavity detuned or on another mode.
        Their columns ``magnetic_field``, ``cavity_frequency`` and ``form_factor`` say which.
    antenna
        Spectra from an antenna outside the detector. They need no calibration.
    scan
        For a joint search, the name or number of the scan whose detector took `data`. It is needed
        only if more than one detector could have.
    executor
        How to share the work; by default, among this machine's cores.
    registry
        The plugins to use; by default, those that the result was made with, or those installed.
    """
    result = as_result(result, registry)
    if not any(verdict.status == PERSISTENT for verdict in result.verdicts):
        raise InputError(f"{result.provenance.name} has no persistent candidate; rescan first")
    if data is None and antenna is None:
        raise InputError("a veto needs data, or an antenna's spectra")
    if result.provenance.blind:
        raise InputError(
            f"{result.provenance.name} is blind; reveal its hidden axions before any veto"
        )
    detector, runs, given = _read(result, data, antenna, scan, executor)
    spec = _at_logged_field(detector)
    for run, _ in runs:
        if run.origin.simulated and not result.provenance.simulated:
            raise InputError(f"{run.origin.name} is simulated, and cannot veto a real candidate")
    log, used = detector.scan.log, detector.scan.used
    form = float(np.median(log["form_factor"].value[used])) if "form_factor" in log else 1.0
    verdicts, tested = list(result.verdicts), False
    for i, verdict in enumerate(verdicts):
        if verdict.status != PERSISTENT or verdict.signal is None:
            continue
        frequency = verdict.signal.frequency
        readings = [
            reading
            for run, outside in runs
            for reading in read_line(
                run, spec, frequency, form, executor, antenna=outside, cavity=detector.scan.cavity
            )
        ]
        if readings:
            tested = True
            found = _test_hypotheses(
                verdict.signal, rescan_power(result, frequency), readings, spec.theory
            )
            if found.outcome == _UNDETERMINED and verdict.veto:
                continue  # the earlier test said as much or more
            status = VETOED if found.outcome == VETOED else PERSISTENT
            verdicts[i] = attrs.evolve(verdict, status=status, veto=found, advice=found.evidence)
    if not tested:
        raise InputError(f"{runs[0][0].origin.name} covers none of the persistent candidates")
    judged = attrs.evolve(result, verdicts=tuple(verdicts))
    return with_step(judged, result, "veto", scan=detector.number + 1, **given)


def _read(
    result: Result,
    data: Data | None,
    antenna: Data | None,
    scan: str | int | None,
    executor: Executor | None,
) -> tuple[Detector, list[tuple[Run, bool]], dict[str, Table]]:
    """Return the detector, each kind of spectra with whether it is an antenna's, and a record."""
    every, runs = detectors(result), []
    if data is None:
        # An antenna is not calibrated, so any detector's reader will do.
        detector = deepest(every, result.stacked_candidates.frequency[result.unsettled])
    else:
        detector, run = detector_of(every, data, scan, executor)
        runs.append((run, False))
    if antenna is not None:
        runs.append((as_run(detector.spec, antenna, executor), True))
    parts = [(part, outside) for run, outside in runs for _, part in split_by_binning(run)]
    given = {
        "antenna" if outside else "data": data_record(run, input_hashes(run.origin))
        for run, outside in runs
    }
    shaped = [(with_shape_of(part, detector.scan.log), outside) for part, outside in parts]
    return detector, shaped, given


def _at_logged_field(detector: Detector) -> Spec:
    """Return the spec with the field that this detector last logged, in place of its own."""
    spec, own = detector.spec, calibration_of(detector.scan)
    rescans = [r.scan for r in detector.result.rescans if calibration_of(r.scan) == own]
    scan = [detector.scan, *rescans][-1]
    if "magnetic_field" not in scan.log:
        return spec
    field = np.median(scan.log["magnetic_field"][scan.used])
    return attrs.evolve(spec, detector=attrs.evolve(spec.detector, magnetic_field=field))


def _test_hypotheses(signal: Signal, power: float, readings: list[Reading], theory: Theory) -> Veto:
    """Fit each hypothesis. `power` is that of a unit coupling in the rescans."""
    sound = [reading for reading in readings if not reading.doubt]
    inside, outside = [r for r in sound if not r.antenna], [r for r in sound if r.antenna]
    scale = signal.coupling**2 * power
    measured = np.array([1, *(r.power / scale for r in inside)])
    rescan_error = 2 * signal.coupling_error / signal.coupling
    error = np.array([rescan_error, *(r.error / scale for r in inside)])
    templates = {
        SIGNAL: np.array([1, *(r.signal / power for r in inside)]),
        PICKUP: np.array([1, *(r.pickup / power for r in inside)]),
        DIRECT: np.ones(len(measured)),
    }
    fits = {name: _fit(measured, error, template) for name, template in templates.items()}
    rejected = {
        name for name, (_, chi2) in fits.items() if inside and chdtrc(len(inside), chi2) < _UNLIKELY
    }
    apart = {
        name
        for name in (PICKUP, DIRECT)
        if _fit(templates[name], error, templates[SIGNAL])[1] > _DEEP_ENOUGH
    }
    antenna_excess = max((r.power / r.error for r in outside), default=0)
    outcome, words = _conclude(rejected, apart, antenna_excess, theory)
    best = min(fits, key=lambda name: fits[name][1])
    if outcome == VETOED and antenna_excess <= _SEEN_OUTSIDE:
        doubtful = best in rejected or signal.local_significance > OVERWHELMING
        if best == SIGNAL or (doubtful and _within_margin(measured, error, templates[SIGNAL])):
            outcome = _UNDETERMINED
            words = "dark matter does not fit, but an error in the noise's level could explain that"
    figures = list(_describe_readings(inside, outside, measured, error, templates[SIGNAL]))
    if inside:
        figures.append(", ".join(f"χ² = {chi2:.1f} for {name}" for name, (_, chi2) in fits.items()))
    figures += [f"repeat the one with {r.label}: {r.doubt}" for r in readings if r.doubt]
    if not theory.coupling.uses_magnet:
        figures.append("a dark photon needs no field, so turning it off tests nothing")
    return Veto(
        outcome=outcome,
        evidence=f"{words} ({'; '.join(figures)})",
        labels=("rescans", *(r.label for r in (*inside, *outside))),
        measured=np.append(measured, [r.power / r.error for r in outside]),
        error=np.append(error, np.ones(len(outside))),
        predicted={name: values for name, (values, _) in fits.items()},
        chi2={name: chi2 for name, (_, chi2) in fits.items()},
    )


def _within_margin(measured: Array, error: Array, expected: Array) -> bool:
    """Say whether every power lies within `_MARGIN` times the expected one, to within 3σ."""
    low, high = expected / _MARGIN - 3 * error, expected * _MARGIN + 3 * error
    return bool(((measured > low) & (measured < high)).all())


def _conclude(
    rejected: set[str], apart: set[str], antenna_excess: float, theory: Theory
) -> tuple[str, str]:
    """Return the outcome and why. The data can tell the hypotheses in `apart` from a signal."""
    if antenna_excess > _SEEN_OUTSIDE:
        return VETOED, "it is interference, because the antenna sees it"
    if SIGNAL not in rejected:
        if ruled_out := sorted(rejected & apart):
            return (
                "kept",
                f"its power changed as dark matter's would, unlike {' or '.join(ruled_out)}",
            )
        return _UNDETERMINED, "these data are too shallow, or too like the rescans, to tell"
    if theory.fixed_polarisation:
        words = "its power has changed, but that of a fixed polarisation does as the Earth turns"
        return _UNDETERMINED, words
    if apart:
        return VETOED, "it is not dark matter, whose power would have changed otherwise"
    return _UNDETERMINED, (
        "its power has changed although the log shows no cause; is a column such as magnetic_field "
        "missing?"
    )


def _describe_readings(
    inside: list[Reading], outside: list[Reading], measured: Array, error: Array, expected: Array
) -> Iterator[str]:
    for i, reading in enumerate(inside, 1):
        yield (
            f"with {reading.label}, it has {measured[i]:.2f} ± {error[i]:.2f} of its power, and "
            f"dark matter would have {expected[i]:.2f}"
        )
    for reading in outside:
        yield f"the antenna has {reading.power / reading.error:.1f}σ"


def _fit(measured: Array, error: Array, template: Array) -> tuple[Array, float]:
    """Return the best multiple of a template, and its χ²."""
    weight = 1 / (error**2 + (_CALIBRATION * template) ** 2 / 2)
    fitted = template * (weight * template @ measured) / (weight * template @ template)
    return fitted, float(weight @ (measured - fitted) ** 2)
