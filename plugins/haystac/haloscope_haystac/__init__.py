"""HAYSTAC's first run (Brubaker et al., arXiv:1706.08388, "the paper"), and its second phase."""

from collections.abc import Callable, Iterable

import haloscope as hs
from haloscope_haystac import cuts, paper
from haloscope_haystac.cavity import HaystacPower
from haloscope_haystac.noise import HaystacNoise
from haloscope_haystac.phase_2 import published
from haloscope_haystac.phase_2.data import LostSqueezing, MeanSpectrumReader
from haloscope_haystac.phase_2.noise import SqueezedNoise
from haloscope_haystac.phase_2.simulator import PhaseTwoSimulator
from haloscope_haystac.simulator import HaystacSimulator
from haloscope_specs import shipped


@hs.hookimpl
def haloscope_readers() -> list[type[hs.Reader]]:
    return [MeanSpectrumReader]


@hs.hookimpl
def haloscope_power_models() -> list[type[hs.PowerModel]]:
    return [HaystacPower]


@hs.hookimpl
def haloscope_noise_models() -> list[type[hs.NoiseModel]]:
    return [HaystacNoise, SqueezedNoise]


@hs.hookimpl
def haloscope_cuts() -> list[type[hs.Cut]]:
    return [cuts.IntruderMode, cuts.GainDrift, cuts.ModeDrift, LostSqueezing]


@hs.hookimpl
def haloscope_validations() -> dict[str, Callable[[], Iterable[hs.Comparison]]]:
    return {"haystac": paper.comparisons, "haystac-2": published.comparisons}


@hs.hookimpl
def haloscope_simulators() -> list[type[hs.Simulator]]:
    return [HaystacSimulator, PhaseTwoSimulator]


@hs.hookimpl
def haloscope_specs() -> dict[str, str]:
    return shipped("haystac") | shipped("haystac-2")


@hs.hookimpl
def haloscope_demo() -> str:
    return "haystac"
