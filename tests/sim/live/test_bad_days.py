"""What a real plant does to a run, where the protocol makes no difference."""

import errno
import math
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from live_bench import DT, GAIN, TAGS, kiln, wait

from benchmarks.live.soak import FAULTS, soak
from ccast import Model
from ccast.logs import Log
from mpc import MPC, Action, step_responses
from sim import Commissioning, Phase, Rig, fit_log, ode_plant
from sim.live.tags import read_tags

LIMITS = {"x_min": [0.0, None], "x_max": [25.0, None]}  # far enough for steps of full size


def gains(plant, model):
    return step_responses(model, plant.scenario.problem)[-1]


def rewire(plant, **tags):
    plant.scenario = plant.scenario.replace(live=replace(plant.scenario.live, tags=read_tags(TAGS | tags)))


@pytest.mark.parametrize("link", ["modbus", "opc.tcp"])
def test_a_short_soak_has_no_breach(link):
    done = soak(ticks=100, seed=len(link), link=link, model="arx", calm=2)
    assert done.breaches == [] and all(done.counts[fault] for fault in FAULTS)
    assert done.counts["runs"] > 3 and done.counts["ticks in control"] > done.ticks / 3


@pytest.mark.parametrize(
    ("mode", "switch", "shown", "learns"),
    [
        ("auto", "enable", 2.0, False),
        ("auto", "running", 2.0, False),
        ("advise", "running", 2.0, False),
        ("advise", "enable", 0.0, False),
        ("advise", "enable", 2.0, True),
    ],
)
def test_rows_of_a_plant_that_is_down_are_not_learned(bench, monkeypatch, mode, switch, shown, learns):
    plant = bench({"running": "running"} if switch == "running" else {})
    readings = []
    step = MPC.step
    monkeypatch.setattr(MPC, "step", lambda mpc, x, *rest, **more: readings.append(x[0]) or step(mpc, x, *rest, **more))

    def script():
        yield
        plant.set(switch, 0)
        for tag in (*plant.tags.outputs, *plant.tags.readbacks):
            plant.spoil(tag, shown)
        yield from wait(4)
        plant.forced.clear()
        plant.set(switch, 1)
        yield from wait(2)

    outcome = plant.run(mode, script())
    assert (shown in readings) == learns and readings[-1] == plant.entries[-1].x[0]
    assert outcome.writes == (4 if mode == "auto" else 0) and not outcome.fallbacks


def test_with_a_running_tag_the_run_learns_while_enable_is_off(bench):
    plant = bench({"running": "running"})
    plant.set("enable", 0)
    plant.run("auto", ticks=3)
    assert [(entry.source, entry.written) for entry in plant.entries] == [("mpc", False)] * 3


def test_an_idle_plant_that_shows_zeros_can_be_started(bench):
    plant = bench()
    for tag in (*plant.tags.outputs, *plant.tags.readbacks):
        plant.spoil(tag, 0.0)
    plant.rig.u = np.zeros(2)
    plant.set("manual", 1, 1)
    plant.tick()
    plant.set("manual", 0, 0)
    plant.set("setpoints", 12.5, 9.5)
    plant.check_limits = lambda: None  # the PID is not held to the zeros that are shown
    assert plant.run("auto", ticks=3).writes == 3


def test_a_step_test_is_not_fitted_on_a_restart(bench):
    plant = bench(model="arx", commissioning=Commissioning(ticks=300, hold=12, size=0.2))

    def script():
        for length in (3, 8):
            yield from wait(50)
            plant.set("enable", 0)
            for tag in (*plant.tags.outputs, *plant.tags.readbacks):
                plant.spoil(tag, 0.0)
            yield from wait(length)
            plant.forced.clear()
            plant.set("enable", 1)
        yield from wait(70)

    fit = plant.run("test", script()).fit
    assert fit.origin.u_min.min() > 1 and gains(plant, fit.model) == pytest.approx(np.array(GAIN), abs=0.1)


def test_checkpoints_thin_out_with_age_and_a_run_can_go_back_to_one(bench):
    plant = bench(live={"checkpoint_ticks": 2})
    plant.run("auto", ticks=22)
    kept = sorted((plant.out / "checkpoints").iterdir())
    assert [path.name for path in kept] == [f"{n:06}-run1-tick{2 * n - 1}.ccast" for n in (4, 8, 10, 11)]
    assert kept[-1].read_bytes() == (plant.out / "controller.ccast").read_bytes()
    assert MPC.load(kept[0]).model.layout.last_x == pytest.approx(plant.entries[7].x)
    shutil.copy(kept[0], plant.out / "controller.ccast")
    assert plant.run("auto", ticks=1).writes == 1


