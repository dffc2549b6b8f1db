"""The heat level of a blast furnace: like such a furnace, and not calibrated to one.

Heat is counted in MJ per tonne of hot metal, as a departure from the nominal operating point.
"""

import math

import numpy as np

from ccast.compiled.compiling import strict
from ccast.rows import Array, Codes
from sim.plants.base import Physics

DT = 1 / 6  # h
TEMPERATURE, COAL, MOISTURE = 1500.0, 145.0, 19.0  # the nominal point: °C, kg/t, g/Nm³

OUTPUT = 300.0  # t/h of hot metal at nominal production; only the count of coal depends on it
COAL_USED = "coal injected (t)"
PRODUCTION = (1.0, 1.1, 0.9)  # normal, high and low, as shares of nominal
BURDEN_HEAT = (0.0, 45.0)  # MJ/t saved by sinter and by pellets
PRODUCTION_HEAT = -500.0  # MJ/t per unit of production: a faster burden arrives less well reduced

COAL_HEAT, CRACKING = 12.0, 3.0  # MJ/kg gained through the shaft's gas, and lost at once in the raceway
BURNOUT = 0.004  # per kg/t: the share by which each further kilogram burns less completely
STEAM_HEAT = 6.0  # MJ/t per g/Nm³ of blast moisture
UPTAKE, SILICON = 6.0, 80.0  # MJ/t per °C taken by metal and slag; °C over which silicon raises that by e
SHAFT_LAG, HEARTH_LAG = 4.5, 4.0  # h at nominal production
DESCENT, COAL_DELAY, STEAM_DELAY = 7.0, 2.0, 0.5  # h at nominal production

COKE_DRIFT, COKE_TIME = 45.0, 24.0  # MJ/t and h: moisture in the coke
ORE_DRIFT, ORE_TIME = 35.0, 12.0  # MJ/t and h: ore quality
STOVE_SWING, STOVE_SCATTER = 40.0, 10.0  # MJ/t lost while one stove is on blast; MJ/t between stoves
STAVE_RISE, WALL_LOSS = 4.0, 15.0  # °C of the cooling water; MJ/t per °C of it
WALL_DRIFT, WALL_TIME = 0.15, 0.7  # the gas flow along the wall wanders by this share, over this many h
SCAB_TIME, SCAB_FALL = 10.0, 2.2  # h for the wall's crust to grow; it peels on a normal draw above this

METAL, SHAFT, COKE, ORE, STOVE, STOVE_AGE, STOVE_TERM, WALL, SCAB, INJECTED, PAST = range(11)
PACE, FUEL, STEAM, CHARGE = range(4)  # the rows of the history that follows PAST in the state, newest first
MEMORY = 50  # ticks: longer than the slowest descent


@strict
def _arriving(past: Array, row: int, hours: float) -> float:
    """The value that entered `hours` of nominal production ago, so that delays shorten as production rises."""
    for age in range(MEMORY - 1):
        travelled = past[PACE, age] * DT
        if hours < travelled:
            return past[row, age] + (past[row, age + 1] - past[row, age]) * hours / travelled
        hours -= travelled
    return past[row, MEMORY - 1]


@strict
def _wander(value: float, spread: float, hours: float, normal: float) -> float:
    keep = math.exp(-DT / hours)
    return keep * value + spread * math.sqrt(1 - keep * keep) * normal


@strict
def _advance(s: Array, u: Array, mode: Codes, normal: Array, x: Array) -> None:
    past = s[PAST:].reshape(4, MEMORY)
    for t in range(len(u)):
        pace = PRODUCTION[mode[t] // 2]
        s[COKE] = _wander(s[COKE], COKE_DRIFT, COKE_TIME, normal[t, 0])
        s[ORE] = _wander(s[ORE], ORE_DRIFT, ORE_TIME, normal[t, 1])
        for row in range(4):
            for age in range(MEMORY - 1, 0, -1):
                past[row, age] = past[row, age - 1]
        past[PACE, 0], past[CHARGE, 0] = pace, BURDEN_HEAT[mode[t] % 2] + s[COKE] + s[ORE]
        past[FUEL, 0], past[STEAM, 0] = max(u[t, 0], 0.0) - COAL, max(u[t, 1], 0.0) - MOISTURE
        s[INJECTED] += max(u[t, 0], 0.0) * pace * OUTPUT * DT / 1000

        s[STOVE_AGE] += DT
        if s[STOVE_AGE] > s[STOVE_TERM]:  # a fresh stove, for 30 to 60 min
            s[STOVE_AGE], s[STOVE_TERM] = 0.0, 2 / 3 + math.erf(normal[t, 2] / math.sqrt(2)) / 3
            s[STOVE] = STOVE_SCATTER * normal[t, 3]
        blast = s[STOVE] + STOVE_SWING * (0.5 - s[STOVE_AGE] / s[STOVE_TERM])

        s[WALL] = _wander(s[WALL], WALL_DRIFT, WALL_TIME, normal[t, 4])
        s[SCAB] = 0.3 * s[SCAB] if normal[t, 5] > SCAB_FALL else s[SCAB] + (1 - s[SCAB]) * DT / SCAB_TIME
        stave = STAVE_RISE * pace * math.exp(s[WALL]) * 1.35 / (1 + 0.5 * s[SCAB])

        coal = _arriving(past, FUEL, COAL_DELAY)
        burnt = (1 - math.exp(-BURNOUT * coal)) / BURNOUT
        s[SHAFT] += (COAL_HEAT * burnt + PRODUCTION_HEAT * (pace - 1) - s[SHAFT]) * pace * DT / SHAFT_LAG
        supply = s[SHAFT] - CRACKING * coal - STEAM_HEAT * _arriving(past, STEAM, STEAM_DELAY) + blast
        supply += _arriving(past, CHARGE, DESCENT) - WALL_LOSS * (stave / pace - STAVE_RISE)
        uptake = UPTAKE * SILICON * (math.exp((s[METAL] - TEMPERATURE) / SILICON) - 1) / 2
        uptake += UPTAKE * (s[METAL] - TEMPERATURE) / 2
        s[METAL] += (supply - uptake) / UPTAKE * pace * DT / HEARTH_LAG
        x[t, 0], x[t, 1] = s[METAL], stave


class Furnace(Physics):
    """Inputs: pulverised coal (kg/t) and blast moisture (g/Nm³).

    Outputs: hot-metal temperature (°C) and the temperature rise of the stave cooling water (°C).
    The signal names the production level and the burden being charged.
    """

    labels = tuple(f"{level} {burden}" for level in ("normal", "high", "low") for burden in ("sinter", "pellets"))
    draws = 6
    _advance = staticmethod(_advance)

    def __init__(self, seed: int = 0) -> None:
        rng, state = np.random.default_rng(seed), np.zeros(PAST + 4 * MEMORY)
        state[[METAL, STOVE_TERM, SCAB]] = TEMPERATURE, 0.75, 0.7
        state[[COKE, ORE]] = rng.normal(0, (COKE_DRIFT, ORE_DRIFT))
        state[PAST : PAST + MEMORY] = 1.0
        super().__init__(state, rng)

    def totals(self) -> dict[str, float]:
        return {COAL_USED: float(self.state[INJECTED])}
