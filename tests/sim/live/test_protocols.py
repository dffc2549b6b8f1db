"""Runs over real sockets: each protocol's client against its server, through a cable that fails."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from live_bench import GAIN, PATIENCE, RATE, Bench, Cable, kiln, learned, wait

from mpc import MPC, step_responses
from sim import Phase
from sim.live import connection
from sim.live.links.address import Address
from sim.live.servers.base import make_server
from sim.live.tag_list import tags_of

WRITE_REGISTERS = 16
DEVICE_FAILURE = 4
STALL = 0.05  # real seconds that a client waits for a server that is known to be silent


@pytest.fixture(scope="module", params=["opc.tcp", "modbus"])
def server(request):
    scenario = kiln()
    address = Address.of(f"{request.param}://127.0.0.1:0")
    with closing(make_server(address, scenario.live, tags_of(scenario, address.scheme))) as server:
        server.listen()
        yield server


@pytest.fixture
def cable(server):
    with closing(Cable(server.address.port)) as cable:
        yield cable


@pytest.fixture
def plant(server, cable, monkeypatch, tmp_path):
    """Its setpoints keep the inputs on their limits and rate limits."""
    scenario = kiln(model=learned(), phases=[Phase(12, [30.0, 1.0]), Phase(12, [-5.0, 20.0])])
    return Bench(monkeypatch, tmp_path, scenario, server, str(server.address._replace(port=cable.port)))


def test_the_same_readings_give_the_same_actions_as_in_simulation(plant):
    plant.scenario = plant.scenario.replace(controllers={"sampling": {}})
    outcome = plant.run("auto", ticks=30)
    led = [(t, tick) for t, tick in enumerate(plant.seen) if tick.remote]
    model = learned()
    model.restart()
    simulated = MPC(model, plant.scenario.problem, u0=led[0][1].before)
    setpoints = plant.scenario.program().setpoint
    for t, tick in led:
        assert tick.u == pytest.approx(simulated.step(tick.x, setpoints[t % 24]).u, abs=1e-9)
    assert outcome.writes == 30 and len(led) == 29  # the run ends before the PLC acts on its last


def test_after_a_short_cut_the_run_reconnects_and_goes_on(plant, cable):
    def script():
        yield from wait(3)
        cable.cut()
        yield from wait(3)
        assert all(np.isnan(entry.x).all() and not entry.written for entry in plant.entries[-3:])
        cable.plugged = True
        yield from wait(4)
        assert plant.entries[-1].written and plant.seen[-1].remote

    assert not plant.run("auto", script()).fault


def test_after_a_long_cut_the_watchdog_has_shed_and_the_run_waits_for_the_operator(plant, cable):
    def script():
        yield from wait(3)
        cable.cut()
        yield from wait(12)
        assert "watchdog" in plant.plc.state
        cable.plugged = True
        yield from wait(5)
        assert plant.entries[-1].status == "handed_back" and np.isfinite(plant.entries[-1].x).all()
        assert not any(tick.remote for tick in plant.seen[-9:])
        plant.set("enable", 0)
        yield
        plant.set("enable", 1)
        yield from wait(2)
        assert plant.seen[-1].remote

    assert not plant.run("auto", script()).fault


def test_a_connection_that_the_server_closes_when_idle_costs_no_write(plant, cable, monkeypatch):
    step = MPC.step

    def hang_up():
        cable.cut()
        cable.plugged = True

    def script():
        for _ in range(3):
            hang_up()
            yield

    monkeypatch.setattr(MPC, "step", lambda *given, **options: hang_up() or step(*given, **options))
    outcome = plant.run("auto", script())
    assert (outcome.ticks, outcome.writes, outcome.handed_back) == (4, 4, True)


@pytest.fixture
def link(plant):
    with closing(connection.Connection(plant.scenario, plant.url, controls=True)) as link:
        link.check()
        yield link


def test_a_write_never_opens_a_link_that_the_server_has_closed(plant, cable, link):
    plant.set("inputs", 5.0, 5.0)
    cable.cut()
    cable.plugged = True
    for _ in range(2):  # the first may be how the client finds out
        with pytest.raises(ConnectionError):
            link._link.write({link.tags.inputs[0]: 7.0})
    assert plant.get(plant.tags.inputs).tolist() == [5.0, 5.0]


def test_a_server_that_hangs_up_on_a_request_is_not_waited_for(cable, link):
    cable.tap = lambda request: cable.cut() or b""
    with pytest.raises(ConnectionError, match="does not answer") as failure:
        link.write({link.tags.inputs[0]: 7.0})
    assert not any(timed_out in str(failure.value) for timed_out in ("Timeout", "ModbusIOException"))


@pytest.mark.parametrize("enable", [0, 1])
def test_the_zeros_of_a_plc_that_restarts_are_neither_followed_nor_learned(plant, cable, enable):
    tags = plant.tags

    def script():
        yield from wait(3)
        cable.cut()
        yield
        cable.plugged = True
        plant.set("enable", enable)
        plant.set("active", 0)
        for tag in (*tags.outputs, *tags.readbacks):
            plant.spoil(tag, 0.0)
        yield from wait(5)
        plant.forced.clear()
        plant.set("enable", 0)
        yield
        assert not any(entry.written for entry in plant.entries[-7:])
        plant.set("enable", 1)
        yield from wait(5)

    assert plant.run("auto", script()).writes == 9
    model = MPC.load(plant.out / "controller.ccast").model
    assert step_responses(model, plant.scenario.problem)[-1] == pytest.approx(np.array(GAIN), abs=0.05)


def test_an_input_that_the_operator_releases_goes_on_from_where_it_was_left(plant):
    plant.tracks = False

    def script():
        yield
        plant.set("manual", 0, 1)
        plant.rig.u = np.array([plant.rig.u[0], 9.0])
        yield from wait(2)
        plant.set("manual", 0, 0)
        plant.seen.clear()
        yield
        assert plant.seen[0].remote and plant.seen[0].u[1] == pytest.approx(9.0, abs=RATE)

    plant.run("auto", script())


@pytest.mark.parametrize(
    ("before", "delays", "beats"),
    [(3, {"inputs[0]": 4}, False), (3, {"inputs[0]": 2, "heartbeat": 3}, True), (0, {"inputs[0]": 2}, False)],
    ids=["too late for a heartbeat", "the heartbeat itself", "while taking over"],
)
def test_a_write_that_comes_late_leaves_the_plant_to_the_plc(plant, monkeypatch, before, delays, beats):
    plant.tracks = False
    plant.set("enable", 0)
    write = connection.Connection.write
    waiting = {}

    def slow(link, values):
        for _ in range(sum(waiting.pop(tag.key, 0) for tag in values)):
            plant.tick()
        write(link, values)

    def script():
        plant.set("enable", 1)
        yield from wait(before)
        waiting.update(delays)
        heartbeat = plant.get([plant.tags.heartbeat])
        yield
        assert plant.entries[-1].detail == "a write came late" and plant.get([plant.tags.active]) == [0]
        assert (plant.get([plant.tags.heartbeat]) != heartbeat) == beats
        yield from wait(3)
        assert plant.seen[-1].remote

    monkeypatch.setattr(connection.Connection, "write", slow)
    plant.run("auto", script())


def test_a_run_gives_way_to_one_that_has_taken_the_plant_and_writes_no_more(plant):
    def rival():
        yield from wait(2)
        for count in range(20_000, 20_010):
            plant.set("heartbeat", count)
            yield

    outcome = plant.run("auto", rival(), ends_early=True)
    assert (outcome.ticks, outcome.writes, outcome.control) == (5, 3, "Another run has this plant.")
    assert plant.get([plant.tags.heartbeat, plant.tags.active]).tolist() == [20_002, 1]


def test_a_run_that_ends_with_the_link_down_says_so(plant, cable):
    def script():
        yield
        cable.cut()
        yield

    assert not plant.run("auto", script()).handed_back


def test_a_server_that_stalls_gives_missing_readings_and_is_shed(plant, cable, monkeypatch):
    links = []
    make = connection._link
    monkeypatch.setattr(connection, "_link", lambda *given: links.append(make(*given)) or links[0])

    def allow(seconds):
        link, _ = links[0]
        link._timeout = seconds

    def script():
        yield from wait(3)
        allow(STALL)
        cable.tap = lambda request: b""
        yield from wait(7)
        assert all(np.isnan(entry.x).all() and not entry.written for entry in plant.entries[-7:])
        assert "watchdog" in plant.plc.state
        cable.tap = lambda request: None
        cable.cut()  # or the client would wait for the end of a goodbye that was swallowed
        cable.plugged = True
        allow(PATIENCE)
        yield from wait(4)
        assert plant.seen[-1].remote

    assert not plant.run("auto", script()).fault


def test_bad_quality_is_a_missing_reading_until_it_has_lasted_too_long(plant):
    def script():
        yield
        plant.spoil(plant.tags.outputs[1])
        yield from wait(12)

    outcome = plant.run("auto", script())
    blind = plant.entries[2:]
    assert all(math.isnan(entry.x[1]) and math.isfinite(entry.x[0]) for entry in blind)
    assert [entry.written for entry in blind] == [True] * 9 + [False] * 3
    assert "outputs[1]" in outcome.fault and not plant.seen[-2].remote


def test_no_input_is_written_while_a_readback_is_bad(plant):
    def script():
        yield
        plant.spoil(plant.tags.readbacks[0])
        yield from wait(3)
        plant.forced.clear()
        yield from wait(2)

    plant.run("auto", script())
    assert [entry.written for entry in plant.entries] == [True] * 2 + [False] * 3 + [True] * 2


def test_a_refused_write_hands_control_back_at_once(plant, server, cable):
    tag = plant.tags.inputs[1]

    def refuse(request):
        if request[7] == WRITE_REGISTERS and f"holding:{int.from_bytes(request[8:10])}" == tag.at:
            return request[:4] + bytes([0, 3, request[6], 0x80 | WRITE_REGISTERS, DEVICE_FAILURE])

    def allow(writing):
        if server.address.scheme == "modbus":
            cable.tap = (lambda request: None) if writing else refuse
        else:
            server._background.call(server._server.get_node(tag.at).set_writable(writing))

    def script():
        yield from wait(2)
        allow(False)
        yield
        allow(True)
        yield from wait(3)

    outcome = plant.run("auto", script())
    assert outcome.writes == 3 == sum(tick.remote for tick in plant.seen)
    assert f"{tag} was refused" in outcome.fault


def test_advise_leaves_every_command_to_the_plc(plant):
    plant.run("advise", ticks=8)
    assert all((tick.command == tick.before).all() and not tick.remote for tick in plant.seen)
    assert (plant.entries[0].command != plant.entries[0].u).all()


WRONG = {
    "opc.tcp": [
        ("outputs", {"at": "ns=2;s=Levl"}, "is not on opc.tcp"),
        ("outputs", {"at": "Level"}, "is not a node id"),
        ("outputs", {"at": "i=85"}, "is a folder"),
        ("outputs", {"at": "i=2261"}, "has the type String"),
        ("inputs", {"type": "int16"}, "the server's is float64"),
        ("inputs", {"at": "ns=2;s=readbacks[0]"}, "is read-only"),
    ],
    "modbus": [
        ("outputs", {"at": "input:900"}, "illegal data address"),
        ("outputs", {"at": "40001"}, "is not a Modbus address"),
        ("outputs", {"type": None}, "needs a type"),
        ("inputs", {"word_order": "little"}, "check its type and word_order"),
        ("inputs", {"at": "input:9"}, "is read-only"),
        ("setpoints", {"at": "holding:2"}, "overlaps"),
    ],
}


@pytest.mark.parametrize("case", range(6))
def test_a_wrong_tag_is_named_before_anything_is_written(plant, server, case):
    role, change, words = WRONG[server.address.scheme][case]
    first, second = getattr(plant.tags, role)
    wrong = replace(first, **change)
    live = replace(plant.scenario.live, tags=replace(plant.tags, **{role: (wrong, second)}))
    plant.scenario = plant.scenario.replace(live=live)
    plant.set("inputs", 5.0, 5.0)
    before = server.get(list(plant.tags))
    with pytest.raises(ValueError) as refusal:
        plant.run("auto", ticks=1)
    assert f"live.tags.{role}[0] ({wrong.at})" in str(refusal.value) and words in str(refusal.value)
    assert server.get(list(plant.tags)) == before and not any(plant.out.iterdir())


def test_an_address_where_nothing_answers_is_named(plant, cable):
    cable.cut()
    with pytest.raises(OSError, match=f"127.0.0.1:{cable.port}"):
        plant.run("auto", ticks=1)
