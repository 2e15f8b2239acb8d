"""The errors that a user can cause and mend."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches


class HaloscopeError(Exception):
    """A fault in what was supplied. The command line prints it and exits with status 2."""


class SpecError(HaloscopeError):
    """A setting is unknown, missing or impossible."""


class MissingSettingError(SpecError):
    """A setting that has no default was not given."""


class InputError(HaloscopeError):
    """A data file is missing, damaged or unphysical, or leaves nothing to analyse."""


class PluginError(HaloscopeError):
    """A plugin failed to load, clashes with another, or broke a hook's contract."""


class UntrustedWarning(UserWarning):
    """The data do not behave as the spec says, so the limit has no stated confidence."""


def choices(wrong: str, valid: Iterable[str]) -> str:
    """Return the end of a message: the likeliest correction of `wrong` and every valid name."""
    names = sorted(valid)
    close = get_close_matches(wrong, names, n=1)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"{guess}Valid choices: {', '.join(names) or 'none'}."


def choose(name: str, value: object, valid: Collection[str]) -> str:
    """Return the valid word that `value` is, in any letter case, or refuse it as `name`."""
    for word in valid:
        if word.casefold() == str(value).strip().casefold():
            return word
    raise SpecError(f"{name}: unknown value {value!r}. {choices(str(value), valid)}")
