"""The commands under what Windows does differently, simulated so that it runs anywhere."""

import io
import ntpath
import os
import platform
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from plant_logs import step_test
from small_scenarios import FILE, GAINS, dryer

from ccast import make_model, read_log
from sim import Comparison, compare, load_scenario, replay_log
from sim.cli import main

COMPARE = "compare ΔP.toml --seeds 1 --workers 1"
LOG = "ΔP.csv --output ΔP --input u --model arx"
RESULTS = {"runs.ccast", "report.html", "summary.csv", "traces.csv", "compare.png"}


@pytest.fixture
def ccast(tmp_path, monkeypatch):
    """Runs a command with its output redirected under cp1252. Returns the exit code and what was printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())  # drawing is slow
    Path("ΔP.toml").write_text(f"{FILE}[controllers.pid]\nkp = 0.5\nti = 8.0", "utf-8")
    step_test().rename(columns={"x": "ΔP"}).to_csv("ΔP.csv", index=False)

    def run(arguments, file=None):
        stream = io.TextIOWrapper(file or io.BytesIO(), "cp1252", write_through=True)
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
            patch.setattr(sys, "argv", ["ccast", *shlex.split(arguments)])
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream if file is None else io.StringIO())
            main()
        return stop.value.code, stream.buffer.getvalue().decode("cp1252")

    return run


COMMANDS = {
    COMPARE: "ccast-out/runs.ccast",
    "tune ΔP.toml --trials 1 --seeds 1 --fresh-seeds 1 --workers 1": "ΔP-tuned.toml",
    "init Δ.toml --base ΔP.toml": "Δ.toml",
    f"fit {LOG}": "model.ccast",
    f"forecast {LOG}": "ccast-out/forecasts.csv",
    "analyze ΔP.csv --output ΔP": "ccast-out/analysis.png",
}


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_a_name_outside_the_code_page_is_escaped_and_nothing_is_printed_before_the_save(ccast, command):
    class Watched(io.BytesIO):
        def write(self, data):
            assert not data or Path(COMMANDS[command]).exists()
            return super().write(data)

    code, printed = ccast(command, Watched())
    assert code == 0 and r"\u0394" in printed


def hold_open(monkeypatch, *names):
    def replace(source, target, real=os.replace):
        if Path(target).name in names:
            raise PermissionError(13, "Access is denied")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    Path("ccast-out").mkdir()
    for name in names:
        Path("ccast-out", name).write_text("old")


def test_a_csv_open_in_excel_loses_nothing_of_a_comparison(ccast, monkeypatch):
    hold_open(monkeypatch, "summary.csv")
    code, printed = ccast(COMPARE)
    (spare,) = Path("ccast-out").glob("summary.*.csv")
    assert code == 1 and "cost per tick" in printed
    assert all(words in printed.splitlines()[-1] for words in ("open in another program", "close", str(spare)))
    assert {path.name for path in Path("ccast-out").iterdir()} == RESULTS | {spare.name}
    assert pd.read_csv(spare).cost[0] == pytest.approx(Comparison.load("ccast-out/runs.ccast").score("pid").cost.mean)
    assert Path("ccast-out/summary.csv").read_text() == "old"


def test_a_csv_open_in_excel_loses_nothing_of_a_forecast(ccast, monkeypatch):
    hold_open(monkeypatch, "forecasts.csv")
    code, printed = ccast(f"forecast {LOG}")
    (spare,) = Path("ccast-out").glob("forecasts.*.csv")
    assert code == 1 and str(spare) in printed and "ΔP forecast" in pd.read_csv(spare)
    assert Path("ccast-out/forecasts.png").exists()


def test_a_base_on_another_drive_is_written_in_full(ccast, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", lambda *_: ntpath.relpath("C:/plant.toml", "D:/results"))
        assert ccast("init elsewhere/mine.toml --base ΔP.toml")[0] == 0
    assert load_scenario("elsewhere/mine.toml").problem.move_weight == 20


@pytest.mark.parametrize(
    ("system", "name", "quoted"),
    [
        ("Windows", "my plant.toml", '"my plant.toml"'),
        ("Windows", "R&D.toml", '"R&D.toml"'),
        ("Windows", r"plants\oven.toml", r"plants\oven.toml"),
        ("Linux", "my plant.toml", "'my plant.toml'"),
    ],
)
def test_the_next_command_is_quoted_for_the_shell_at_hand(ccast, monkeypatch, system, name, quoted):
    monkeypatch.setattr(platform, "system", lambda: system)
    assert ccast(f"init {shlex.quote(name)}")[1].strip().endswith(f"ccast compare {quoted}")


def test_ticks_are_timed_though_the_other_clocks_step_by_15_ms(monkeypatch):
    for name in ("time", "monotonic", "process_time", "thread_time"):
        monkeypatch.setattr(time, name, lambda clock=getattr(time, name): clock() // 0.0156 * 0.0156)  # noqa: B008
    assert compare(dryer(), {"pid": GAINS}, seeds=1, workers=1).score("pid").tick_ms > 0
    replay = replay_log(make_model("persistence"), read_log(step_test(), outputs="x"))
    assert replay.seconds[replay.start :].min() > 0


def test_a_worker_ends_with_its_parent_though_getppid_never_changes():
    code = """
import os, sys, time
from sim import parallel
os.getppid, parallel.POLL_SECONDS = lambda: int(sys.argv[1]), 0.01
parallel._adopt(os.getppid())
print("adopted", file=sys.stderr, flush=True)
time.sleep(30)
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with (
        subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as parent,
        subprocess.Popen(
            [sys.executable, "-c", code, str(parent.pid)], stderr=subprocess.PIPE, env=environment
        ) as child,
    ):
        assert child.stderr.readline().strip() == b"adopted" and child.poll() is None
        parent.kill()
        assert child.wait() == 1
