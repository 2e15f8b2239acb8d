"""QUAX's search at 10.353 GHz (arXiv:2304.07505): its workbooks, noise and baseline fit."""

import haloscope as hs
from haloscope_quax.models import QuaxFit, QuaxNoise, QuaxSimulator
from haloscope_quax.workbooks import QuaxReader
from haloscope_specs import shipped


@hs.hookimpl
def haloscope_readers() -> list[type[hs.Reader]]:
    return [QuaxReader]


@hs.hookimpl
def haloscope_noise_models() -> list[type[hs.NoiseModel]]:
    return [QuaxNoise]


@hs.hookimpl
def haloscope_baselines() -> list[type[hs.BaselineFilter]]:
    return [QuaxFit]


@hs.hookimpl
def haloscope_simulators() -> list[type[hs.Simulator]]:
    return [QuaxSimulator]


@hs.hookimpl
def haloscope_specs() -> dict[str, str]:
    return shipped("quax")
