"""The three modes against the simulated PLC, through a link in memory."""

import math

import numpy as np
import pytest
from live_bench import DT, GAIN, RATE, wait

from ccast import ARX, Model
from mpc import MPC, step_responses
from sim import Commissioning, Phase, lag_plant


def test_a_step_test_stops_once_its_log_shows_the_gains_and_returns_to_the_start(bench):
    plant = bench(model="arx", commissioning=Commissioning(ticks=1500, hold=12, size=0.2))
    outcome = plant.run("test")
    stepped = np.array([tick.u for tick in plant.seen if tick.remote])
    start = plant.entries[0].u
    assert outcome.fit.informative and outcome.ticks < 500 and not outcome.fault
    assert 1.5 < abs(stepped - start).max() <= 2.0 and stepped[-1] == pytest.approx(start)
    steps = step_responses(Model.load(plant.out / "model.ccast"), plant.scenario.problem)
    assert steps[-1] == pytest.approx(np.array(GAIN), abs=0.1)
    assert not plant.seen[-1].remote


def test_a_step_test_backs_off_from_a_limit_that_full_steps_would_pass(bench):
    free = bench(model="arx")
    free.run("test", ticks=190)
    guarded = bench(model="arx", problem={"x_max": [14.0, math.inf]})
    guarded.run("test", ticks=190)
    assert max(tick.x[0] for tick in free.seen) > 15
    assert 13 < max(tick.x[0] for tick in guarded.seen) < 14
    assert "backing_off" in {entry.status for entry in guarded.entries}


def test_a_step_test_that_the_limits_leave_no_room_runs_to_its_end_and_says_so(bench):
    plant = bench(model="arx", problem={"x_min": [12.35, None], "x_max": [12.65, None]})
    outcome = plant.run("test")
    assert outcome.writes >= plant.scenario.commissioning.ticks
    assert any("limits kept the steps to" in doubt for doubt in outcome.fit.origin.doubts)


def test_a_step_test_goes_on_when_a_load_keeps_an_output_near_its_limit(bench):
    phases = [Phase(20, [12.5, 9.5]), Phase(1000, [12.5, 9.5], load=[0.7, 0.0])]
    plant = bench(model="arx", problem={"x_max": [14.8, math.inf]}, phases=phases)
    plant.run("test", ticks=150)
    assert np.ptp([tick.u[0] for tick in plant.seen[100:-1]]) > 0.1


def test_past_a_limit_a_step_test_leaves_the_plant_to_the_plc(bench):
    phases = [Phase(20, [12.5, 9.5]), Phase(1000, [12.5, 9.5], load=[3.0, 0.0])]
    plant = bench(model="arx", problem={"x_max": [14.0, math.inf]}, phases=phases)
    plant.run("test", ticks=120)
    past = [tick for tick in plant.seen if tick.x[0] > 14]
    assert past and not any(tick.remote for tick in past) and plant.seen[-2].remote


def test_a_step_test_that_is_never_enabled_writes_nothing_and_leaves_no_model(bench):
    plant = bench(model="arx")
    plant.set("enable", 0)
    outcome = plant.run("test", ticks=210)  # past the first verdict
    assert outcome.writes == 0 and "no input was stepped" in outcome.fault
    assert not (plant.out / "model.ccast").exists()


def test_advice_is_free_of_the_inputs_that_ignore_it_and_is_never_written(bench):
    plant = bench(controllers={"pid": {"kp": [0.0, 0.0]}, "qp": {}})
    plant.set("setpoints", 16.0, 10.2)
    outcome = plant.run("advise", ticks=15)
    assert outcome.writes == 0 and set(plant.server.written) == {"heartbeat", "active"}
    assert not any(tick.remote for tick in plant.seen)
    for entry in plant.entries:
        assert entry.command[0] == pytest.approx(entry.u[0] + RATE) and not entry.detail


def test_auto_takes_over_without_a_bump_away_from_where_the_model_last_stood(bench):
    plant = bench(phases=[Phase(1000, [17.0, 6.2])])  # the inputs are then 8 and 2
    for _ in range(150):
        plant.tick()
    plant.run("auto", ticks=20)
    moved = np.array([tick.u for tick in plant.seen if tick.remote]) - [8, 2]
    assert len(moved) >= 19 and abs(moved).max() < 0.3


def test_the_operator_drops_enable_and_gives_it_back(bench):
    plant = bench()

    def script():
        yield from wait(5)
        plant.set("enable", 0)
        plant.set("setpoints", 15.0, 9.0)
        yield
        plant.server.written.clear()
        yield from wait(80)
        assert set(plant.server.written) == {"heartbeat"} and plant.entries[-1].detail == "enable is off"
        settled = plant.rig.u
        plant.set("enable", 1)
        yield from wait(5)
        assert plant.seen[-1].remote and plant.rig.u == pytest.approx(settled, abs=0.2)

    plant.run("auto", script())


