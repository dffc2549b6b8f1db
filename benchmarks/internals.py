"""What each use of numba's internals buys: python benchmarks/internals.py

The first two are switched off in a process of their own, which times the speed benchmark's linear loop. The third is
one layer of a network over a block of plans, written with `lanes` and as plain loops that numba vectorises.
"""

import os
import subprocess
import sys
import tempfile
import timeit
from functools import partial
from pathlib import Path

import numba.extending
import numpy as np

TICKS, UNITS, WIDTH = 1900, 10, 4  # no retraining falls within so few ticks


def counting(decorator):
    return lambda *arguments, **options: decorator(*arguments, **options | {"_nrt": True})


def time_steps(model_file: str, without: str) -> None:
    if without == "uncounted references":
        numba.njit = counting(numba.njit)
        numba.extending.register_jitable = counting(numba.extending.register_jitable)
    if without == "dispatch.py":
        from ccast.compiled import dispatch

        dispatch.direct = lambda kernel: kernel
    from support.speed_plants import CCast, Linear, Loop, ours

    for optimizer in ("qp", "sampling"):
        for _ in ("compile", "time"):
            loop = Loop(Linear(), ours(CCast.load(model_file), Linear().problem(), optimizer=optimizer))
            loop.advance(TICKS)
        print(np.mean(loop.seconds))


def steps_without(part: str, model_file: Path) -> np.ndarray:
    cache = {"NUMBA_CACHE_DIR": str(model_file.parent)} if part == "uncounted references" else {}
    return np.array(
        subprocess.check_output([sys.executable, __file__, model_file, part], env=os.environ | cache).split(), float
    )


def layer_ratio() -> float:
    from ccast.compiled.lanes import LANES, fill, load, sqrt, store

    @numba.njit(fastmath={"contract"})
    def with_lanes(weights, points, units):
        for _ in range(100):
            for j in range(len(weights)):
                a = fill(0.0)
                for k in range(weights.shape[1]):
                    a = a + weights[j, k] * load(points, k * LANES)
                store(units, j * LANES, a / sqrt(1 + a * a))

    @numba.njit(fastmath=True, error_model="numpy")
    def with_loops(weights, points, units):
        for _ in range(100):
            for j in range(len(weights)):
                a = units[j]
                a[:] = 0
                for k in range(weights.shape[1]):
                    weight = weights[j, k]
                    for lane in range(LANES):
                        a[lane] += weight * points[k, lane]
                for lane in range(LANES):
                    a[lane] /= np.sqrt(np.float32(1) + a[lane] * a[lane])

    rng = np.random.default_rng(0)
    arrays = [rng.normal(size=shape).astype(np.float32) for shape in ((UNITS, WIDTH), (WIDTH, LANES), (UNITS, LANES))]
    calls = [partial(kernel, *arrays) for kernel in (with_lanes, with_loops)]
    fast, plain = (timeit.timeit(call, setup=call, number=2000) for call in calls)
    return plain / fast


def main() -> None:
    from support.speed_plants import CCast, Linear

    with tempfile.TemporaryDirectory() as folder:
        model_file = Path(folder) / "model.ccast"
        CCast().fit(*Linear().log(2000)).save(model_file)
        shipped = steps_without("nothing", model_file)
        for part in ("dispatch.py", "uncounted references"):
            qp, sampling = steps_without(part, model_file) / shipped
            print(f"| {part} | qp {qp:.1f} x, sampling {sampling:.1f} x |")
    print(f"| lanes.py | one layer {layer_ratio():.1f} x |")


if __name__ == "__main__":
    time_steps(*sys.argv[1:]) if sys.argv[1:] else main()
