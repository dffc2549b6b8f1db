"""C-CAST's time per tick and memory after a million ticks, as ratios to those at tick 20,000.

python benchmarks/endurance.py [--ticks N]
"""

import argparse
import copy
import gc
import pickle
import time

import numpy as np
import psutil
from scipy.signal import lfilter

from ccast import CCast

EARLY, SPAN, TURN, AHEAD = 20_000, 65_536, 512, 5  # a span holds several reviews


def stream(ticks, changing):
    """A noisy lag. If changing, it has a new pole, gain and bias about every 1,500 ticks, half of them labelled."""
    rng, parts, level, rows = np.random.default_rng(0), [], 0.0, 0
    pole, gain, bias, label = 0.8, 2.0, 0.0, 0
    while rows < ticks:
        length = int(rng.integers(1000, 2000))
        if changing:
            pole, gain, bias = rng.uniform(0.5, 0.95), rng.uniform(1, 4) * rng.choice([-1, 1]), rng.uniform(-1, 1)
            label += int(rng.integers(2))
        u = np.repeat(rng.uniform(-1, 1, length), rng.integers(2, 15, length))[:length]
        x = lfilter([1 - pole], [1, -pole], gain * u + bias, zi=[pole * level])[0]
        parts.append((x + 0.02 * rng.standard_normal(length), u, np.full(length, label)))
        level, rows = x[-1], rows + length
    x, u, sig = (np.concatenate(column)[:ticks] for column in zip(*parts, strict=True))
    return x[:, None], u[:, None], sig.tolist()


def tick(model, log, t):
    """One forecast and update: its time and its error."""
    x, u, sig = log
    began = time.perf_counter()
    forecast = model.forecast(u[t : t + AHEAD], sig[t : t + AHEAD])
    model.update(x[t], u[t], sig[t])
    return time.perf_counter() - began, abs(forecast.mean[-1, 0] - x[t + AHEAD - 1, 0])


def memory(model):
    """The model's size, and the process's resident memory."""
    gc.collect()
    return np.array([len(pickle.dumps(model)), psutil.Process().memory_info().rss])


def run(ticks, changing):
    x, u, sig = log = stream(ticks + SPAN + AHEAD, changing)
    model = CCast().fit(x[:2000], u[:2000], sig[:2000])
    for t in range(2000, ticks):
        if t == EARLY:
            early, before = copy.deepcopy(model), memory(model)
        model.update(x[t], u[t], sig[t])
    size, process = memory(model) / before
    results = [], []
    for turn in range(0, SPAN, TURN):  # the two take turns, so that both meet the same machine
        for result, which, start in zip(results, (early, model), (EARLY, ticks), strict=True):
            result += [tick(which, log, start + turn + t) for t in range(TURN)]
    (first, last), (first_mean, last_mean) = np.median(results, axis=1), np.mean(results, axis=1)
    print(
        f"| {'keeps changing' if changing else 'one regime'} | {1e6 * last[0]:.0f} µs, {last[0] / first[0]:.2f} × "
        f"| {1e6 * last_mean[0]:.0f} µs, {last_mean[0] / first_mean[0]:.2f} × | {size:.2f} × | {process:.2f} × "
        f"| {last[1] / first[1]:.2f} × | {len(early.regimes)}, {len(model.regimes)} |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=1_000_000)
    ticks = parser.parse_args().ticks
    if ticks <= EARLY:
        parser.error(f"--ticks must be above {EARLY}")
    print("| Stream | Median tick | Mean tick | Model size | Process memory | Median error | Regimes early, late |")
    print("|---|---|---|---|---|---|---|")
    for changing in (True, False):
        run(ticks, changing)
