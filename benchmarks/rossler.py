"""Nakada et al.'s experiment: MCMC beside the quadratic approximation on the noisy Rössler system.

python benchmarks/rossler.py [--quick] [--plot FILE]
"""

import argparse
import copy

import numpy as np
from support.known_series import rossler
from support.replays import one_thread, print_table

from ccast import Bayes

TRAIN, HORIZON, SPACING = 400, 30, 11
NOISES = {"dynamics": (0.05, 0.0), "sensor": (0.0, 0.1)}  # standard deviations: kicks to x each tick, readings of x
METHODS = ("mcmc", "quadratic")


def score(model, x):
    """For each start: the errors of the mean, and whether the 90% band and the middle 90% of the paths held."""
    model, errors, held, among = copy.deepcopy(model), [], [], []
    for t in range(TRAIN, len(x) - HORIZON):
        if (t - TRAIN) % SPACING == 0:
            forecast = model.forecast(horizon=HORIZON)
            errors.append(forecast.mean[:, 0] - x[t : t + HORIZON])
            held.append(np.abs(errors[-1]) <= 1.645 * forecast.std[:, 0])
            low, high = np.quantile(model.paths(horizon=HORIZON)[..., 0], [0.05, 0.95], axis=0)
            among.append((low <= x[t : t + HORIZON]) & (x[t : t + HORIZON] <= high))
        model.update(x[t])
    return np.array(errors), np.array(held), np.array(among)


def run(logs, hidden, method):
    """The mean cumulative squared error and the band's coverage at each lead, the paths' coverage, and the models."""
    models = [Bayes(hidden=hidden, method=method, direct=False, online=False).fit(x[:TRAIN]) for x in logs]
    errors, held, among = map(np.concatenate, zip(*map(score, models, logs), strict=True))
    return (errors**2).mean(axis=0).cumsum(), held.mean(axis=0), among.mean(), models


def plot(path, curves, model, x):
    """The paper's figures 3 and 4."""
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    ahead, forecast = np.arange(1, HORIZON + 1), model.forecast(horizon=HORIZON)
    for (hidden, method), curve in curves.items():
        style = "-" if method == "mcmc" else "--"
        left.plot(ahead, curve, style, color=f"C{hidden - 4}", label=f"{method}, h = {hidden}")
    left.set(xlabel="ticks ahead", ylabel="cumulative squared error", yscale="log")
    left.legend(ncols=2, fontsize="small")
    right.errorbar(ahead, forecast.mean[:, 0], forecast.std[:, 0], capsize=2, label="predictive mean ± one deviation")
    right.plot(ahead, x[TRAIN : TRAIN + HORIZON], "k.", label="measured")
    right.set(xlabel="ticks ahead", ylabel="x")
    right.legend(fontsize="small")
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one series, 30 starts, 4 and 8 hidden units")
    parser.add_argument("--plot", metavar="FILE", help="draw the case of noise in the dynamics")
    options, rows = parser.parse_args(), []
    one_thread()
    series, starts, sizes = (1, 30, (4, 8)) if options.quick else (3, 100, range(4, 9))
    for noise, levels in NOISES.items():
        logs, curves = [rossler(TRAIN + HORIZON + starts * SPACING, seed, *levels) for seed in range(series)], {}
        for hidden in sizes:
            (ours, held, among, models), (rival, rival_held, rival_among, _) = (
                run(logs, hidden, method) for method in METHODS
            )
            curves |= {(hidden, "mcmc"): ours, (hidden, "quadratic"): rival}
            reports = [model.convergence for model in models]
            row = [noise, str(hidden), f"{ours[9]:.2f} / {rival[9]:.2f}", f"{ours[-1]:.1f} / {rival[-1]:.1f}"]
            row += [f"{held.mean():.0%} / {rival_held.mean():.0%}", f"{held.min():.0%} to {held.max():.0%}"]
            row += [f"{among:.0%} / {rival_among:.0%}"]
            row += [f"{np.mean([getattr(r, name) for r in reports]):.2f}" for name in ("acceptance", "r_hat")]
            rows.append(row)
        if options.plot and noise == "dynamics":
            plot(options.plot, curves, models[0], logs[0])
    header = ["Noise", "Hidden units", "Error to 10 ticks", "Error to 30", "In 90% band", "MCMC, by lead"]
    title = f"{series * starts} starts on {series} series. Each pair is MCMC / quadratic."
    print_table(title, [*header, "In 90% of paths", "Acceptance", "R-hat"], rows)


if __name__ == "__main__":
    main()
