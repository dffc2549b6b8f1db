"""The shape of the source: small folders, imports that run one way, and dependencies that are declared."""

import ast
import re
import sys
import tomllib
from collections import Counter
from functools import cache
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["ccast", "mpc", "sim"]  # each may import only those before it
MAX_FILES = 16


@cache
def imported(package):
    """The top-level names that a package imports, inside functions too, each with one file that does."""
    found = {}
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                found |= {alias.name.partition(".")[0]: path for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                found[node.module.partition(".")[0]] = path
    return found


def distribution(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def test_no_folder_is_a_heap():
    counts = Counter(path.parent for package in LAYERS for path in (ROOT / package).rglob("*.py"))
    assert counts and not {folder: count for folder, count in counts.items() if count > MAX_FILES}


@pytest.mark.parametrize("package", LAYERS[:-1])
def test_imports_run_one_way(package):
    above = LAYERS[LAYERS.index(package) + 1 :]
    assert not {name: path for name, path in imported(package).items() if name in above}


def test_every_library_that_is_imported_is_declared_once():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [each for extra in ("control", "fmu", "live", "mat") for each in project["optional-dependencies"][extra]]
    declared = Counter(map(distribution, project["dependencies"] + extras))
    assert [name for name, count in declared.items() if count > 1] == []
    libraries = {name for package in LAYERS for name in imported(package)} - sys.stdlib_module_names - set(LAYERS)
    providers = packages_distributions()
    assert {name for name in libraries if declared.keys().isdisjoint(map(distribution, providers[name]))} == set()
