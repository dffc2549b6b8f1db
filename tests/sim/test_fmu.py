"""An FMU that pythonfmu builds, as a scenario's plant."""

import math
import threading
import zipfile
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import fmpy
import numpy as np
import pytest
from pythonfmu import FmuBuilder

from sim import compare, fmu_plant, load_scenario, tune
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
DESCRIPTION = """<fmiModelDescription fmiVersion="3.0" modelName="Lag" instantiationToken="1">
<CoSimulation modelIdentifier="Lag" {solver}/>
<DefaultExperiment {experiment}/>
<ModelVariables>
<Int8 name="u" valueReference="0" causality="input" variability="discrete" start="0"/>
<Float64 name="x" valueReference="1" causality="output"/>
<UInt16 name="count" valueReference="2" causality="parameter" variability="fixed" start="1"/>
</ModelVariables>
<ModelStructure><Output valueReference="1"/></ModelStructure>
</fmiModelDescription>"""


class EulerLag(Mock):
    """In place of FMPy's instance of an FMI 3 binary: dx/dt = u − x by one Euler step a call. It ends above 10."""

    x = u = 0.0

    def setInt8(self, references, values):
        (self.u,) = values

    def doStep(self, time, step):
        assert self.x <= 10
        self.x += step * (self.u - self.x)
        return False, self.x > 10, False, time + step

    def getFloat64(self, references):
        return [self.x]


@pytest.fixture
def fmi3(tmp_path, monkeypatch):
    """Makes the plant of an archive whose binary is no library."""

    def make(solver="", experiment="", loads=True, **options):
        with zipfile.ZipFile(tmp_path / "Lag.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", DESCRIPTION.format(solver=solver, experiment=experiment))
            archive.writestr(f"binaries/{fmpy.platform_tuple}/Lag{fmpy.sharedLibraryExtension}", "text")
        if loads:
            monkeypatch.setattr(fmpy, "instantiate_fmu", lambda *_: EulerLag())
        return closing(fmu_plant(tmp_path / "Lag.fmu", dt=1.0, **options)(0))

    return make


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


@pytest.mark.parametrize(
    ("given", "steps"),
    [
        ({}, 1),
        ({"experiment": 'stepSize="0.1"'}, 10),
        ({"experiment": 'stepSize="5"'}, 1),
        ({"experiment": 'stepSize="0.1"', "solver": 'fixedInternalStepSize="0.25"'}, 4),
        ({"experiment": 'stepSize="0.1"', "step": 0.5}, 2),
    ],
)
def test_an_fmu_is_stepped_at_the_size_that_it_states(fmi3, given, steps):
    with fmi3(**given) as plant:
        assert plant.step(np.array([2.0]), None) == pytest.approx([2 - 2 * (1 - 1 / steps) ** steps])


def test_an_fmu_that_ends_the_simulation_is_stepped_no_further(fmi3):
    with fmi3(step=0.5) as plant:
        outputs = [plant.step(np.array([u]), None)[0] for u in (4.0, 100.0, 4.0)]
    assert outputs == pytest.approx([3.0, math.nan, math.nan], nan_ok=True)


def test_an_integer_that_would_wrap_is_refused(fmi3):
    with pytest.raises(ValueError, match="count has the type UInt16, which cannot hold -1; keep it from 0 to 65535"):
        fmi3(parameters={"count": -1})
    with fmi3() as plant:
        assert plant.step(np.array([-128.0]), None) == [-128]
        with pytest.raises(ValueError, match="u has the type Int8, which cannot hold 128"):
            plant.step(np.array([128.0]), None)


def test_a_failed_load_leaves_the_working_folder_as_it_was(fmi3, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="cannot be loaded: Failed to load"):
        fmi3(loads=False)
    assert Path.cwd().samefile(tmp_path)
