"""The numbers of whole searches change only when they are meant to."""

import json

import pytest

from reference_searches import SEARCHES, STORED, numbers


@pytest.mark.slow
@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_gives_its_stored_numbers(name, measured):
    if name in ("quax", "admx"):
        measured(name)
    found, stored = numbers(SEARCHES[name]()), json.loads(STORED.read_text())[name]
    assert found.keys() == stored.keys()
    for key, values in stored.items():
        # Spectra are processed in float32, whose rounding depends on the processor.
        assert found[key] == pytest.approx(values, abs=1e-4 if key == "log_limit" else 3e-3), key
