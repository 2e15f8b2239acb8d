"""Writing a new plugin from the template."""

import re
from importlib.resources import files
from pathlib import Path

import jinja2

from haloscope.basics.errors import InputError
from haloscope.data.formats.atomic import staged_folder
from haloscope.framework.registry import KINDS, Registry

_FILES = {
    "pyproject.toml": "pyproject.toml",
    "README.md": "README.md",
    "plugin.py": "{module}/__init__.py",
    "spec.toml": "{module}/spec.toml",
    "test_plugin.py": "tests/test_plugin.py",
}


def new_plugin(name: str, parent: str | Path = ".") -> Path:
    """Write an installable plugin for the experiment `name`, to a new folder of that name.

    Parameters
    ----------
    name
        The experiment's name.
    parent
        The folder to write it in.
    """
    folder, name = Path(parent) / name, name.lower()
    if not re.fullmatch(r"[a-z]([a-z0-9_-]{0,60}[a-z0-9])?", name):
        raise InputError(f"{name!r}: use letters, digits, - and _, starting with a letter")
    registry = Registry.installed()
    taken = {plugin.name for plugin in registry.plugins} | {"specs"}
    if name in taken or any(name in registry.names(kind) for kind in (*KINDS, "experiment")):
        raise InputError(f"{name!r}: an installed plugin already uses this name")
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"{folder}: this already exists")
    module = "haloscope_" + name.replace("-", "_")
    with staged_folder(folder, ()) as staging:
        for source, target in _FILES.items():
            text = (files(__package__) / "template" / f"{source}.jinja").read_text(encoding="utf-8")
            template = jinja2.Template(text, keep_trailing_newline=True)
            path = staging / target.format(module=module)
            path.parent.mkdir(exist_ok=True)
            path.write_text(template.render(name=name, module=module), encoding="utf-8")
    return folder
