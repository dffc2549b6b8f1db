"""The scenarios of the built-in plants, and the EDM's stream for forecasting experiments."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mpc import Gains, Problem
from sim.loop import Rig
from sim.plants.edm import EDM, FULL_REMOVAL, MATERIAL
from sim.plants.furnace import COAL_USED, PRODUCTION, Furnace
from sim.plants.ph_tank import NEUTRAL_FLOW, PhTank
from sim.records import Rows
from sim.scenarios.scenario import Commissioning, Phase, Scenario

TRAINING_TICKS = 3400
SERVO_VOLTS = {"rough": (38.0, 46.0), "semi-finish": (44.0, 52.0), "finish": (50.0, 58.0)}
CUT, JUMP = 46, 4  # ticks: the program flushes every 5 s
HOUR, DAY = 6, 144  # furnace ticks
TEST_DROP = 6.0  # V below the servo's references, so that the log reaches down to where removal is fastest
REMOVAL_REWARD = 0.02  # per tick and mm³/min: in roughing, a tenth more metal pays for about 1 point of excess arcing
COAL_PRICE = 0.1  # per tick and kg/t: 1 kg/t pays for half a degree below the band


def machining(steps: Sequence[str], cycles: int) -> list[Phase]:
    """The EDM's program. Each step has `cycles` of cutting and a jump; the servo reference moves in mid-cut."""
    phases = []
    for step in steps:
        for cycle in range(cycles):
            first, second = ([SERVO_VOLTS[step][k % 2], None] for k in (cycle, cycle + 1))
            phases += [Phase(CUT // 2, first, step), Phase(CUT // 2, second, step), Phase(JUMP, second, "jump")]
    return phases


def edm() -> Scenario:
    """Commissioned on two machining steps, then scored on those and on a third that the log does not hold."""
    return Scenario(
        name="edm",
        plant=EDM,
        problem=Problem(
            0.1, [-1.0, 20.0], [1.5, 100.0], [2.0, 5.0], 10.0, du_max=[1.0, 10.0], x_max=[None, 10], limit_weight=10
        ),
        outputs=("gap voltage (V)", "arcs and shorts (%)"),
        inputs=("feed (mm/min)", "off-time (% of on-time)"),
        rest=[0.4, 60.0],
        noise=[0.3, 0.2],
        phases=machining(["rough", "semi-finish", "finish"] * 2, cycles=3),
        commissioning=Commissioning(
            ticks=TRAINING_TICKS,
            hold=[12, 25],
            size=[0.12, 0.4],
            settle=CUT,
            loop=Gains([-0.03, 0.0], ti=4.0, weight=0.5, pairing=[0, -1]),
            phases=machining(["rough", "semi-finish"], cycles=4),
        ),
    )


def edm_removal() -> Scenario:
    """Roughing and semi-finishing as fast as the limit on arcs and shorts allows. The reward is the removal rate."""
    servo, steps = edm(), ["rough", "semi-finish"]
    rates = dict(zip(EDM.labels, FULL_REMOVAL, strict=False))  # mm³/min if a spark always burned; a jump removes none

    def rewarded(phase: Phase) -> Phase:
        reward = REMOVAL_REWARD * rates.get(phase.signal, 0.0) / 100
        return Phase(phase.ticks, [None] * 3, phase.signal, x_price=[0, 0, -reward])

    tests = [replace(phase, setpoint=[phase.setpoint[0] - TEST_DROP, None, None]) for phase in machining(steps, 4)]
    return servo.replace(
        name="edm-removal",
        plant=partial(EDM, pulse_counter=True),
        problem=servo.problem.replace(
            x_scale=[2.0, 5.0, 5.0],
            x_min=[30, None, None],
            x_max=[None, 10, None],
            x_price=None,
            limit_rank=None,
            confidence=0.95,
        ),
        outputs=(*servo.outputs, "sparking time (%)"),
        noise=[*servo.noise, 0.2],
        gap_min=1,
        gap_max=1,
        phases=[rewarded(phase) for phase in machining(steps * 3, cycles=3)],
        commissioning=replace(servo.commissioning, phases=tests),
        objective=MATERIAL,
    )


def furnace() -> Scenario:
    """Three weeks of step tests, then a week of changes in target, production and burden."""

    def days(length: float, target: float, signal: str) -> Phase:
        return Phase(round(length * DAY), [target, None], signal)

    tested = ("normal sinter", "high sinter", "high pellets", "normal pellets", "normal sinter", "low sinter")
    return Scenario(
        name="furnace",
        plant=Furnace,
        problem=Problem(
            600.0,
            [90.0, 8.0],
            [200.0, 30.0],
            [5.0, 1.0],
            20.0,
            du_max=[10.0, 2.0],
            x_min=[1485, None],
            x_max=[1515, None],
            limit_weight=10,
        ),
        outputs=("hot-metal temperature (°C)", "stave water rise (°C)"),
        inputs=("coal (kg/t)", "blast moisture (g/Nm³)"),
        noise=[4.0, 0.05],
        phases=[
            days(1, 1500, "normal sinter"),
            days(1, 1505, "high sinter"),
            days(1, 1495, "high pellets"),
            days(1, 1500, "normal pellets"),
            days(1, 1505, "normal sinter"),
            days(1, 1495, "low sinter"),
            days(1, 1500, "normal sinter"),
        ],
        commissioning=Commissioning(
            ticks=21 * DAY,
            hold=[8 * HOUR, 6 * HOUR],
            size=[0.18, 0.45],
            settle=DAY,
            loop=Gains([0.3, 0.0], ti=12 * 3600, pairing=[0, -1]),
            phases=[days(1.1, 1500, signal) for signal in tested],
        ),
    )


def furnace_taps() -> Scenario:
    """The furnace with its temperature read only at taps, every 1 to 3 hours."""
    return furnace().replace(name="furnace-taps", gap_min=[HOUR, 1], gap_max=[3 * HOUR, 1])


def furnace_fuel() -> Scenario:
    """The furnace's week with no target, on as little coal as its band allows."""
    base = furnace()

    def priced(phase: Phase) -> Phase:
        pace = PRODUCTION[Furnace.labels.index(phase.signal) // 2]
        return Phase(phase.ticks, [None, None], phase.signal, u_price=[round(COAL_PRICE * pace, 12), 0])

    return base.replace(
        name="furnace-fuel",
        problem=base.problem.replace(confidence=0.95),
        phases=[priced(phase) for phase in base.phases],
        objective=COAL_USED,
    )


def ph_tank() -> Scenario:
    """Step tests over the whole titration curve, then setpoints on its steep and flat parts, with a load half way."""
    program = [(7.0, 0.0), (8.5, 0.0), (9.5, 0.0), (8.0, 0.0), (8.0, 0.4), (6.5, 0.4), (5.0, 0.4), (7.0, 0.4)]
    return Scenario(
        name="ph",
        plant=PhTank,
        problem=Problem(15.0, [10.0], [21.0], [0.5]),
        outputs=("pH",),
        inputs=("base flow (ml/s)",),
        rest=[NEUTRAL_FLOW],
        noise=[0.01],
        preview=False,
        phases=[Phase(40, [setpoint], load=load) for setpoint, load in program],
        commissioning=Commissioning(ticks=2000, hold=25, size=0.5, settle=40),
    )


SCENARIOS: dict[str, Callable[[], Scenario]] = {
    "edm": edm,
    "edm-removal": edm_removal,
    "furnace": furnace,
    "furnace-fuel": furnace_fuel,
    "furnace-taps": furnace_taps,
    "ph": ph_tank,
}


def edm_stream(seed: int = 0, *, test_ticks: int = 3800, finish_in_training: bool = False) -> Rows:
    """The C-CAST paper's experiment: 3,400 training ticks of rough and semi-finish, then finish as well.

    The EDM runs under its commissioning loop and test steps. Each visit to a step lasts 200 ticks, jumps included.
    After training the order is always the same, so the stream with `finish_in_training` has the same program there.
    """
    scenario, steps = edm(), list(SERVO_VOLTS)
    known = steps if finish_in_training else steps[:2]
    training = [*np.resize(known, 16).tolist(), "rough"]
    later = np.resize(np.roll(steps, -1), -(-test_ticks // 200)).tolist()
    ticks = TRAINING_TICKS + test_ticks
    test = replace(scenario.commissioning, ticks=ticks + 1, settle=1, phases=machining(training + later, cycles=4))
    return Rows(*(column[:ticks] for column in Rig(scenario.replace(commissioning=test), seed).log))  # type: ignore[index]
