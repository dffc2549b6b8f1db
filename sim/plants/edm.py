"""The gap of a die-sinking electrical discharge machine: like such a machine, and not calibrated to one."""

import math

import numpy as np

from ccast.compiled.compiling import strict
from ccast.rows import Array, Codes
from sim.plants.base import Physics

DT = 0.1  # s
OPEN_VOLTAGE, BURN_VOLTAGE = 80.0, 24.0  # V
MATERIAL = "material removed (mm³)"
AREA = 400.0  # mm², the electrode's face

# One entry per machining step: rough, semi-finish, finish.
CURRENT = (40.0, 12.0, 3.0)  # A
ON_TIME = (200.0, 50.0, 10.0)  # µs
SPARK_GAP = (65.0, 27.0, 11.0)  # µm, the clean gap at which the ignition delay equals the on-time
FOULING = (0.6, 0.45, 0.3)  # 1/s, debris made while a spark burns
JUMP = 3  # the mode after the steps

STEEPNESS = 4.0  # the ignition delay grows as this power of the gap
DEBRIS_FACTOR = 0.6  # a gap full of debris acts narrower by the factor 1 + DEBRIS_FACTOR
SHORT_GAP = 0.55  # of the spark gap: here half the pulses are shorts
ARCING, RECOVERY = 0.8, 0.4  # arcs' share in a full gap with no pause; the pause that cuts it by e, in on-times
EROSION = 15.0  # mm³/min per A of burning spark at 200 µs; it falls as the root of the on-time
FULL_REMOVAL = tuple(EROSION * amps * math.sqrt(time / 200) for amps, time in zip(CURRENT, ON_TIME, strict=True))
FLUSH_TIME, JUMP_FLUSH_TIME = 4.0, 0.3  # s, for debris to clear at the surface, while cutting and in a jump
FLUSH_DEPTH = 6.0  # mm, the depth at which clearing takes twice as long
FLOW_DRIFT, FLOW_TIME = 0.25, 20.0  # the flushing flow wanders by this share, over this many s
DEBRIS_SCATTER = 0.02  # share of the debris, per tick
AXIS_LAG, AXIS_SPEED = 0.15, 2.0  # s, mm/min; the axis also answers one tick late
MICRONS_PER_TICK = 1000 * DT / 60  # at 1 mm/min

GAP, DEBRIS, DEPTH, SPEED, COMMAND, FLOW, STEP, VOLTAGE, FAULTS, SPARKING, REMOVED = range(11)


@strict
def _read_meters(s: Array, x: Array) -> None:
    for i in range(len(x)):
        x[i] = s[VOLTAGE + i]


@strict
def _advance(s: Array, u: Array, mode: Codes, normal: Array, x: Array) -> None:
    for t in range(len(u)):
        s[FLOW] += -s[FLOW] * DT / FLOW_TIME + FLOW_DRIFT * math.sqrt(2 * DT / FLOW_TIME) * normal[t, 0]
        flushing = math.exp(s[FLOW]) / (1 + s[DEPTH] / FLUSH_DEPTH)
        command, s[COMMAND] = s[COMMAND], min(max(u[t, 0], -AXIS_SPEED), AXIS_SPEED)
        s[SPEED] += (command - s[SPEED]) * (1 - math.exp(-DT / AXIS_LAG))
        if mode[t] == JUMP:  # the program lifts the electrode and puts it back; the meters hold their last values
            s[DEBRIS] *= math.exp(-flushing * DT / JUMP_FLUSH_TIME)
            _read_meters(s, x[t])
            continue
        step = mode[t]
        s[GAP] *= SPARK_GAP[step] / SPARK_GAP[int(s[STEP])]  # the program repositions the axis for a new step
        s[STEP] = step

        # The pulses of this tick. Times are in units of the on-time.
        pause = max(u[t, 1], 0.0) / 100
        width = min(s[GAP] / (SPARK_GAP[step] * (1 + DEBRIS_FACTOR * s[DEBRIS])), 20.0)
        delay = width**STEEPNESS
        pulses = max(DT * 1e6 / (ON_TIME[step] * (delay + 1 + pause)), 10.0)
        shorts = 1 / (1 + (width / SHORT_GAP) ** 8)
        arcs = (1 - shorts) * ARCING * s[DEBRIS] * math.exp(-pause / RECOVERY) / (1 + delay)
        arcs = min(max(arcs + math.sqrt(arcs * (1 - arcs) / pulses) * normal[t, 1], 0.0), 1 - shorts)
        sparks = 1 - shorts - arcs
        delay *= sparks * math.exp(normal[t, 2] / math.sqrt(pulses))  # arcs and shorts ignite at once
        period = delay + 1 + pause
        s[VOLTAGE] = (OPEN_VOLTAGE * delay + BURN_VOLTAGE * (1 - shorts)) / period
        s[FAULTS] = 100 * (arcs + shorts)
        burning = sparks / period
        s[SPARKING] = 100 * burning
        _read_meters(s, x[t])

        removal = FULL_REMOVAL[step] * burning  # mm³/min
        s[REMOVED] += removal * DT / 60
        s[DEPTH] += removal / AREA * DT / 60
        s[GAP] = max(s[GAP] + (removal / AREA - s[SPEED]) * MICRONS_PER_TICK, 0.0)
        debris = s[DEBRIS] + DT * (FOULING[step] * burning * (1 - s[DEBRIS]) - s[DEBRIS] * flushing / FLUSH_TIME)
        s[DEBRIS] = min(max(debris * (1 + DEBRIS_SCATTER * normal[t, 3]), 0.0), 1.0)


class EDM(Physics):
    """Inputs: feed (mm/min, toward the work) and off-time (% of the on-time).

    Outputs: mean gap voltage (V) and the share of arcs and shorts (%). `depth` is the cavity's, in mm.
    With `pulse_counter` there is a third: the share of the time in which a normal spark burns (%).
    """

    labels = ("rough", "semi-finish", "finish", "jump")
    draws = 4
    _advance = staticmethod(_advance)

    def __init__(self, seed: int = 0, *, depth: float = 4.0, pulse_counter: bool = False) -> None:
        if not 0 <= depth < math.inf:
            raise ValueError(f"depth is {depth!r}; give the cavity's depth in mm, 0 or more")
        rng, state = np.random.default_rng(seed), np.zeros(REMOVED + 1)
        state[[GAP, DEBRIS, DEPTH, FLOW]] = 85.0, 0.4, depth, FLOW_DRIFT * rng.standard_normal()
        state[VOLTAGE] = OPEN_VOLTAGE
        self.outputs = 3 if pulse_counter else 2
        super().__init__(state, rng)

    def totals(self) -> dict[str, float]:
        return {MATERIAL: float(self.state[REMOVED])}
