"""Core's own models. They arrive through the same entry point and hooks as any plugin's."""

from collections.abc import Callable, Iterable

from haloscope.builtin import (
    arrays,
    baselines,
    boost,
    cuts,
    detector,
    limits,
    lineshapes,
    methods,
    noise,
    samples,
    spectrometers,
    table,
    y_factor,
)
from haloscope.framework.comparison import Comparison
from haloscope.framework.hookspecs import hookimpl
from haloscope.framework.methods import SearchMethod as SearchMethod
from haloscope.framework.models import BaselineFilter as BaselineFilter
from haloscope.framework.models import Cut as Cut
from haloscope.framework.models import Lineshape as Lineshape
from haloscope.framework.models import Model
from haloscope.framework.models import NoiseModel as NoiseModel
from haloscope.framework.models import Reader as Reader
from haloscope.framework.models import Spectrometer as Spectrometer
from haloscope.framework.receiver.snr_improvement import SnrImprovement
from haloscope.framework.simulation import ScanSimulator
from haloscope.framework.simulation import Simulator as Simulator
from haloscope.framework.spec import PowerModel as PowerModel
from haloscope.pipeline.spectra.shared.average import AverageBaseline
from haloscope.pipeline.spectra.shared.cavity_dip import DipBaseline
from haloscope.pipeline.spectra.shared.cavity_trend import TrendBaseline
from haloscope.pipeline.spectra.shared.drift import DriftBaseline
from haloscope_specs import shipped


@hookimpl
def haloscope_power_models() -> list[type[Model]]:
    return [detector.CavityPower, boost.BoostPower]


@hookimpl
def haloscope_noise_models() -> list[type[Model]]:
    return [noise.LoggedNoise, y_factor.YFactor, SnrImprovement]


@hookimpl
def haloscope_lineshapes() -> list[type[Model]]:
    return [
        lineshapes.MaxwellRest,
        lineshapes.MaxwellLab,
        lineshapes.NBody,
        lineshapes.ColdFlow,
        lineshapes.Tabulated,
    ]


@hookimpl
def haloscope_baselines() -> list[type[Model]]:
    return [
        baselines.SavitzkyGolay,
        baselines.Pade,
        baselines.Polynomial,
        baselines.NoFilter,
        baselines.Cavity,
        baselines.CavityPrior,
        baselines.Auto,
    ]


@hookimpl
def haloscope_shared_baselines() -> list[type[Model]]:
    return [TrendBaseline, DipBaseline, AverageBaseline, DriftBaseline]


@hookimpl
def haloscope_simulators() -> list[type[Model]]:
    return [ScanSimulator]


@hookimpl
def haloscope_readers() -> list[type[Model]]:
    return [table.TableReader, arrays.ArrayReader, samples.SampleReader]


@hookimpl
def haloscope_specs() -> dict[str, str]:
    return shipped("generic")


@hookimpl
def haloscope_search_methods() -> list[type[Model]]:
    return [
        methods.MaximumLikelihood,
        methods.Unweighted,
        methods.Wiener,
        methods.GeneralisedLeastSquares,
        methods.Optimal,
    ]


@hookimpl
def haloscope_spectrometers() -> list[type[Model]]:
    return [spectrometers.Ideal, spectrometers.Fft, spectrometers.Swept]


@hookimpl
def haloscope_validations() -> dict[str, Callable[[], Iterable[Comparison]]]:
    return {"instruments": _instrument_rows}


def _instrument_rows() -> Iterable[Comparison]:
    """Import the workflows only when they are to be validated, and not to load a spec."""
    from haloscope.builtin.validation import comparisons

    return comparisons()


@hookimpl
def haloscope_cuts() -> list[type[Model]]:
    return [cuts.TimeCut, cuts.RangeCut, cuts.NumberCut, cuts.HardwareInjections]


@hookimpl
def haloscope_limits() -> list[type[Model]]:
    return [
        limits.Threshold,
        limits.Cls,
        limits.PowerConstrained,
        limits.Bayesian,
        limits.DarkPhoton,
    ]
