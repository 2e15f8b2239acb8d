"""The hooks through which plugins offer models and specs.

A plugin is a module named by an entry point in the group ``haloscope``. It implements any of
these hooks, each marked with `hookimpl`::

    import haloscope

    @haloscope.hookimpl
    def haloscope_lineshapes():
        return [MyLineshape]

Model hooks return classes, not instances: the spec supplies the settings. The contract of each
kind is that of its abstract class. Four of those classes depend on the registry, which reads this
module, so their hooks are typed only as `Model`.
"""

# mypy: disable-error-code="empty-body"

from collections.abc import Callable, Iterable, Mapping, Sequence

import pluggy

from haloscope.framework.comparison import Comparison
from haloscope.framework.methods import SearchMethod
from haloscope.framework.models import (
    BaselineFilter,
    Cut,
    Lineshape,
    LogReader,
    Model,
    NoiseModel,
    Reader,
    Spectrometer,
)

hookspec = pluggy.HookspecMarker("haloscope")
hookimpl = pluggy.HookimplMarker("haloscope")


@hookspec
def haloscope_power_models() -> Sequence[type[Model]]:
    """Offer subclasses of `PowerModel`, chosen by ``[power] name = "…"``."""


@hookspec
def haloscope_noise_models() -> Sequence[type[NoiseModel]]:
    """Offer subclasses of `NoiseModel`, chosen by ``[noise] name = "…"``."""


@hookspec
def haloscope_cuts() -> Sequence[type[Cut]]:
    """Offer subclasses of `Cut`, each switched on by a table ``[cuts.NAME]``."""


@hookspec
def haloscope_lineshapes() -> Sequence[type[Lineshape]]:
    """Offer subclasses of `Lineshape`, chosen by ``[lineshape] name = "…"`` or ``--lineshape``."""


@hookspec
def haloscope_baselines() -> Sequence[type[BaselineFilter]]:
    """Offer subclasses of `BaselineFilter`, chosen by ``[baseline] name = "…"``."""


@hookspec
def haloscope_shared_baselines() -> Sequence[type[Model]]:
    """Offer subclasses of `SharedBaseline`, each used by a table ``[shared_baselines.NAME]``."""


@hookspec
def haloscope_spectrometers() -> Sequence[type[Spectrometer]]:
    """Offer subclasses of `Spectrometer`, chosen by ``[spectrometer] name = "…"``."""


@hookspec
def haloscope_search_methods() -> Sequence[type[SearchMethod]]:
    """Offer subclasses of `SearchMethod`, chosen by ``[search] method = "…"``."""


@hookspec
def haloscope_limits() -> Sequence[type[Model]]:
    """Offer subclasses of `LimitKind`, chosen by ``haloscope limit --kind NAME``."""


@hookspec
def haloscope_log_readers() -> Sequence[type[LogReader]]:
    """Offer subclasses of `LogReader`, each of which reads the side logs that have its suffixes."""


@hookspec
def haloscope_readers() -> Sequence[type[Reader]]:
    """Offer subclasses of `Reader`, chosen by ``[reader] name = "…"``."""


@hookspec
def haloscope_simulators() -> Sequence[type[Model]]:
    """Offer subclasses of `Simulator`, chosen by ``[simulator] name = "…"``."""


@hookspec
def haloscope_specs() -> Mapping[str, str]:
    """Offer experiments: each name with the TOML text of its default spec.

    The name then works as SPEC on the command line and as ``experiment`` in a user's spec.
    """


@hookspec
def haloscope_validations() -> Mapping[str, Callable[[], Iterable[Comparison]]]:
    """Offer rows to ``haloscope validate``: named functions that compute published numbers."""


@hookspec
def haloscope_demo() -> str:
    """Offer the name of an experiment whose simulated run ``haloscope demo`` may analyse."""