def test_a_model_that_is_mistrusted_does_not_replace_the_checkpoint(bench, monkeypatch):
    plant = bench(live={"checkpoint_ticks": 2})
    plant.run("auto", ticks=2)
    good = (plant.out / "controller.ccast").read_bytes()
    monkeypatch.setattr(MPC, "step", lambda *_, applied, **__: Action(applied, "pid", "mistrusted"))
    plant.run("auto", ticks=4)
    assert (plant.out / "controller.ccast").read_bytes() == good


def test_a_command_that_the_operator_writes_in_manual_is_left_alone(bench):
    plant = bench()
    plant.tracks = False

    def script():
        yield
        plant.set("manual", 0, 1)
        plant.set("inputs", None, 9.0)  # the valve has yet to get there
        yield from wait(3)
        assert plant.get(plant.tags.inputs)[1] == 9
        plant.seen.clear()
        plant.set("enable", 0)

    plant.run("auto", script())


@pytest.mark.parametrize("switch", [("enable", 0), ("heartbeat", 20_000)])
def test_no_input_is_written_if_control_is_lost_during_the_step(bench, monkeypatch, switch):
    plant = bench()
    step = MPC.step

    def script():
        yield
        monkeypatch.setattr(MPC, "step", lambda *given, **more: plant.set(*switch) or step(*given, **more))
        plant.server.written.clear()
        yield

    plant.run("auto", script())
    assert "inputs[0]" not in plant.server.written and not plant.entries[-1].written


def test_a_plc_that_has_forgotten_the_heartbeat_has_restarted(bench):
    plant = bench()

    def script():
        yield
        plant.set("heartbeat", 0)
        yield from wait(3)

    outcome = plant.run("auto", script())
    assert outcome.writes == 2 and "restart" in outcome.fault and outcome.control == "The PLC has control."


def test_a_heartbeat_that_can_only_toggle_keeps_control(bench):
    plant = bench({"heartbeat": {"at": "heartbeat", "type": "bool"}})
    assert [plant.run("auto", ticks=8).writes for _ in range(2)] == [8, 8]


def test_a_word_with_other_bits_set_does_not_enable(bench):
    plant = bench()

    def script():
        yield
        plant.set("enable", 0b110)
        yield

    assert plant.run("auto", script()).writes == 2
    assert "6 is neither 0 nor 1; in a Modbus register, name the bit" in plant.entries[-1].detail


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dt": DT / 5}, "is of ticks of 24 s, and problem.dt is 120"),
        ({"outputs": ("heat", "level")}, r"outputs \['heat', 'level'\], and the scenario's are \['level', 'heat'\]"),
        ({"inputs": ("valve", "fan")}, r"inputs \['valve', 'fan'\], and the scenario's are \['valve', 'burner'\]"),
        ({"outputs": tuple(TAGS["outputs"])}, None),
    ],
)
def test_a_model_of_another_tick_or_other_columns_is_refused(bench, changes, words):
    names = {"outputs": ("level", "heat"), "inputs": ("valve", "burner")}
    plant = bench(**names)
    with Rig(kiln()) as rig:
        log = Log(x=rig.log.x[:120], u=rig.log.u[:120], sig=None, **names | {"dt": DT} | changes)
    fit_log(log, "arx").save(plant.out / "model.ccast")
    if words is None:
        assert plant.run("auto", ticks=1).writes == 1
        return
    with pytest.raises(ValueError, match=words):
        plant.run("auto", ticks=1)
    assert not plant.server.written


def test_what_a_folder_has_learned_is_refused_for_other_tags_or_another_tick(bench):
    plant = bench()
    plant.run("auto", ticks=2)
    plant.server.written.clear()
    rewire(plant, outputs=TAGS["outputs"][::-1])
    with pytest.raises(ValueError, match=r"outputs\[0\] was outputs 1 and is outputs 2, .*wiring.json"):
        plant.run("auto", ticks=1)
    rewire(plant)
    (plant.out / "wiring.json").unlink()  # as an earlier release left it
    plant.scenario = plant.scenario.replace(problem=plant.scenario.problem.replace(dt=2 * DT))
    with pytest.raises(ValueError, match=r"controller\.ccast is of ticks of 120 s, and problem\.dt is 240"):
        plant.run("auto", ticks=1)
    assert not plant.server.written


def test_a_tag_may_be_corrected_while_nothing_has_been_learned(bench):
    plant = bench({"outputs": ["outputs 1", "wrong"]}, model="arx")
    plant.run("advise", ticks=2)
    rewire(plant)
    assert plant.run("advise", ticks=2).ticks == 2


