"""Core's own models. They arrive through the same entry point and hooks as any plugin's."""

from haloscope.builtin import baselines, detector, lineshapes
from haloscope.hookspecs import hookimpl
from haloscope.models import BaselineFilter, Lineshape, NoiseModel, PowerModel, Simulator
from haloscope.simulation import ScanSimulator


@hookimpl
def haloscope_power_models() -> list[type[PowerModel]]:
    return [detector.CavityPower]


@hookimpl
def haloscope_noise_models() -> list[type[NoiseModel]]:
    return [detector.LoggedNoise]


@hookimpl
def haloscope_lineshapes() -> list[type[Lineshape]]:
    return [lineshapes.MaxwellRest, lineshapes.MaxwellLab]


@hookimpl
def haloscope_baselines() -> list[type[BaselineFilter]]:
    return [baselines.SavitzkyGolay]


@hookimpl
def haloscope_simulators() -> list[type[Simulator]]:
    return [ScanSimulator]
