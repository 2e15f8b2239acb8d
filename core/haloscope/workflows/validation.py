"""Checking published numbers."""

from collections.abc import Iterator

from haloscope.basics.errors import PluginError
from haloscope.basics.progress import working
from haloscope.framework.comparison import Comparison
from haloscope.framework.registry import Registry


def validate(registry: Registry | None = None) -> Iterator[Comparison]:
    """Yield every plugin's comparisons. A validation that raises an error becomes a miss.

    Parameters
    ----------
    registry
        The plugins to use; by default, those installed.
    """
    plugins = (registry or Registry.installed()).plugins
    validations = [item for p in plugins for item in p.offers.get("validation", {}).items()]
    if not validations:
        raise PluginError(
            "no plugin offers a validation; `haloscope plugins` shows any that failed"
        )
    for name, validation in validations:
        try:
            rows = iter(validation())
            while (row := working("Validating")(next)(rows, None)) is not None:
                yield row
        except Exception as error:  # report it, and go on to the other plugins' rows
            nan = float("nan")
            yield Comparison(name, nan, nan, nan, f"{type(error).__name__}: {error}")
