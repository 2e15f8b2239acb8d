"""The public API as text: each name, with its arguments and the attributes of its instances.

Running this file adds what is new to fixtures/public-api.txt. Nothing is ever removed.
"""

import inspect
from pathlib import Path

import attrs

import haloscope as hs
from haloscope.framework import hookspecs

STORED = Path(__file__).parents[1] / "fixtures" / "public-api.txt"


def public_objects():
    """Yield each public name and what it stands for."""
    for name in hs.__all__:
        found = getattr(hs, name)
        if not inspect.ismodule(found):
            yield name, found
            continue
        own = [k for k, v in vars(found).items() if getattr(v, "__module__", "") == found.__name__]
        names = getattr(found, "__all__", own)
        yield from ((f"{name}.{key}", getattr(found, key)) for key in names if key[0] != "_")
    yield "physics.BENCHMARKS", hs.physics.BENCHMARKS
    yield from ((n, hook) for n, hook in vars(hookspecs).items() if n.startswith("haloscope_"))


def arguments(function):
    """Return the arguments, each with its position if it may be given by that."""
    parameters = inspect.signature(function).parameters.values()
    return [
        p.name if p.kind is p.KEYWORD_ONLY else f"{p.name}@{place}"
        for place, p in enumerate(parameters)
    ]


def current():
    found = {}
    for name, item in public_objects():
        found[name] = set()
        if inspect.isfunction(item):
            found[name] |= set(arguments(item))
        elif inspect.isclass(item) and not issubclass(item, Exception) and name != "Array":
            fields = attrs.fields_dict(item) if attrs.has(item) else {}
            found[name] |= set(arguments(item.__init__)[1:]) if fields else set()
            members = [key for key in (*dir(item), *fields) if key[0] != "_"]
            found[name] |= {f".{key}" for key in members}
            for key in members:
                if inspect.isfunction(method := getattr(item, key, None)):
                    found[f"{name}.{key}"] = set(arguments(method)) - {"self@0"}
    return found


def stored():
    lines = STORED.read_text(encoding="utf-8").splitlines() if STORED.exists() else []
    return {name: set(words) for name, *words in map(str.split, lines)}


if __name__ == "__main__":
    old, new = stored(), current()
    rows = [" ".join([n, *sorted(old.get(n, set()) | new.get(n, set()))]) for n in old | new]
    STORED.write_text("\n".join(sorted(rows)) + "\n", encoding="utf-8")