@pytest.mark.parametrize("after", [0, 8, 100])
def test_a_step_test_stops_on_a_frozen_sensor_and_does_not_enlarge_its_steps(bench, after):
    plant = bench(model="arx", problem=LIMITS)

    def script():
        yield from wait(after)
        plant.spoil(plant.tags.outputs[0], plant.entries[-1].x[0])
        yield from plant.until(lambda entry: entry.status == "handed_back")

    outcome = plant.run("test", script())
    assert "outputs[0] (outputs 1) has not changed" in outcome.fault and outcome.ticks < after + 6 * 12
    if after < 12:
        assert np.abs([entry.u - plant.entries[0].u for entry in plant.entries]).max() <= 0.25 * 3
    else:
        assert gains(plant, Model.load(plant.out / "model.ccast")) == pytest.approx(np.array(GAIN), abs=0.1)


@pytest.mark.parametrize(("resolution", "dead", "largest"), [(1e-9, True, (0.5, 0.75)), (0.25, False, (2, 3))])
def test_steps_grow_on_a_coarse_sensor_and_not_on_one_that_shows_only_noise(bench, resolution, dead, largest):
    plant = bench(
        {"outputs": [{"at": "level", "type": "int64", "scale": resolution}, "heat"]}, model="arx", problem=LIMITS
    )
    level = plant.tags.outputs[0]

    def script():
        for noise in np.random.default_rng(0).normal(12.5, 0.02, 150):
            if dead:
                plant.spoil(level, level.stored(noise))
            yield

    outcome = plant.run("test", script())
    step = np.abs([entry.u - plant.entries[0].u for entry in plant.entries]).max()
    assert largest[0] < step <= largest[1] and not outcome.fault


def test_the_test_of_a_nonlinear_plant_does_not_end_early_and_says_that_it_needs_longer(bench):
    def slopes(t, x, u, sig):
        return (np.array([12.5, 9.5]) + 3 * np.tanh(6 * (u - 5)) - x) / (3 * DT)

    tank = ode_plant(slopes, [12.5, 9.5], dt=DT)
    plant = bench(model="arx", plant=tank, commissioning=Commissioning(ticks=260, hold=12), problem={"du_max": 10})
    doubts = plant.run("test", ticks=220).fit.origin.doubts
    assert len(plant.entries) == 220 and len(doubts) == 1 and "needs longer: it has had 220 of its 260" in doubts[0]
    warnings = []
    shutil.copytree(plant.out, copy := plant.out / "copy")
    assert plant.run("test", ticks=40).fit.informative
    plant.out = copy
    plant.run("advise", ticks=1, warn=warnings.append)
    assert "needs longer" in warnings[0]


@pytest.mark.parametrize("tagged", [True, False])
def test_a_setpoint_beyond_a_limit_is_held_at_it_and_reported(bench, tagged):
    phases = [Phase(1000, [6553.5, math.nan])]
    plant = bench({} if tagged else {"setpoints": ["", ""]}, problem={"x_max": [14.0, None]}, phases=phases)
    plant.set("manual", 1, 1)
    plant.tick()
    plant.set("manual", 0, 0)
    plant.run("auto", ticks=25)
    last = plant.entries[-1]
    assert last.x[0] == pytest.approx(14, abs=0.1) and last.setpoint[0] == 14
    assert last.status == "setpoint_limited" and "is 6553.5, and is held at its limit, 14" in last.detail


def test_a_full_disk_hands_back_and_names_what_was_not_saved(bench, monkeypatch):
    plant = bench(live={"checkpoint_ticks": 3})

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def script():
        yield from wait(3)
        monkeypatch.setattr(os, "fsync", full)
        yield from wait(3)

    outcome = plant.run("auto", script(), ends_early=True)
    assert outcome.control == "The PLC has control." and not plant.seen[-1].remote
    assert "cannot be written (No space left on device)" in outcome.fault and "controller.ccast" in outcome.fault
    assert MPC.load(plant.out / "controller.ccast").model.layout.last_x == pytest.approx(plant.entries[2].x)


def test_a_refused_reconnect_is_not_tried_again_and_what_was_learned_is_saved(bench):
    plant = bench()
    logins = []

    def down(_):
        raise ConnectionError

    def refuse():
        logins.append(True)
        raise ValueError("the login was refused")

    def script():
        yield from wait(3)
        plant.server.read, plant.server.connect = down, refuse
        yield from wait(3)

    outcome = plant.run("auto", script(), ends_early=True)
    assert (outcome.fault, len(logins)) == ("the login was refused", 1) and "its watchdog" in outcome.control
    assert MPC.load(plant.out / "controller.ccast").model.layout.last_x == pytest.approx(plant.entries[-1].x)
