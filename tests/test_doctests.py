"""The examples in the docstrings of the public objects."""

import doctest

import pytest

from public_api import public_objects

EXAMPLES = {
    f"{found.__module__}.{test.name}": test
    for _, found in public_objects()
    if hasattr(found, "__qualname__") and found.__module__.startswith("haloscope")
    # With no globals, an example must make its own imports.
    for test in doctest.DocTestFinder().find(found, globs={})
    if test.examples
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(EXAMPLES[name], out=report.append)
    assert not outcome.failed, "".join(report)


def test_the_main_functions_have_examples():
    assert len(EXAMPLES) >= 14
