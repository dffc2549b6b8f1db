"""What a new process imports and compiles."""

import os
import re
import subprocess
import sys
from pathlib import Path


def python(code, *arguments):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.check_output([sys.executable, "-c", code, *arguments], env=environment, text=True).split()


def test_help_imports_no_torch():
    code = """
import sys
from sim.cli import main
try:
    main()
finally:
    print("torch" in sys.modules)
"""
    words = python(code, "--help")
    assert "compare" in words and words[-1] == "False"


def test_a_second_run_compiles_nothing():
    code = """
from numba.core import event
with event.install_recorder("numba:run_pass") as compiled:
    from control_rig import learned, problem_for, run
    from mpc import MPC
    for options in ({"samples": 4096, "threads": 2}, {"cost": lambda x, u: x[:, 0, 0]}, {"optimizer": "qp"}):
        plant, model = learned()
        print(run(MPC(model, problem_for(plant), **options), plant, 1, 5).source[-1])
print(len(compiled.buffer))
"""
    python(code)
    assert python(code) == ["mpc", "mpc", "mpc", "0"]


def test_with_no_writable_cache_folder_every_kernel_imports_and_a_plant_runs():
    code = """
import importlib, os, sys
def makedirs(*_, **__):
    raise PermissionError
os.makedirs = makedirs
for module in sys.argv[1:]:
    importlib.import_module(module)
from sim import EDM
print(EDM(0).step([40, 100]).size)
"""
    root = Path(__file__).parents[1]
    sources = [path for package in ("ccast", "mpc", "sim") for path in (root / package).rglob("[!_]*.py")]
    compiled = [path for path in sources if re.search("numba|compiling", path.read_text("utf-8"))]
    modules = [".".join(path.relative_to(root).with_suffix("").parts) for path in compiled]
    assert modules and python(code, *modules) == ["2"]
