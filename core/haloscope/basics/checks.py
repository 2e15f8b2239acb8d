"""The one carrier of an analysis's notes, warnings and distrust."""

import math
from collections.abc import Iterable
from typing import Any, Literal

import attrs

Level = Literal["note", "warning", "untrusted"]


@attrs.frozen
class Check:
    """Something that an analysis found, or chose to do.

    Attributes
    ----------
    code
        A short name for its kind, such as ``"radiometer"``. A plugin's have the name of its model.
    level
        ``"note"`` for what was done, ``"warning"`` for what looks wrong, and ``"untrusted"`` for a
        reason why the limit has no stated confidence.
    value, tolerance
        What was measured, and the bound that it was held to; NaN where there is no such number.
    message
        The same in words, with any remedy.
    """

    code: str
    level: Level
    value: float = attrs.field(default=math.nan, converter=float, eq=repr)
    tolerance: float = attrs.field(default=math.nan, converter=float, eq=repr)
    message: str = ""

    def about(self, subject: str) -> "Check":
        """Return the check with the name of its scan before its message."""
        return attrs.evolve(self, message=f"{subject}: {self.message}")

    def to_dict(self) -> dict[str, Any]:
        """Return its entry in summary.json, in which a missing number is None."""
        numbers = {"value": self.value, "tolerance": self.tolerance}
        return attrs.asdict(self) | {k: v if math.isfinite(v) else None for k, v in numbers.items()}


def note(code: str, message: str, value: float = math.nan, tolerance: float = math.nan) -> Check:
    """Return a note."""
    return Check(code, "note", value, tolerance, message)


def warning(code: str, message: str, value: float = math.nan, tolerance: float = math.nan) -> Check:
    """Return a warning."""
    return Check(code, "warning", value, tolerance, message)


def untrusted(
    code: str, message: str, value: float = math.nan, tolerance: float = math.nan
) -> Check:
    """Return a reason for distrust."""
    return Check(code, "untrusted", value, tolerance, message)


def at_level(checks: Iterable[Check], level: Level) -> tuple[Check, ...]:
    """Return the checks of one level."""
    return tuple(check for check in checks if check.level == level)


def messages(checks: Iterable[Check], level: Level) -> list[str]:
    """Return the messages of one level."""
    return [check.message for check in at_level(checks, level)]
