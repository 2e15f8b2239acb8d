"""Gathering the warnings of one kind, which differ only in their numbers and their files' names."""

import re
from collections.abc import Iterable

# A word with a digit in it, or with a full stop or a slash inside it.
_PARTICULAR = re.compile(r"\S*(?:\d|\w[./\\]\w)\S*")


def by_kind(texts: Iterable[str]) -> list[list[str]]:
    """Return the texts in groups, in the order in which each kind first appears."""
    groups: dict[str, list[str]] = {}
    for text in texts:
        groups.setdefault(" ".join(_PARTICULAR.sub("", text).split()), []).append(text)
    return list(groups.values())


def one_line_each(texts: Iterable[str], where: str) -> list[str]:
    """Return the first text of each kind, with their count and `where` they are listed."""
    return [
        f"{first} ({len(rest) + 1} of this kind; see {where}.)" if rest else first
        for first, *rest in by_kind(texts)
    ]
