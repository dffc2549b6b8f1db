"""The streams that the forecasting benchmarks replay: the simulated plants', and measured logs from a folder."""

from dataclasses import replace
from pathlib import Path

import sim
from ccast.logs import Log, read_log
from sim.scenarios.builtin import SCENARIOS

EDM_TRAINING = 3400  # ticks
TRAINING_SHARE = 0.3  # of a measured log

# name: (files, outputs, inputs, signal, the column that tells runs apart); columns by name, or by number from 1
LOGS = {
    "CNC mill": (
        "cnc_mill/*.csv",
        ["X1_CurrentFeedback", "Y1_CurrentFeedback", "S1_OutputPower"],
        ["X1_CommandVelocity", "Y1_CommandVelocity", "S1_CommandVelocity"],
        "Machining_Process",
        None,
    ),
    "etcher": (
        "metal_etch/wafers.csv",
        ["Endpt A", "RF Load", "Pressure"],
        ["RF Btm Pwr", "TCP Top Pwr", "Vat Valve"],
        "Step Number",
        "Wafer",
    ),
    "two heaters": ("tclab/two_heaters.txt", [4, 5], [2, 3], None, None),
    "one heater": ("tclab/four_hours.txt", "T1", "Q1", None, None),
    "hair dryer": ("daisy/dryer.dat", 2, 1, None, None),
    "glass furnace": ("daisy/glassfurnace.dat", [5, 6, 7, 8, 9, 10], [2, 3, 4], None, None),
    "winding": ("daisy/winding.dat", [6, 7], [1, 2, 3, 4, 5], None, None),
    "tanks": ("cascaded_tanks/dataBenchmark.csv", "yEst", "uEst", None, None),
    "blast furnace": (
        "blast_furnace/dataset.csv",
        "SI",
        ["设定喷煤量", "热风温度", "鼓风湿度", "实际风速"],
        None,
        None,
    ),
}
SERIES = {
    "laser": ("series/santafe_laser.csv", "intensity", None, None, None),
    "food workers": ("series/blsallfood.csv", "workers", None, None, None),
}


def edm(seed: int, **options) -> Log:
    """`sim.edm_stream`, in the form that a replay takes."""
    x, u, sig = sim.edm_stream(seed, **options)
    outputs, inputs = ("gap voltage (V)", "arcs and shorts (%)"), ("feed", "off-time")
    return Log(x=x, u=u, sig=sig, outputs=outputs, inputs=inputs, dt=0.1, name=f"EDM {seed}")


def furnace(seed: int) -> Log:
    """The simulated blast furnace's three weeks of step tests."""
    scenario = SCENARIOS["furnace"]()
    x, u, sig = sim.Rig(scenario, seed).log
    return Log(x=x, u=u, sig=sig, outputs=scenario.outputs, inputs=scenario.inputs, name=f"simulated furnace {seed}")


def measured(folder: Path, name: str) -> Log:
    """One of `LOGS` or `SERIES`, a tick to a row, as it was recorded."""
    pattern, outputs, inputs, signal, run = (LOGS | SERIES)[name]
    files = sorted(folder.glob(pattern))
    if not files:
        raise SystemExit(f"{folder} holds no {pattern}; docs/benchmarks.md says where the logs come from")
    log = read_log(files, outputs=outputs, inputs=inputs, signal=signal, run=run, time="none", shift=False)
    return replace(log, name=name)
