"""How long a fit takes, and how much memory, as its log grows: python benchmarks/fit_speed.py

The inputs are stepped in the first tenth of each log and held after it, under a drift and a cycle. Times are CPU
seconds on one thread, with the kernels loaded. Memory is the peak of the whole process, so the sizes run in rising
order.
"""

import time

import numpy as np
from scipy.signal import lfilter

from ccast import CCast

GAINS = np.array([[2.0, -1.0], [0.5, 1.5], [-1.2, 0.8]])
LAGS = np.array([[12, 30], [8, 20], [40, 15]])
DEAD_TIMES = np.array([[3, 10], [0, 6], [15, 2]])
SIZES = [(3000, 1, 1), (10_000, 3, 2), (100_000, 3, 2), (1_000_000, 3, 2)]  # rows, outputs, inputs


def lagged(values, lag, dead_time=0):
    kept = np.exp(-1 / lag)
    return lfilter(np.r_[np.zeros(dead_time), 1 - kept], [1, -kept], values)


def log(rows, outputs, inputs):
    rng = np.random.default_rng(0)
    u = np.transpose([np.repeat(rng.uniform(-1, 1, rows), rng.integers(2, 60, rows))[:rows] for _ in range(inputs)])
    u[rows // 10 :] = 0.0
    x = 0.02 * rng.standard_normal((rows, outputs)) + 0.1 * np.sin(2 * np.pi * np.arange(rows) / 144)[:, None]
    for i in range(outputs):
        x[:, i] += 4 * lagged(lagged(rng.standard_normal(rows), 300), 10)
        x[:, i] += sum(GAINS[i, j] * lagged(u[:, j], LAGS[i, j], DEAD_TIMES[i, j]) for j in range(inputs))
    return x, u


def main():
    import resource  # not on every system, and the tests use `log`

    CCast().fit(*log(1000, 1, 1))
    print("| Rows | Outputs × inputs | Fit, s | Peak memory, MB | Worst gain error | Regimes |")
    print("|---|---|---|---|---|---|")
    for rows, outputs, inputs in SIZES:
        x, u = log(rows, outputs, inputs)
        began = time.process_time()
        model = CCast().fit(x, u)
        seconds = time.process_time() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        regimes = model.summary().regimes
        error = np.abs(regimes[0].gain / GAINS[:outputs, :inputs] - 1).max()
        print(
            f"| {rows:,} | {outputs} × {inputs} | {seconds:.1f} | {peak:,.0f} | {error:.1%} | {len(regimes)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
