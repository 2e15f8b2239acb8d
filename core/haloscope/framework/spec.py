"""A spec: the models and settings of one analysis."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import attrs
from astropy.units import Quantity

from haloscope.basics.display import Summarised
from haloscope.basics.errors import MissingSettingError, SpecError
from haloscope.basics.fields import from_table, to_table
from haloscope.data.run import Spectra
from haloscope.framework import models
from haloscope.framework.coupling import MOST_MIXING
from haloscope.framework.methods import SearchMethod
from haloscope.framework.registry import Registry
from haloscope.framework.spec_tables import (
    Band,
    Blinding,
    Detector,
    Halo,
    Interference,
    Rescanning,
    Search,
    SideLogs,
    Site,
    Target,
    Theory,
)

Table = dict[str, Any]

SIDEBANDS_NEEDED = (
    'noise.sidebands: for folded spectra, say whether the temperature is "single" sideband, with '
    'the vacuum at hν/k, or "double", as a load that heats both sidebands measures it. The two '
    "differ by a factor of two"
)

PLAIN_TABLES = {
    "detector": Detector,
    "halo": Halo,
    "theory": Theory,
    "site": Site,
    "log": SideLogs,
    "band": Band,
    "interference": Interference,
    "search": Search,
    "blind": Blinding,
    "target": Target,
}
# The tables that name a model, with the model used where no spec names one.
MODEL_TABLES = {
    "reader": None,
    "power": "cavity",
    "noise": "logged",
    "spectrometer": "ideal",
    "baseline": "savitzky-golay",
    "lineshape": "maxwell-rest",
    "simulator": None,
}


class PowerModel(models.Calibrated, ABC):
    """The detector's response to an axion."""

    kind = "power"

    # False for a detector with no cavity, which then needs no volume, frequency or Q.
    resonant: ClassVar[bool] = True

    @property
    def senses_plane(self) -> bool:
        """Whether it takes a dark photon's field in the plane across its axis, and not along it."""
        return False

    @abstractmethod
    def power(self, spectra: Spectra, spec: "Spec") -> Quantity:
        """Return the power at the receiver from a KSVZ axion confined to each bin.

        It must broadcast to the shape of ``spectra.power``, and include every loss.
        """


