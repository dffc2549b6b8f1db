"""Numbers as a PLC stores them."""

import struct

import numpy as np
import pytest
from live_bench import RATE, Bench, kiln, learned

from sim import Phase
from sim.live import Tag
from sim.live.links import registers
from sim.live.settings import read_live
from sim.live.tags import read_tags


@pytest.mark.parametrize(
    ("kind", "code", "value"),
    [("int16", "h", -2), ("uint16", "H", 65000), ("int32", "i", -70000), ("float32", "f", 1.5), ("float64", "d", 0.1)],
)
def test_registers_hold_what_struct_packs_in_either_word_order(kind, code, value):
    packed = struct.pack(f">{code}", value)
    words = list(struct.unpack(f">{len(packed) // 2}H", packed))
    for order, expected in (("big", words), ("little", words[::-1])):
        tag = Tag("x", "holding:0", kind, word_order=order)
        assert registers.to_words(tag, value) == expected and registers.from_words(tag, expected) == value


def test_a_request_spans_no_gap_and_at_most_125_registers():
    tags = [Tag("x", f"holding:{start}", "float32") for start in [*range(0, 130, 2), 131]]
    assert [(block.start, block.size) for block, _ in registers.requests(tags, 125)] == [(0, 124), (124, 6), (131, 2)]


@pytest.mark.parametrize(
    "stored",
    [{"type": "float32"}, {"type": "int16", "scale": 0.03}, {"type": "uint16", "scale": -0.011, "offset": 11.0}],
)
def test_rounding_never_carries_a_command_past_a_limit_or_a_rate_limit(monkeypatch, tmp_path, stored):
    tags = {"outputs": ["x1", "x2"], "inputs": [{"at": at} | stored for at in ("u1", "u2")], "readbacks": ["b1", "b2"]}
    tags |= {role: role for role in ("enable", "active", "heartbeat", "clock")}
    phases = [Phase(18, [40.0, 40.0]), Phase(25, [-20.0, -20.0])]
    limits = {"u_min": [0.1, 0.1], "u_max": [9.8, 9.8]}
    scenario = kiln({"tags": read_tags(tags)}, limits, model=learned(), phases=phases, preview=False)
    plant = Bench(monkeypatch, tmp_path, scenario)
    plant.run("auto", ticks=40)
    commands = np.array([tick.command for tick in plant.seen if tick.remote])
    assert 0.1 <= commands.min() < 0.13 and 9.77 < commands.max() <= 9.8
    assert RATE - 0.03 < abs(np.diff(commands, axis=0)).max() <= RATE


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"tags": {"output": "a"}}, "outputs"),
        ({"tags": {"outputs": [40001]}}, r"outputs\[0\].*give text"),
        ({"tags": {"inputs": {"at": "a", "type": "real"}}}, r"inputs\[0\].*float32"),
        ({"tags": {"inputs": {"at": "a", "scale": 0}}}, "scale not 0"),
        ({"modbus": {"unit": 300}}, "live.modbus.unit"),
        ({"modbus": {"write_function": 5}}, "write_function is 5; choose from 6, 16"),
        ({"modbus": {"max_read": 126}}, "live.modbus.max_read"),
        ({"watchdog_ticks": 1}, "live.watchdog_ticks"),
    ],
)
def test_mistakes_in_the_live_table_are_reported_by_key(tmp_path, table, words):
    with pytest.raises(ValueError, match=words):
        read_live(table, tmp_path)
