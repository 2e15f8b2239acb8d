"""The shape of the code. import-linter holds the packages to their order."""

import ast
import graphlib
import re
from pathlib import Path

import haloscope as hs

ROOT = Path(__file__).parents[1]


def test_core_names_no_experiment():
    for path in (ROOT / "core").rglob("*.py"):
        without_examples = re.sub(r'Examples\n +-+\n.*?"""', "", path.read_text(), flags=re.DOTALL)
        assert not re.search("haystac|quax|admx", without_examples, re.IGNORECASE), path


def test_bundled_plugins_use_only_the_public_api():
    for path in (ROOT / "plugins").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith("haloscope."), path
                if node.module == "haloscope":
                    assert {alias.name for alias in node.names} <= set(hs.__all__), path
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "hs":
                assert node.attr in hs.__all__, (path, node.attr)


def test_no_modules_import_each_other_in_a_circle():
    """Late imports and those for type checking count."""
    paths = {
        ".".join(path.relative_to(ROOT / "core").with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in (ROOT / "core").rglob("*.py")
    }
    needs = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                for name in (f"{node.module}.{alias.name}" for alias in node.names):
                    needs[module].add(name if name in paths else node.module)
    assert "haloscope.framework.spec" in needs["haloscope.workflows.analysis"]
    graphlib.TopologicalSorter(needs).prepare()
