"""Every module and public object is documented, and the examples in the docstrings run."""

import doctest
import importlib
import inspect
import pkgutil
import re

import gymnasium as gym
import numpy as np
import pytest

import aoi_agents
import aoi_gym
import aoi_training

PACKAGES = (aoi_gym, aoi_agents, aoi_training)
MODULES = [
    importlib.import_module(found.name)
    for package in PACKAGES
    for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    if not found.name.endswith("__main__")
]
EXAMPLES = [test for module in MODULES for test in doctest.DocTestFinder().find(module)]
TYPE_ALIASES = ("Policy", "Agent")
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in PACKAGES
    for name in package.__all__
    if name not in TYPE_ALIASES
}


@pytest.mark.parametrize("test", [one for one in EXAMPLES if one.examples], ids=lambda t: t.name)
def test_an_example_gives_what_it_shows(test, here):
    """An example may use only the names that the API reference says are imported."""
    test.globs = {"gym": gym, "np": np, **{package.__name__: package for package in PACKAGES}}
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(test, out=report.append).failed, "".join(report)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_object_documents_its_arguments_and_has_an_example(name):
    public = PUBLIC[name]
    text = inspect.getdoc(public)
    assert "Example:" in text and ">>>" in text
    if inspect.isclass(public) and issubclass(public, Exception):
        return
    signature = inspect.signature(public)
    for argument in signature.parameters:
        assert argument.startswith("_") or re.search(rf"^ +\**{argument}: ", text, re.M), argument
    if inspect.isfunction(public) and signature.return_annotation not in (None, "None"):
        assert "Returns:" in text


def test_every_module_and_class_has_a_docstring():
    classes = [
        value
        for module in MODULES
        for value in vars(module).values()
        if inspect.isclass(value) and value.__module__ == module.__name__
    ]
    # A dataclass or a named tuple without a docstring gets its signature as one.
    undocumented = [
        one
        for one in [*MODULES, *classes]
        if not one.__doc__ or one.__doc__.startswith(f"{one.__name__}(")
    ]
    assert not undocumented
