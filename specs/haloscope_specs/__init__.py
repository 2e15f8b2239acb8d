"""The shipped analyses, each a commented TOML spec."""

from importlib.resources import files


def shipped(name: str) -> dict[str, str]:
    """Return one shipped spec, in the form that the hook ``haloscope_specs`` returns."""
    return {name: (files(__name__) / f"{name}.toml").read_text(encoding="utf-8")}
