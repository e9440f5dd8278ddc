"""Imports run one way, and the outer packages use only the declared interfaces."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(folder.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for folder in (ROOT / "aoi_gym", ROOT / "agents/aoi_agents", ROOT / "training/aoi_training")
    for path in folder.rglob("*.py")
}
# A folder of aoi_gym may import from itself and from the layers before its own.
LAYERS = [
    {"common"},
    {"numerics"},
    {"penalties"},
    {"interfaces"},
    {"waiting", "scheduling"},
    {"problems"},
    {"envs"},
    {"scoring"},
    {"real_links"},
    {"agent_api", "experiment_api"},
]


def imports_of(module):
    """The project's modules that one imports, also within functions or only for type checking."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in FILES else node.module for name in names}
    return found & FILES.keys() - {module}


IMPORTS = {module: imports_of(module) for module in FILES}


def imported_by(package):
    return set().union(*(IMPORTS[module] for module in FILES if f"{module}.".startswith(package)))


def test_no_modules_import_each_other():
    order = list(graphlib.TopologicalSorter(IMPORTS).static_order())  # This raises on a cycle.
    assert len(order) == len(FILES)


def test_each_folder_of_aoi_gym_imports_only_from_earlier_layers():
    folders = {module.split(".")[1] for module in FILES if module.startswith("aoi_gym.")}
    assert folders == set().union(*LAYERS)
    for position, layer in enumerate(LAYERS):
        for folder in layer:
            allowed = {f"aoi_gym.{name}" for name in {folder}.union(*LAYERS[:position])}
            used = {".".join(name.split(".")[:2]) for name in imported_by(f"aoi_gym.{folder}.")}
            assert used <= allowed, folder


@pytest.mark.parametrize(
    ("package", "allowed"),
    [
        ("aoi_agents.", {"aoi_gym", "aoi_gym.agent_api"}),
        ("aoi_training.", {"aoi_gym", "aoi_gym.agent_api", "aoi_gym.experiment_api"}),
    ],
)
def test_the_outer_packages_use_only_the_declared_interfaces(package, allowed):
    assert {name for name in imported_by(package) if name.startswith("aoi_gym")} == allowed


def test_agents_do_not_import_the_training_package():
    assert not any(name.startswith("aoi_training") for name in imported_by("aoi_agents."))
