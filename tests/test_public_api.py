"""The public API keeps all that it has had, and grows only deliberately."""

import inspect
import re
import typing

import attrs
from numpydoc.docscrape import NumpyDocString

import haloscope as hs
from public_api import current, public_objects, stored


def test_every_released_name_argument_and_attribute_is_still_there():
    now = current()
    assert stored().keys() - now.keys() == set()
    assert [(name, word) for name, words in stored().items() for word in words - now[name]] == []


def test_whatever_is_new_has_been_listed():
    assert current() == stored(), "if this is meant, run tests/support/public_api.py"


def test_every_public_annotation_can_be_resolved():
    for item in (getattr(hs, name) for name in hs.__all__):
        if inspect.isfunction(item) or attrs.has(item):
            assert typing.get_type_hints(item)
        for method in getattr(item, "__abstractmethods__", ()):
            assert typing.get_type_hints(getattr(item, method))


def test_every_parameter_and_field_is_described():
    missing = []
    for _, found in public_objects():
        if inspect.isfunction(found):
            names, section = inspect.signature(found).parameters, "Parameters"
        elif inspect.isclass(found) and attrs.has(found):
            names, section = attrs.fields_dict(found), "Attributes"
        else:
            continue
        entries = NumpyDocString(inspect.getdoc(found))[section]
        described = {n for entry in entries if entry.desc for n in re.findall(r"\w+", entry.name)}
        missing += [f"{found.__name__}.{name}" for name in names if name not in described]
    assert missing == []
