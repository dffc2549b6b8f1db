"""`ccast serve`, `run` and `report` as a user runs them, on the real clock."""

import errno
import json
import os
import re
import signal
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from live_bench import FILE, Cable

from mpc import MPC
from sim import Rig, load_scenario
from sim.live import status
from sim.live.records import journal as journal_module
from sim.live.records import report
from sim.live.servers import plc as plc_module
from sim.live.servers.serving import serving
from sim.live.tag_list import tags_of

SPEED = 1000
WRITE_REGISTERS = 16
LONG = 240  # seconds, after which a test has failed


@pytest.fixture
def ccast(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    Path("kiln.toml").write_text(FILE, "utf-8")
    return command


@contextmanager
def served(scheme):
    stop = threading.Event()
    with serving(load_scenario("kiln.toml"), f"{scheme}://127.0.0.1:0", SPEED, stop) as (plc, server):
        thread = threading.Thread(target=plc.run, args=(lambda line: None,))
        thread.start()

        def halt():
            stop.set()
            thread.join()

        try:
            yield plc, server, halt
        finally:
            halt()


@pytest.mark.parametrize("scheme", ["opc.tcp", "modbus"])
def test_from_a_step_test_to_control_and_a_report(ccast, scheme, monkeypatch):
    with served(scheme) as (_, server, _):
        run = f"run kiln.toml --url {server.address} --speed {SPEED}"
        with monkeypatch.context() as patch:
            patch.setattr(report, "write_live_report", lambda *_: None)  # slow, and the last run writes it anew
            assert "Informative enough to control from: yes" in ccast(f"{run} --mode test").out
            advised = json.loads(ccast(f"{run} --mode advise --ticks 10 --json").out)
        controlled = json.loads(ccast(f"{run} --mode auto --ticks 40 --json").out)
    assert (advised["ticks"], advised["writes"], advised["fallbacks"]) == (10, 0, 0)
    assert (controlled["writes"], controlled["resumed"], controlled["fallbacks"]) == (40, True, 0)
    journal = pd.read_csv("ccast-live/journal.csv")
    assert journal.iloc[-10:, 1:3].mean().tolist() == pytest.approx([14, 9], abs=0.05)
    assert journal.columns[2] == "'=heat <b>" and set(journal["format"]) == {2}

    page = Path("ccast-live/report.html").read_text("utf-8")
    assert re.findall(r'<td class="text">(test|advise|auto)</td><td>\d{4}', page) == ["test", "advise", "auto"]
    fitted = ccast("fit ccast-live/journal.csv --output level --output 3 --input valve --input burner --model arx")
    assert "ticks of 1 s" in fitted.err and "Informative enough to control from: yes" in fitted.out


def test_serve_listens_on_the_loopback_and_ends_on_ctrl_c(ccast, monkeypatch):
    tick = plc_module.PLC.tick

    def interrupt(plc):
        tick(plc)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(plc_module.PLC, "tick", interrupt)
    printed = ccast(f"serve kiln.toml --url modbus://:0 --speed {SPEED}").out
    assert re.search(rf"ccast run kiln.toml --url modbus://127.0.0.1:[1-9]\d+ --mode test --speed {SPEED}", printed)
    assert "tick 1: PID has control" in printed and "Warning" not in printed


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_hands_control_back(ccast, monkeypatch, name):
    monkeypatch.setattr(
        status.Status, "show", lambda _, entry: entry.tick < 4 or signal.raise_signal(signal.Signals[name])
    )
    with served("modbus") as (_, server, _):
        printed = ccast(f"run kiln.toml --url {server.address} --speed {SPEED} --mode auto").out
        assert server.get([tags_of(load_scenario("kiln.toml"), "modbus").active]) == [0]
    assert "Ran 5 ticks, and wrote inputs on 5" in printed and "The PLC has control" in printed


def test_a_run_whose_files_cannot_be_written_ends_by_saying_so_and_who_has_control(ccast, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill(*_):
        monkeypatch.setattr(journal_module, "SYNC_SECONDS", -1.0)
        monkeypatch.setattr(os, "fsync", full)

    monkeypatch.setattr(status.Status, "show", fill)
    with served("modbus") as (_, server, _):
        printed = ccast(f"run kiln.toml --url {server.address} --speed {SPEED} --mode auto --ticks 9", code=1).out
    ending = " ".join(printed.split())
    assert re.search(r"Fault: .*journal\.csv cannot be written.*report\.html cannot be.*The PLC has control\.$", ending)


def test_a_run_killed_between_two_writes_is_shed_loses_one_tick_and_resumes(ccast, monkeypatch):
    scenario = load_scenario("kiln.toml")
    tags = tags_of(scenario, "modbus")
    with Rig(scenario) as rig:
        pd.DataFrame(np.hstack(rig.log[:2]), columns=[*scenario.outputs, *scenario.inputs]).to_csv(
            "log.csv", index=False
        )
    ccast("fit log.csv --output 1 --output 2 --input 3 --input 4 --model arx -o ccast-live/model.ccast")
    valve = []
    half_written = threading.Event()

    def tap(request):
        address = f"holding:{int.from_bytes(request[8:10])}" if request[7] == WRITE_REGISTERS else ""
        if address == tags.inputs[0].at:
            valve.append(float(np.frombuffer(request[13:], ">f8")[0]))
        if address == tags.inputs[1].at and len(valve) == 13:
            half_written.set()
            return b""

    with served("modbus") as (plc, server, halt), closing(Cable(server.address.port)) as cable:
        cable.tap = tap
        options = f"run kiln.toml --url modbus://127.0.0.1:{cable.port} --speed {SPEED} --mode auto".split()
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        with subprocess.Popen([sys.executable, "-m", "sim.cli", *options], env=environment) as process:
            reached = half_written.wait(LONG)
            process.kill()
        halt()
        assert reached and plc.state == "the run has control"
        with monkeypatch.context() as later:
            later.setattr(plc_module, "now", lambda: 1e12)
            plc.tick()
        assert "watchdog" in plc.state

    assert pd.read_csv("ccast-live/journal.csv")["command of valve"].tolist() == pytest.approx(valve[:12], abs=1e-9)
    assert MPC.load("ccast-live/controller.ccast").model.fitted
    assert "report.html" in ccast("report kiln.toml").out
    Path("ccast-live/model.ccast").unlink()
    with served("modbus") as (_, server, _):
        printed = ccast(f"run kiln.toml --url {server.address} --speed {SPEED} --mode auto --ticks 3 --json")
    fields = json.loads(printed.out)
    assert (fields["resumed"], fields["writes"], fields["fallbacks"]) == (True, 3, 0)
    assert pd.read_csv("ccast-live/journal.csv").tick.tolist() == list(range(15))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run kiln.toml --url modbus://127.0.0.1:1", "--mode"),
        ("run kiln.toml --mode auto --url plc:502", "write opc.tcp://host:port or modbus://host:port"),
        ("run kiln.toml --mode auto --url opc.tcp://ann:hunter2@127.0.0.1:1", "CCAST_OPCUA_PASSWORD"),
        ("report kiln.toml", "holds no journal"),
    ],
)
def test_mistakes_on_the_command_line_are_explained(ccast, arguments, words):
    printed = ccast(arguments, code=2)
    assert words in re.sub(r"\x1b\[[\d;]*m", "", printed.err) and "hunter2" not in printed.err


def test_a_file_for_a_real_machine_needs_no_plant_until_it_is_simulated(ccast):
    Path("real.toml").write_text(re.sub(r"\[plant\].*?(?=\[problem\])", "", FILE, flags=re.S), "utf-8")
    with served("modbus") as (_, server, _):
        assert (
            "Ran 2 ticks" in ccast(f"run real.toml --url {server.address} --speed {SPEED} --mode advise --ticks 2").out
        )
    assert "no [plant]" in ccast("serve real.toml --url modbus://127.0.0.1:0", code=2).err
