"""Windows, simulated. Its coarse timer is in test_clock.py."""

import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest
from control_rig import learned

from mpc.realtime import worker


def test_the_default_optimizer_compiles_and_acts_off_posix(tmp_path):
    """`mpc` is imported under an `os` with no POSIX calls, and the tick's kernel is compiled anew, past the cache."""
    script = """
import os, sys, types
import numba, daqp, concurrent.futures.thread, scipy.optimize
from ccast import CCast

windows = types.ModuleType("os")
posix_only = ("sched_", "nice", "fork", "register_at_fork", "setpriority")
vars(windows).update({name: value for name, value in vars(os).items() if not name.startswith(posix_only)}, name="nt")
sys.modules["os"] = windows
from mpc import MPC, Problem
from mpc.optimizers.sampling import sampler
sys.modules["os"] = os

kernel = sampler.evolve_superposed = numba.njit(nogil=True)(sampler.evolve_superposed.py_func)
action = MPC(CCast.load(sys.argv[1]), Problem(1, [-1], [1], [0.5]), samples=4096).step(0, 1)
print(action.source, action.status, len(kernel.signatures))
"""
    environment = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    learned()[1].save(tmp_path / "model")
    command = [sys.executable, "-c", script, tmp_path / "model"]
    assert subprocess.check_output(command, env=environment, text=True).split() == ["mpc", "ok", "1"]


def test_the_worker_runs_below_normal_priority_without_nice_and_passes_any_bytes(monkeypatch):
    below_normal, own_group, flags = 0x4000, 0x200, []

    def popen(command, creationflags, **options):
        flags.append(creationflags)
        return subprocess.Popen([*command[:-1], "import os; vars(os).pop('nice', None)\n" + command[-1]], **options)

    windows = SimpleNamespace(
        Popen=popen, PIPE=subprocess.PIPE, BELOW_NORMAL_PRIORITY_CLASS=below_normal, CREATE_NEW_PROCESS_GROUP=own_group
    )
    monkeypatch.setattr(worker, "subprocess", windows)
    monkeypatch.setattr(worker, "sys", SimpleNamespace(platform="win32", executable=sys.executable, path=sys.path))
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    awkward = b"\r\n\n\x1a" + bytes(range(256))  # a pipe in text mode changes line ends and stops at Ctrl-Z
    trainer = worker.Worker()
    try:
        assert trainer.submit(lambda: print("ΔP") or awkward).result() == awkward
    finally:
        trainer.close()
    assert flags == [below_normal | own_group]


@pytest.mark.skipif(not hasattr(os, "nice"), reason="the flags above do this on Windows")
def test_on_posix_the_worker_is_nice_and_outlives_ctrl_c():
    trainer = worker.Worker()
    try:
        process, niceness = trainer.submit(lambda: (os.getpid(), os.nice(0))).result()
        assert niceness > os.nice(0) or niceness == 19
        os.kill(process, signal.SIGINT)
        assert trainer.submit(os.getpid).result() == process
    finally:
        trainer.close()