def test_mpc_plans_around_an_input_in_manual_and_takes_it_back_from_where_it_is(bench):
    plant = bench(phases=[Phase(1000, [12.5, math.nan])])

    def script():
        yield from wait(3)
        plant.set("manual", 0, 1)
        yield
        plant.server.written.clear()
        plant.rig.u = np.array([plant.rig.u[0], 9.0])
        plant.set("inputs", None, 9.0)
        yield from wait(40)
        assert "inputs[1]" not in plant.server.written
        assert plant.rig.u == pytest.approx([4.0, 9.0], abs=0.15)  # 2 · 4 + 0.5 · 9 = 12.5
        assert {entry.detail for entry in plant.entries} == {"", "input 1 is in manual"}
        plant.set("manual", 0, 0)
        yield from wait(2)
        assert "inputs[1]" in plant.server.written

    plant.run("auto", script())


def test_limit_tags_narrow_the_scenarios_limits_and_never_widen_them(bench):
    plant = bench({"u_max": ["top 1", "top 2"], "x_max": ["ceiling", ""]})

    def script():
        plant.set("u_max", 50.0, 50.0)
        plant.set("setpoints", 40.0, 30.0)
        yield from wait(15)
        assert plant.rig.u == pytest.approx([10, 10])
        plant.set("u_max", 6.0, None)
        yield from wait(8)
        assert plant.rig.u == pytest.approx([6, 10])
        plant.set("u_max", 50.0, None)
        plant.set("setpoints", 16.0, 9.5)
        plant.set("x_max", 14.0, None)
        yield from wait(50)
        assert plant.rig.reading[0] == pytest.approx(14, abs=0.15)

    plant.run("auto", script())


def test_the_phases_prices_and_limits_steer_the_plant_and_are_seen_coming(bench):
    band = {"setpoint": [None, None], "x_max": [16.0, None]}
    phases = [
        Phase(50, **band, x_min=[10.0, None], u_price=[0.5, 0.5]),
        Phase(50, **band, x_min=[13.0, None], u_price=[0.5, 0.5]),
        Phase(1000, **band, x_min=[10.0, None], u_price=[-0.5, 0.5]),
    ]
    plant = bench({"setpoints": ["", ""], "x_max": ["ceiling", ""]}, phases=phases)
    plant.set("x_max", 15.0, None)
    plant.run("auto", ticks=150)
    level = np.array([entry.x[0] for entry in plant.entries])
    assert level[[35, 52, 85, 149]] == pytest.approx([10, 13, 13, 15], abs=0.3)
    assert plant.entries[85].u == pytest.approx([6.5, 0], abs=0.2)  # the valve gives four times as much for its price


def test_a_limit_tag_that_crosses_a_coming_phase_stops_the_writes_only_then(bench):
    phases = [Phase(8, [12.5, 9.5]), Phase(1000, [12.5, 9.5], x_min=[14.0, None])]
    plant = bench({"x_max": ["ceiling", ""]}, phases=phases)
    plant.set("x_max", 13.0, None)
    plant.run("auto", ticks=10)
    assert [entry.written for entry in plant.entries] == [True] * 8 + [False] * 2
    assert "leaves no room: 14 to 13" in plant.entries[-1].detail


def test_the_served_operator_holds_an_input_as_the_phases_say(bench):
    plant = bench(phases=[Phase(5, [12.5, None]), Phase(5, [12.5, None], manual=[None, 8.0]), Phase(99, [12.5, 9.5])])
    plant.run("auto", ticks=14)
    assert [tick.u[1] == 8 for tick in plant.seen[:14]] == [False] * 5 + [True] * 5 + [False] * 4
    assert sum(math.isnan(entry.command[1]) for entry in plant.entries) == 5


def test_stepped_inputs_are_refused_before_any_write(bench):
    plant = bench(problem={"u_levels": [[0, 5, 10], None], "du_max": 5})
    with pytest.raises(ValueError, match=r"u_levels.*duty cycle"):
        plant.run("auto", ticks=1)
    assert not plant.server.written and not plant.out.exists()


def test_labels_and_measured_disturbances_come_from_tags(bench):
    phases = [Phase(6, [12.5, 9.5], "idle", measured=[0.0]), Phase(6, [12.5, 9.5], "cut", measured=[1.5])]
    plant = bench(
        {"signal": "task", "measured": "ambient"},
        model="arx",
        plant=lag_plant([[2.0, 0.5, 1.0], [0.4, 1.5, 0.0]], 6 * DT, dt=DT),
        problem={"disturbances": 1},
        phases=phases,
    )
    for _ in range(5):
        plant.tick()
    plant.run("advise", ticks=12)
    rows = [(entry.signal, entry.measured[0]) for entry in plant.entries[1:]]
    assert rows == [("idle", 0.0)] * 5 + [("cut", 1.5)] * 6  # the phases began with the run


