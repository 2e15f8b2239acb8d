"""Core's own models. They arrive through the same entry point and hooks as any plugin's."""

from collections.abc import Callable, Iterable

from haloscope.builtin import (
    arrays,
    baselines,
    boost,
    cuts,
    detector,
    lineshapes,
    methods,
    samples,
    spectrometers,
    table,
)
from haloscope.framework.comparison import Comparison
from haloscope.framework.hookspecs import hookimpl
from haloscope.framework.methods import SearchMethod
from haloscope.framework.models import (
    BaselineFilter,
    Cut,
    Lineshape,
    NoiseModel,
    Reader,
    Spectrometer,
)
from haloscope.framework.simulation import ScanSimulator, Simulator
from haloscope.framework.spec import PowerModel
from haloscope_specs import shipped


@hookimpl
def haloscope_power_models() -> list[type[PowerModel]]:
    return [detector.CavityPower, boost.BoostPower]


@hookimpl
def haloscope_noise_models() -> list[type[NoiseModel]]:
    return [detector.LoggedNoise]


@hookimpl
def haloscope_lineshapes() -> list[type[Lineshape]]:
    return [
        lineshapes.MaxwellRest,
        lineshapes.MaxwellLab,
        lineshapes.NBody,
        lineshapes.ColdFlow,
        lineshapes.Tabulated,
    ]


@hookimpl
def haloscope_baselines() -> list[type[BaselineFilter]]:
    return [
        baselines.SavitzkyGolay,
        baselines.Pade,
        baselines.Polynomial,
        baselines.NoFilter,
        baselines.Cavity,
        baselines.Auto,
    ]


@hookimpl
def haloscope_simulators() -> list[type[Simulator]]:
    return [ScanSimulator]


@hookimpl
def haloscope_readers() -> list[type[Reader]]:
    return [table.TableReader, arrays.ArrayReader, samples.SampleReader]


@hookimpl
def haloscope_specs() -> dict[str, str]:
    return shipped("generic")


@hookimpl
def haloscope_search_methods() -> list[type[SearchMethod]]:
    return [
        methods.MaximumLikelihood,
        methods.Unweighted,
        methods.Wiener,
        methods.GeneralisedLeastSquares,
        methods.Optimal,
    ]


@hookimpl
def haloscope_spectrometers() -> list[type[Spectrometer]]:
    return [spectrometers.Ideal, spectrometers.Fft, spectrometers.Swept]


@hookimpl
def haloscope_validations() -> dict[str, Callable[[], Iterable[Comparison]]]:
    return {"instruments": _instrument_rows}


def _instrument_rows() -> Iterable[Comparison]:
    """Import the whole pipeline only when it is to be validated, and not to load a spec."""
    from haloscope.builtin.validation import comparisons

    return comparisons()


@hookimpl
def haloscope_cuts() -> list[type[Cut]]:
    return [cuts.TimeCut, cuts.RangeCut, cuts.NumberCut]