@attrs.frozen(kw_only=True, repr=False)
class Spec(Summarised):
    """The models and settings of one analysis. `load_spec` builds it from TOML.

    Each attribute is the table of the same name in the spec file.

    Attributes
    ----------
    experiment, title
        Whose defaults it starts from, and what reports call it.
    detector, halo, theory, site
        The magnet and cavity, the dark matter, the particle, and the place on Earth.
    reader, log
        How the files are read, and what is added to their log.
    power, noise, spectrometer
        The models of the signal power, the system noise and the instrument.
    cuts, masks, band, interference
        Which spectra and bins are used.
    baseline, lineshape, search
        The baseline filter, the signal's line, and how it is looked for.
    shared_baselines
        The models of what the spectra have in common, beside the core's usual ones. None stands for
        one that is switched off.
    rescan, blind
        The settings of rescans and of blind injections.
    target
        The coupling and the range that the search is to reach, if they are stated.
    uncertainty
        Fractional uncertainties in the SNR, by source.
    systematics
        The fractional errors of measured quantities, such as the field.
    simulator
        The model that makes simulated runs, if there is one.
    files
        The files that its models read, which are hashed into the provenance.
    registry
        The plugins that its models come from.
    """

    experiment: str
    title: str = ""
    detector: Detector
    halo: Halo
    theory: Theory
    site: Site = Site()
    reader: models.Reader | None
    log: SideLogs = SideLogs()
    power: PowerModel
    noise: models.NoiseModel
    spectrometer: models.Spectrometer = models.IdealSpectrometer()
    cuts: Mapping[str, models.Cut]
    masks: tuple[models.Mask, ...]
    band: Band
    interference: Interference
    baseline: models.BaselineFilter
    shared_baselines: Mapping[str, models.Model | None] = attrs.field(factory=dict)
    lineshape: models.Lineshape
    search: Search
    rescan: Rescanning
    blind: Blinding
    target: Target = Target()
    uncertainty: Mapping[str, float]
    systematics: Mapping[str, float] = attrs.field(factory=dict)
    simulator: models.Model | None
    files: tuple[Path, ...] = ()
    registry: Registry = attrs.field(repr=False, eq=False)

    def __attrs_post_init__(self) -> None:
        needed = {
            "magnetic_field": ("T", self.theory.coupling.uses_magnet),
            "volume": ("L", self.power.resonant),
        }
        for key, (unit, wanted) in needed.items():
            if wanted and getattr(self.detector, key) is None:
                raise MissingSettingError(
                    f'detector.{key}: this setting is required, as text such as "1 {unit}"'
                )

        if self.folded and self.noise.sidebands is None:
            raise MissingSettingError(SIDEBANDS_NEEDED)
        if (goal := self.target.coupling) and self.theory.dark_photon == (goal > MOST_MIXING):
            kind = "χ, as in 1e-14" if self.theory.dark_photon else "in units of KSVZ"
            raise SpecError(f"target.coupling: {goal:g} cannot be meant; here it is {kind}")

    @property
    def random_share(self) -> float:
        """The fraction of a randomly polarised dark photon's power that the detector takes."""
        return 2 / 3 if self.power.senses_plane else 1 / 3

    @property
    def folded(self) -> bool:
        """Whether each IF bin holds both sidebands."""
        return getattr(self.reader, "sideband", None) == "both"

    @cached_property
    def method(self) -> SearchMethod:
        """The search method that ``search.method`` names."""
        cls: type[SearchMethod] = self.registry.find("method", self.search.method, "search.method")
        return from_table(cls, self.search.options, "search.options")

    def to_dict(self) -> Table:
        """Return every setting as plain TOML values, from which `load_spec` rebuilds the spec."""
        table: Table = {"experiment": self.experiment, "title": self.title}
        for key in PLAIN_TABLES:
            table[key] = to_table(getattr(self, key))
        for key in MODEL_TABLES:
            if (model := getattr(self, key)) is not None:
                table[key] = model_table(model)
        table["cuts"] = {name: _settings(cut) for name, cut in self.cuts.items()}
        table["shared_baselines"] = {
            name: {"enabled": False} if model is None else _settings(model)
            for name, model in self.shared_baselines.items()
        }
        table["masks"] = to_table(self.masks)
        table["rescan"] = to_table(attrs.evolve(self.rescan, baseline=None, cuts={}))
        table["rescan"]["cuts"] = {name: _settings(cut) for name, cut in self.rescan.cuts.items()}
        if self.rescan.baseline is not None:
            table["rescan"]["baseline"] = model_table(self.rescan.baseline)
        table["uncertainty"] = dict(self.uncertainty)
        table["systematics"] = dict(self.systematics)
        table["files"] = to_table(self.files)
        return table

    def _summary(self) -> tuple[str, Mapping[str, str]]:
        detector, search = self.detector, self.search
        sizes = [str(v) for v in (detector.magnetic_field, detector.volume) if v is not None]
        models = {key: model_table(m) for key in MODEL_TABLES if (m := getattr(self, key))}
        return f"Spec: {self.title or self.experiment}", {
            "detector": ", ".join([*sizes, f"efficiency {detector.efficiency:g}"]),
            "looks for": f"{self.theory.particle}, at a density of {self.halo.density}",
            **{key: _describe_model(table) for key, table in models.items() if key != "simulator"},
            "cuts": ", ".join(self.cuts),
            "search": f"{search.method}, at {100 * search.confidence:g}% confidence",
        }


def model_table(model: models.Model) -> Table:
    """Return the table that chooses `model` in a spec."""
    return {"name": model.name, **_settings(model)}


def _settings(model: models.Model) -> Table:
    return dict(to_table(model)) if attrs.has(type(model)) else {}


def _describe_model(table: Table) -> str:
    settings = {key: value for key, value in table.items() if key != "name"}
    plain = [f"{k} = {v}" for k, v in settings.items() if not isinstance(v, list | dict)]
    return str(table["name"]) + (f" ({', '.join(plain)})" if plain else "")
