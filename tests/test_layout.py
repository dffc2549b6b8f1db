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


def test_the_folders_of_ccast_import_one_way():
    """In the order of the table in docs/architecture.md."""
    table = (ROOT / "docs/architecture.md").read_text("utf-8").partition("| In `mpc/`")[0]
    order = re.findall(r"`(\w+)/`", table.partition("| In `ccast/` |")[2])
    assert sorted(order) == sorted(path.parent.name for path in ROOT.glob("ccast/*/__init__.py"))
    upward = []
    for place, folder in enumerate(order):
        for path in (ROOT / "ccast" / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                    homes = [f"{prefix}{alias.name}.".split(".")[:2] for alias in node.names]
                    upward += [(path, home) for top, home in homes if top == "ccast" and home in order[place + 1 :]]
    assert not upward


def test_a_class_name_has_one_meaning():
    sources = [path for package in LAYERS for path in (ROOT / package).rglob("*.py")]
    names = Counter(name for path in sources for name in re.findall(r"^class (\w+)", path.read_text("utf-8"), re.M))
    assert [name for name, count in names.items() if count > 1] == []
