"""ADMX run 1B (Bartram et al., arXiv:2010.06183), and the plugin to copy for your own experiment.

A plugin is a module, named by an entry point in its ``pyproject.toml``, whose hooks return its
models. The spec, ``admx.toml``, then chooses among every plugin's models by name.

- `reader.py` turns the experiment's files into a `Run`.
- `models.py` has the physics: power, noise, cuts, the baselines and a simulator.
"""

import haloscope as hs
from haloscope_admx import models
from haloscope_admx.reader import AdmxReader
from haloscope_specs import shipped


@hs.hookimpl
def haloscope_readers() -> list[type[hs.Reader]]:
    return [AdmxReader]


@hs.hookimpl
def haloscope_power_models() -> list[type[hs.PowerModel]]:
    return [models.AdmxPower]


@hs.hookimpl
def haloscope_noise_models() -> list[type[hs.NoiseModel]]:
    return [models.SnriNoise]


@hs.hookimpl
def haloscope_cuts() -> list[type[hs.Cut]]:
    return [models.AdmxCuts]


@hs.hookimpl
def haloscope_baselines() -> list[type[hs.BaselineFilter]]:
    return [models.ReceiverAndPade]


@hs.hookimpl
def haloscope_shared_baselines() -> list[type[hs.SharedBaseline]]:
    return [models.ReceiverShape]


@hs.hookimpl
def haloscope_simulators() -> list[type[hs.Simulator]]:
    return [models.AdmxSimulator]


@hs.hookimpl
def haloscope_specs() -> dict[str, str]:
    # A plugin of your own reads the TOML text from its own package instead.
    return shipped("admx")
