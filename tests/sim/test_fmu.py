"""An FMU that pythonfmu builds, as a scenario's plant."""

import math
import threading
from contextlib import closing

import numpy as np
import pytest
from pythonfmu import FmuBuilder

from sim import compare, load_scenario, tune
from sim.live.servers.serving import serving
from sim.live.tag_list import tags_of

SOURCE = """
import math
from pythonfmu import Fmi2Causality as Causality, Fmi2Slave, Fmi2Variability as Variability, Real

class Heater(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.draught = self.power = self.clock = self.temperature = 0.0
        self.gain = 1.0
        for name in ("draught", "power"):
            self.register_variable(Real(name, causality=Causality.input))
        for name in ("clock", "temperature"):
            self.register_variable(Real(name, causality=Causality.output))
        self.register_variable(Real("gain", causality=Causality.parameter, variability=Variability.tunable))

    def exit_initialization_mode(self):
        self.temperature = self.gain * self.power - self.draught

    def do_step(self, time, step):
        settled = self.gain * self.power - self.draught
        self.temperature += (settled - self.temperature) * (1 - math.exp(-step / 6))
        self.clock = time + step
        return True
"""
FILE = """
model = "arx"
[problem]
dt = 1.0
u_min = [0]
u_max = [10]
x_scale = [0.5]
[sensors]
noise = 0.05
[commissioning]
ticks = 120
hold = 12
settle = 25
[[phases]]
ticks = 30
setpoint = 12
[controllers.pid]
kp = 0.5
ti = 8.0
[controllers.qp]
[plant]
"""
WIRED = 'fmu = "Heater.fmu"\ninputs = ["power"]\noutputs = ["temperature"]\nparameters = {gain = 2.0}'


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    (folder / "heater_model.py").write_text(SOURCE)
    FmuBuilder.build_FMU(folder / "heater_model.py", dest=folder)

    def load(plant=WIRED):
        (folder / "scenario.toml").write_text(FILE + plant)
        return load_scenario(folder / "scenario.toml")

    return load


def test_variables_go_by_name_and_a_step_follows_the_closed_form(scenario):
    wiring = 'inputs = ["power", "draught"]\noutputs = ["temperature", "clock"]\nparameters = {gain = 2.0}\nstep = 0.3'
    with closing(scenario(f'fmu = "Heater.fmu"\n{wiring}').plant(0)) as plant:
        outputs = np.array([plant.step(np.array(u), None) for u in [[0.5, 0.0]] + [[3.0, 1.0]] * 9])
    assert outputs == pytest.approx(np.array([[5 - 4 * math.exp(-t / 6), t + 1] for t in range(10)]))


def test_a_comparison_costs_what_it_does_on_the_same_lag(scenario):
    on_fmu = compare(scenario(), seeds=1, workers=1)
    on_lag = compare(scenario("gain = 2.0\nlag = 6.0"), seeds=1, workers=1)
    for name in ("pid", "qp"):
        assert on_fmu.score(name).cost.mean == pytest.approx(on_lag.score(name).cost.mean, rel=1e-3)


def test_tuning_runs_on_an_fmu(scenario):
    tuning = tune(scenario(), ["qp"], trials=2, seeds=1, fresh_seeds=1, workers=1)
    assert tuning.comparison.runs["qp"][0].x[-1] == pytest.approx(12, abs=0.2)


def test_a_served_fmu_is_held_on_its_setpoint(scenario):
    heater = scenario()
    with serving(heater, "modbus://127.0.0.1:0", 1.0, threading.Event()) as (plc, server):
        for _ in range(60):
            plc.tick()
        tags = tags_of(heater, "modbus")
        assert server.get([*tags.outputs, *tags.readbacks]) == pytest.approx([12, 6], abs=0.2)


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (WIRED.replace('"power"', '"powr"'), "inputs names 'powr'.*power"),
        (WIRED.replace('"power"', '"temperature"'), "inputs names 'temperature'"),
        (WIRED.replace("2.0", '"high"'), "parameters.gain"),
        ('fmu = "absent.fmu"', "there is no file"),
        ('fmu = "scenario.toml"', "is not an FMU"),
    ],
)
def test_mistakes_are_named(scenario, plant, words):
    with pytest.raises(ValueError, match=words):
        scenario(plant)
