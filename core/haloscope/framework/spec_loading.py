"""Reading a spec from TOML, over its experiment's defaults."""

import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs
import tomli

from haloscope.basics.errors import MissingSettingError, SpecError, choices
from haloscope.basics.fields import as_table, from_table, typed
from haloscope.basics.units import decimal_point, number_and_unit
from haloscope.data.formats.text.encoding import read_text
from haloscope.framework import models
from haloscope.framework.registry import Registry
from haloscope.framework.spec import MODEL_TABLES, PLAIN_TABLES, Spec, Table
from haloscope.framework.spec_tables import Rescanning
from haloscope.framework.systematics import POWERS

# The filter that is chosen from the data. A spec that gives it any setting gets the default filter
# instead.
_AUTO = "auto"
_BARE_DECIMAL_COMMA = re.compile(r"(?m)^(\s*[\w.-]+\s*=\s*)([-+]?\d+,\d+)(?=\s*(#.*)?$)")


def spec_text(name: str, registry: Registry | None = None) -> str:
    """Return an experiment's default spec, with its comments.

    Parameters
    ----------
    name
        The experiment.
    registry
        The plugins to use; by default, those installed.

    Examples
    --------
    >>> import haloscope as hs
    >>> "[detector]" in hs.spec_text("haystac")
    True
    """
    return str((registry or Registry.installed()).find("experiment", name.lower()))


def load_spec(
    source: str | Path | Mapping[str, Any] | Spec,
    settings: Mapping[str, Any] | None = None,
    *,
    lineshape: str | None = None,
    baseline: str | None = None,
    registry: Registry | None = None,
) -> Spec:
    """Load a spec.

    Parameters
    ----------
    source
        An experiment's name; a TOML file, which overrides the defaults of the experiment that it
        names; a `Spec`; or the complete table from `Spec.to_dict`.
    settings
        Values to override, by dotted key: ``{"search.confidence": 0.9}``.
    lineshape, baseline
        The name of a model to use instead, with its own default settings.
    registry
        The plugins to use; by default, those installed.

    Examples
    --------
    >>> import haloscope as hs
    >>> spec = hs.load_spec("haystac", {"search.confidence": 0.9})
    >>> print(spec.detector.magnetic_field, spec.search.confidence)
    9.0 T 0.9
    """
    if isinstance(source, Spec):
        if not (settings or lineshape or baseline or registry):
            return source
        registry = registry or source.registry
        source = source.to_dict()
    registry = registry or Registry.installed()
    names = {"lineshape.name": lineshape, "baseline.name": baseline}
    overrides = {key: name for key, name in names.items() if name} | dict(settings or {})
    label = "spec" if isinstance(source, Mapping) else str(source)
    try:
        table = _normalised(source) if isinstance(source, Mapping) else _load(source, registry)
        for key in sorted(overrides, key=lambda key: not key.lower().endswith(".name")):
            override: Any = overrides[key]
            for part in reversed(key.split(".")):
                override = {part: override}
            table = _merged(table, _normalised(override))
        return _build(table, registry)
    except SpecError as error:
        raise type(error)(f"{label}: {error}") from None


def parse_settings(assignments: Iterable[str]) -> Table:
    """Read ``key.path=value`` texts. A value that is not TOML is taken as text."""
    settings = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise SpecError(f"--set {assignment!r}: write it as key.path=value")
        try:
            settings[key] = _parse(f"value = {text}")["value"]
        except SpecError:
            settings[key] = {"true": True, "false": False}.get(text.lower(), text)
    return settings


def _load(source: str | Path, registry: Registry) -> Table:
    path = Path(source)
    name = str(source).lower()
    if isinstance(source, str) and name in registry.names("experiment"):
        return _parse(registry.find("experiment", name)) | {"experiment": name}
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise SpecError("no such spec file")
        registry.provider("experiment", name)
    table = _parse(read_text(path))
    if "experiment" not in table:
        raise MissingSettingError(
            f"experiment: this key is required. {choices('', registry.names('experiment'))}"
        )
    name = typed(table["experiment"], str, "experiment").strip().lower()
    defaults = _parse(registry.find("experiment", name, "experiment"))
    for section in table.values():
        if isinstance(section, dict) and isinstance(section.get("file"), str):
            section["file"] = str((path.parent / section["file"]).absolute())
        if isinstance(section, dict) and isinstance(section.get("files"), list):
            files = [str(file).replace("\\", "/") for file in section["files"]]
            section["files"] = [str((path.parent / file).absolute()) for file in files]
    return _merged(defaults, table) | {"experiment": name}


def _parse(text: str) -> Table:
    try:
        try:
            return _normalised(tomli.loads(text))
        except tomli.TOMLDecodeError:
            text = re.sub("[“”„]", '"', text).replace("\u00a0", " ")
            text = _BARE_DECIMAL_COMMA.sub(lambda m: m[1] + decimal_point(m[2]), text)
            return _normalised(tomli.loads(text))
    except (ValueError, RecursionError) as error:
        raise SpecError(f"not valid TOML: {error}") from None


def _normalised(table: Mapping[str, Any]) -> Table:
    """Return `table` with keys and model names trimmed and in lower case."""
    clean: Table = {}
    for given, value in table.items():
        key = given.strip().lower()
        if key in clean:
            raise SpecError(f"{key}: given twice, in different letter case")
        if isinstance(value, Mapping):
            value = _normalised(value)
        elif isinstance(value, list):
            value = [_normalised(item) if isinstance(item, Mapping) else item for item in value]
        elif key == "name" and isinstance(value, str):
            value = value.strip().lower()
        clean[key] = value
    return clean