def test_a_reading_that_stops_changing_is_missing_and_then_control_goes_back(bench):
    plant = bench({"outputs": [{"at": "level", "stale_ticks": 3}, "heat"]}, {"blind_ticks": 4})

    def script():
        yield from wait(3)
        plant.spoil(plant.tags.outputs[0], 12.4)
        yield from wait(9)

    outcome = plant.run("auto", script())
    assert [math.isnan(entry.x[0]) for entry in plant.entries[4:]] == [False] * 3 + [True] * 6
    assert [entry.written for entry in plant.entries[4:]] == [True] * 6 + [False] * 3
    assert "outputs[0] (level)" in outcome.fault and "stale" in outcome.fault


def test_a_plc_that_clears_active_is_not_asked_again(bench):
    plant = bench()

    def script():
        yield from wait(3)
        plant.set("active", 0)
        yield from wait(10)

    outcome = plant.run("auto", script())
    assert outcome.writes == 4 and "cleared" in outcome.fault


def test_a_run_that_hangs_is_shed_and_comes_back_from_the_inputs_of_the_pid(bench):
    plant = bench()

    def script():
        yield from wait(3)
        plant.set("setpoints", 17.0, 6.2)
        for _ in range(150):
            plant.tick()
        assert [tick.remote for tick in plant.seen[-150:]] == [True] * 5 + [False] * 145
        assert "watchdog" in plant.plc.state
        yield
        assert not plant.entries[-1].written
        yield from wait(10)
        assert plant.seen[-1].remote
        assert abs(np.array([tick.u for tick in plant.seen[-10:]]) - [8, 2]).max() < 0.3

    plant.run("auto", script())


def test_control_goes_back_when_the_run_itself_fails(bench):
    plant = bench()

    def script():
        yield from wait(3)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError, match="The PLC has control"):
        plant.run("auto", script())
    assert plant.seen[-1].remote and plant.get([plant.tags.active]) == [0]
    assert (plant.out / "controller.ccast").exists()


def test_with_no_model_auto_makes_a_cold_start_and_saves_nothing_until_it_has_learned(bench):
    plant = bench(model="arx")
    warnings = []
    outcome = plant.run("auto", ticks=10, warn=warnings.append)
    assert outcome.fallbacks == 1 and "cold start" in warnings[0]
    assert not (plant.out / "controller.ccast").exists()
    plant.run("auto", plant.until(lambda entry: entry.source == "mpc"))
    assert isinstance(MPC.load(plant.out / "controller.ccast").model, ARX)


def test_at_the_plants_own_speed_mpc_has_a_deadline(bench):
    plant = bench(speed=1.0)
    outcome = plant.run("auto", ticks=5)
    with MPC.load(plant.out / "controller.ccast") as saved:
        assert (outcome.writes, outcome.fallbacks, saved.deadline) == (5, 0, DT / 2)


@pytest.mark.parametrize("active", [0, 1])
def test_a_second_run_is_refused_while_anothers_heartbeat_changes(bench, active):
    plant = bench()
    plant.set("active", active)
    plant.spoil(plant.tags.heartbeat, 7.0)
    plant.set("heartbeat", 6)
    with pytest.raises(ValueError, match="another run has control"):
        plant.run("advise", ticks=1)
    assert not plant.server.written


def test_a_folder_from_another_plant_is_pointed_out(bench):
    plant = bench()
    warnings = []
    for plant.url in ("memory://rehearsal", "memory://rehearsal", "memory://machine"):
        plant.run("advise", ticks=1, warn=warnings.append)
    assert len(warnings) == 1 and "memory://rehearsal" in warnings[0]


@pytest.mark.parametrize(
    ("tags", "words"),
    [
        ({"enable": ""}, r"live\.tags\.enable is missing"),
        ({"outputs": "one"}, r"live\.tags\.outputs has 1 tags; this scenario needs 2"),
        ({"inputs": ["outputs 2", "other"]}, r"inputs\[0\] .* is written, and .*outputs\[1\]"),
        ({"inputs": [{"at": "a", "type": "int16", "scale": 1e-4}, "b"]}, r"inputs\[0\] .* cannot hold 0 to 10"),
        ({"inputs": [{"at": "a", "type": "int16"}, "b"]}, r"inputs\[0\] .* steps of 1"),
        ({"setpoints": [{"at": "a", "valid": [0, 1]}, ""]}, r"setpoints\[0\] .* valid range"),
    ],
)
def test_tags_that_cannot_work_are_named_before_any_write(bench, tags, words):
    plant = None
    with pytest.raises(ValueError, match=words):
        plant = bench(tags)
        plant.run("auto", ticks=1)
    assert plant is None or not plant.server.written
