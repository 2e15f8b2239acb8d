"""Finding the installed plugins and what they offer."""

import inspect
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import attrs
import pluggy

from haloscope.basics.errors import PluginError, SpecError, choices
from haloscope.framework import hookspecs, models

# Each kind of model: the hook that offers it and the class that it extends.
KINDS: Mapping[str, tuple[str, str]] = {
    "power": ("haloscope_power_models", "PowerModel"),
    "noise": ("haloscope_noise_models", "NoiseModel"),
    "cut": ("haloscope_cuts", "Cut"),
    "lineshape": ("haloscope_lineshapes", "Lineshape"),
    "baseline": ("haloscope_baselines", "BaselineFilter"),
    "shared_baseline": ("haloscope_shared_baselines", "SharedBaseline"),
    "spectrometer": ("haloscope_spectrometers", "Spectrometer"),
    "method": ("haloscope_search_methods", "SearchMethod"),
    "limit": ("haloscope_limits", "LimitKind"),
    "reader": ("haloscope_readers", "Reader"),
    "log_reader": ("haloscope_log_readers", "LogReader"),
    "simulator": ("haloscope_simulators", "Simulator"),
}
# The core took these names after its first release, so a plugin that offers one takes precedence.
_LATER_NAMES: Mapping[str, tuple[str, ...]] = {
    "power": ("boost",),
    "noise": ("y-factor", "snr-improvement"),
    "cut": ("time", "range", "spectra", "hardware-injections"),
    "baseline": ("auto", "cavity", "cavity-prior"),
    "reader": ("arrays", "samples"),
}


@attrs.frozen(kw_only=True)
class Plugin:
    """One plugin: what it offers by kind and name, or the `error` that stopped it loading."""

    name: str
    distribution: str = ""
    version: str = ""
    offers: Mapping[str, Mapping[str, Any]] = attrs.field(factory=dict)
    error: str | None = None

    def __str__(self) -> str:
        return f"{self.name} ({self.distribution})" if self.distribution else self.name


@attrs.frozen
class Registry:
    """The plugins in use. `Registry.installed` finds them.

    Attributes
    ----------
    plugins
        Each plugin, with what it offers or why it failed to load.
    """

    plugins: tuple[Plugin, ...]

    @classmethod
    def installed(cls, **extra: object) -> "Registry":
        """Load every entry point in the group ``haloscope``.

        Keyword arguments add plugins that are not installed, as in a notebook or a test.
        """
        found = []
        for point, plugin in _entry_points(_installed_packages()):
            try:
                found.append(attrs.evolve(plugin, offers=_offers(point.load())))
            except (Exception, SystemExit) as error:  # one broken plugin must not stop the others
                found.append(attrs.evolve(plugin, error=f"{type(error).__name__}: {error}"))
        found += [Plugin(name=name, offers=_offers(module)) for name, module in extra.items()]
        return cls(tuple(found))

    def names(self, kind: str) -> list[str]:
        """Return the names on offer for a kind of model, or for ``"experiment"``."""
        return sorted({name for plugin in self.plugins for name in plugin.offers.get(kind, {})})

    def provider(self, kind: str, name: str, place: str = "") -> Plugin:
        """Return the one plugin that offers `name`. `place` is the spec key that asked for it."""
        prefix = f"{place}: " if place else ""
        found = [plugin for plugin in self.plugins if name in plugin.offers.get(kind, {})]
        if len(found) > 1 and name in _LATER_NAMES.get(kind, ()):
            found = [plugin for plugin in found if plugin.distribution != "haloscope"]
        if len(found) > 1:
            raise PluginError(
                f"{prefix}the {kind} {name!r} is offered by both {found[0]} and {found[1]}; "
                "uninstall one, or rename its model"
            )
        if not found:
            broken = "".join(
                f" The plugin {plugin} failed to load: {plugin.error}."
                for plugin in self.plugins
                if plugin.error
            )
            raise SpecError(
                f"{prefix}unknown {kind} {name!r}. {choices(name, self.names(kind))}{broken}"
            )
        return found[0]

    def find(self, kind: str, name: str, place: str = "") -> Any:
        """Return a model's class, or an experiment's spec text."""
        return self.provider(kind, name, place).offers[kind][name]

    def clashes(self, plugin: Plugin | None = None) -> Iterator[str]:
        """Yield a message for each name that two plugins offer, of all names or one `plugin`'s."""
        for kind in (*KINDS, "experiment"):
            for name in plugin.offers.get(kind, {}) if plugin else self.names(kind):
                try:
                    self.provider(kind, name)
                except PluginError as error:
                    yield str(error)


def _offers(module: object) -> dict[str, dict[str, Any]]:
    manager = pluggy.PluginManager("haloscope")
    manager.add_hookspecs(hookspecs)
    try:
        manager.register(module)
        manager.check_pending()
    except pluggy.PluginValidationError as error:
        hooks = [name for name in dir(hookspecs) if name.startswith("haloscope_")]
        raise PluginError(f"{error}. Valid hooks: {', '.join(hooks)}") from None
    offers: dict[str, dict[str, Any]] = {}
    for specs in manager.hook.haloscope_specs():
        offers["experiment"] = {name.lower(): text for name, text in specs.items()}
    for validations in manager.hook.haloscope_validations():
        offers["validation"] = dict(validations)
    for name in manager.hook.haloscope_demo():
        offers["demo"] = {name: name}
    for kind, (hook, base) in KINDS.items():
        for classes in getattr(manager.hook, hook)():
            for cls in classes:
                _check_model(cls, kind, base, hook)
                if offers.setdefault(kind, {}).setdefault(cls.name.lower(), cls) is not cls:
                    raise PluginError(f"{hook} offers two models named {cls.name!r}")
    return offers


def _check_model(cls: Any, kind: str, base: str, hook: str) -> None:
    is_model = inspect.isclass(cls) and issubclass(cls, models.Model)
    if not is_model or getattr(cls, "kind", "") != kind:
        raise PluginError(f"{hook} must return subclasses of {base}, not {cls!r}")
    if inspect.isabstract(cls):
        missing = ", ".join(sorted(getattr(cls, "__abstractmethods__", ())))
        raise PluginError(f"{cls.__name__} does not implement {missing}")
    if not isinstance(getattr(cls, "name", None), str):
        raise PluginError(f'{cls.__name__} needs a class attribute name = "…"')


def _installed_packages() -> tuple[object, ...]:
    """Return a value that changes whenever a package is installed or removed."""
    found: list[object] = [*sys.path]
    for folder in sys.path:
        with suppress(OSError), os.scandir(folder or ".") as entries:
            found += [(e.path, e.stat().st_mtime_ns) for e in entries if e.name.endswith("-info")]
    return tuple(found)


@lru_cache(maxsize=1)
def _entry_points(_: tuple[object, ...]) -> list[tuple[EntryPoint, Plugin]]:
    """Return each entry point with its package's name. Reading them all takes 20 ms."""
    found = []
    for point in sorted(entry_points(group="haloscope"), key=lambda point: point.name):
        plugin = Plugin(name=point.name)
        if (dist := point.dist) is not None:
            plugin = attrs.evolve(plugin, distribution=dist.name, version=dist.version)
        found.append((point, plugin))
    return found
