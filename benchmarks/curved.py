"""The pH tank under C-CAST and its ablations, beside the tuned rivals: python benchmarks/curved.py [PLOT]"""

import sys

from control import COLUMNS, against_rivals, header

from ccast import CCast
from sim import compare, plot_comparison

CONTROLLERS = {
    "pid": {},
    "feedforward": {},
    "sampling": {},
    "qp": {},
    "linear only": {"kind": "sampling", "model": CCast(nonlinear=False)},
}

if __name__ == "__main__":
    result = compare("ph", CONTROLLERS, seeds=5)
    header("pH tank", *COLUMNS)
    against_rivals("ph", result)
    for name, runs in result.runs.items():
        print(name, "reported", {status for run in runs for status in run.status})
    for path in sys.argv[1:]:
        plot_comparison(result, path)
