"""The manual's examples run, its commands parse, its links lead somewhere, and it stays short."""

import copy
import doctest
import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer

from ccast import CCast, Known
from mpc import MPC, PID, Problem
from sim import Scenario
from sim.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MAX_WORDS = 16_000
SCENARIO = """
plant = { gain = [[2.0]], lag = [[8.0]] }
problem = { dt = 1.0, u_min = [-1], u_max = [1], x_scale = [0.5] }
phases = [{ ticks = 30, setpoint = [1.0] }]
sensors = { noise = 0.01 }
commissioning = { ticks = 200, hold = 20, settle = 30 }
controllers = { pid = { kp = 0.5, ti = 8.0 }, qp = {} }
"""


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture(scope="module")
def first_example():
    names = {}
    exec(blocks(ROOT / "docs/getting-started.md")[0], names)
    assert names["reading"] == pytest.approx([1.0], abs=0.05) and names["action"].status == "ok"
    return names


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_the_examples_run_after_the_first(page, first_example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scenario.toml").write_text(SCENARIO)
    shutil.copytree(ROOT / "examples", "examples")
    names = first_example | {"model": copy.deepcopy(first_example["model"]), "sig": None}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("public", [CCast, Known, MPC, PID, Problem, Scenario], ids=lambda public: public.__name__)
def test_a_main_class_has_an_example_that_runs(public):
    example = doctest.DocTestParser().get_doctest(public.__doc__, {public.__name__: public}, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_commands_parse():
    commands = typer.main.get_command(app).commands
    lines = [line for page in PAGES for line in re.findall(r"^ *ccast (.*)", page.read_text("utf-8"), re.M)]
    parsed = 0
    for line in lines:
        name, _, rest = line.partition(" ")
        if name in commands and not re.search(r"\\$|\.\.\.", rest):
            commands[name].make_context(name, shlex.split(rest, comments=True))
            parsed += 1
    assert parsed > 10


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_links_lead_somewhere():
    broken = []
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, file, anchor))
    assert not broken


def test_the_manual_is_short():
    manual = [page for page in PAGES[1:] if page.stem not in ("reference", "benchmarks")]
    assert sum(len(page.read_text("utf-8").split()) for page in manual) <= MAX_WORDS