def _merged(defaults: Table, overrides: Table) -> Table:
    """Lay `overrides` over `defaults`. Naming another model drops the old model's settings."""
    if overrides.get("name", defaults.get("name")) != defaults.get("name", overrides.get("name")):
        return overrides
    if defaults.get("name") == _AUTO and "name" not in overrides and overrides:
        return overrides
    merged = dict(defaults)
    if _as_text(overrides.get("method")) not in ("", _as_text(defaults.get("method"))):
        merged.pop("options", None)
    for key, value in overrides.items():
        both_tables = isinstance(value, dict) and isinstance(defaults.get(key), dict)
        merged[key] = _merged(defaults[key], value) if both_tables else value
    return merged


def _as_text(value: object) -> str:
    return str(value or "").strip().lower()


def _build(table: Table, registry: Registry) -> Spec:
    keys = [field.name for field in attrs.fields(Spec) if field.name != "registry"]
    for key in table:
        if key not in keys:
            raise SpecError(f"{key}: unknown key. {choices(key, keys)}")
    table = _with_efficiency_as_ratio(table)
    read = [own["file"] for own in table.values() if isinstance(own, dict) and own.get("file")]
    files = typed([*table.get("files", ()), *read], tuple[Path, ...], "files")
    values: Table = {
        key: from_table(cls, table.get(key, {}), key) for key, cls in PLAIN_TABLES.items()
    }
    for key, default in MODEL_TABLES.items():
        absent = key not in table and default is None
        values[key] = None if absent else build_model(key, table.get(key, {}), registry, default)
    spec = Spec(
        experiment=typed(table.get("experiment", ""), str, "experiment"),
        title=typed(table.get("title", ""), str, "title"),
        cuts=_build_cuts(table.get("cuts", {}), registry, "cuts"),
        shared_baselines=_build_named(
            "shared_baseline", table.get("shared_baselines", {}), registry, "shared_baselines"
        ),
        masks=typed(table.get("masks", []), tuple[models.Mask, ...], "masks"),
        rescan=_build_rescan(table, values["baseline"].name, registry),
        uncertainty=_build_fractions(table, "uncertainty"),
        systematics=_build_fractions(table, "systematics", POWERS),
        files=tuple(dict.fromkeys(path.absolute() for path in files)),
        registry=registry,
        **values,
    )
    _ = spec.method  # refuses an unknown method now, and not after the spectra are read
    return spec


def _with_efficiency_as_ratio(table: Table) -> Table:
    """Return a spec whose efficiency is a number, if it was a loss in dB of either sign."""
    detector = as_table(table.get("detector", {}), "detector")
    number, unit = number_and_unit(str(detector.get("efficiency", "")))
    if unit.lower() != "db":
        return table
    try:
        return table | {
            "detector": detector | {"efficiency": 10 ** (-abs(float(decimal_point(number))) / 10)}
        }
    except ValueError as error:
        raise SpecError(f"detector.efficiency: {error}") from None


def build_model(place: str, table: Any, registry: Registry, default: str | None = None) -> Any:
    """Build the model that a table names. The last part of `place` is its kind."""
    kind = place.rpartition(".")[2]
    settings = as_table(table, place)
    name = settings.pop("name", default)
    if name is None:
        raise MissingSettingError(
            f"{place}.name: this key is required. {choices('', registry.names(kind))}"
        )
    cls = registry.find(kind, typed(name, str, f"{place}.name"), f"{place}.name")
    return from_table(cls, settings, place)


def _build_named(kind: str, tables: Any, registry: Registry, place: str) -> dict[str, Any]:
    """Build the model that each table is named after, or None if it is switched off."""
    built = {}
    for name, table in as_table(tables, place).items():
        settings = as_table(table, f"{place}.{name}")
        cls = registry.find(kind, name, f"{place}.{name}")
        enabled = typed(settings.pop("enabled", True), bool, f"{place}.{name}.enabled")
        built[name] = from_table(cls, settings, f"{place}.{name}") if enabled else None
    return built


def _build_cuts(tables: Any, registry: Registry, place: str) -> dict[str, models.Cut]:
    cuts = _build_named("cut", tables, registry, place)
    return {name: cut for name, cut in cuts.items() if cut is not None}


def _build_rescan(table: Table, baseline: str, registry: Registry) -> Rescanning:
    settings = as_table(table.get("rescan", {}), "rescan")
    filter_table = settings.pop("baseline", None)
    usual = MODEL_TABLES["baseline"] if baseline == _AUTO else baseline
    own = as_table(settings.pop("cuts", {}), "rescan.cuts")
    cuts = _merged({name: cut for name, cut in table.get("cuts", {}).items() if name in own}, own)
    rescan = from_table(Rescanning, settings, "rescan")
    if filter_table is not None:
        own_filter = build_model("rescan.baseline", filter_table, registry, usual)
        rescan = attrs.evolve(rescan, baseline=own_filter)
    return attrs.evolve(rescan, cuts=_build_cuts(cuts, registry, "rescan.cuts"))


def _build_fractions(spec: Table, key: str, names: Collection[str] = ()) -> dict[str, float]:
    """Return a table of fractional errors. Its keys are free, unless their `names` are given."""
    fractions: dict[str, float] = typed(spec.get(key, {}), dict[str, float], key)
    for source, fraction in fractions.items():
        if names and source not in names:
            raise SpecError(f"{key}.{source}: unknown key. {choices(source, names)}")
        if not 0 <= fraction < 1:
            raise SpecError(f"{key}.{source}: must be a fraction below 1, not {fraction}")
    return fractions
