"""The C-CAST paper's three questions, with ablations.

Q1  forecasts at the start of each regime, as a plot
Q2  5-step RMSE and MAE, on the simulated EDM and on measured logs
Q3  time per tick against the length of the stream
"""

import time
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from support.cases import EDM_TRAINING, LOGS, TRAINING_SHARE, edm, measured
from support.replays import ABLATIONS, HORIZON, geometric_mean, one_thread, parser_for, print_table, run

from ccast import make_model

PAPER = ("ccast", "ssdnet", "orbitmap")
MODELS = (*PAPER, "arx", "persistence", *ABLATIONS)
VISIT = 200  # ticks of one machining step
UNSEEN = "finish"
BEFORE, AFTER = 25, 75  # ticks drawn around the start of a regime
PARTS = 10  # of the timed stream


def visits(log, label):
    """The ticks of each visit to a machining step after training."""
    return [slice(t, t + VISIT) for t in range(EDM_TRAINING, len(log), VISIT) if log.sig[t] == label]


def visit_error(logs, results, which):
    """The RMSE over some of the visits to the unseen step, pooled over the streams."""
    misses = [
        (result.mean - log.x)[ticks] / log.x.std(axis=0)
        for log, result in zip(logs, results, strict=True)
        for ticks in visits(log, UNSEEN)[which]
    ]
    return np.sqrt(np.nanmean(np.concatenate(misses) ** 2))


def informed(log, seed):
    """The same ticks to forecast, after a training part that holds the third step too."""
    other = edm(seed, finish_in_training=True)
    parts = {
        key: np.concatenate([getattr(other, key)[:EDM_TRAINING], getattr(log, key)[EDM_TRAINING:]])
        for key in ("x", "u", "sig")
    }
    return replace(log, starts=(0, EDM_TRAINING), name=f"{log.name} informed", **parts)


def plot_starts(path, log, results, starts):
    """Each model's forecasts of the first output around the `starts`, given as {title: tick}."""
    figure = Figure(figsize=(3 * len(starts), 0.7 + 1.8 * len(results)), layout="constrained")
    grid = figure.subplots(len(results), len(starts), sharex="col", sharey="col", squeeze=False)
    for row, (name, result) in zip(grid, results.items(), strict=True):
        row[0].set_ylabel(f"{name}\n{log.outputs[0]}")
        for axes, start in zip(row, starts.values(), strict=True):
            ticks = np.arange(start - BEFORE, min(start + AFTER, len(log)))
            axes.axvline(start, color="0.3", linestyle=":", linewidth=1)
            axes.plot(ticks, log.x[ticks, 0], color="0.6", linewidth=2, label="measured")
            axes.plot(ticks, result.mean[ticks, 0], "C1", linewidth=1.2, label=f"forecast {HORIZON} ticks earlier")
    for top, bottom, title in zip(grid[0], grid[-1], starts, strict=True):
        top.set_title(title, fontsize="medium", parse_math=False)
        bottom.set_xlabel("tick")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)
    print(f"Q1: wrote {path}\n")


def on_the_edm(options):
    logs = [edm(seed) for seed in range(options.seeds)]
    results = {name: [run(name, log, EDM_TRAINING, options) for log in logs] for name in options.models}
    rows = [
        [name]
        + [f"{np.mean([getattr(result, key) for result in each]):.3f}" for key in ("rmse", "mae")]
        + [f"{visit_error(logs, each, which):.3f}" for which in (slice(1), slice(1, 2), slice(2, None))]
        + [f"{np.mean([result.coverage for result in each]):.0%}"]
        for name, each in results.items()
    ]
    header = ["Model", "RMSE", "MAE", "Unseen step: first visit", "second", "later", "In 90% band"]
    print_table(f"Q2: the EDM, {len(logs)} streams", header, rows)
    if "ccast" in results:
        told = [run("ccast", informed(log, seed), EDM_TRAINING, options) for seed, log in enumerate(logs)]
        ours, theirs = (visit_error(logs, each, slice(1, 2)) for each in (results["ccast"], told))
        print(f"Second visit: {ours:.3f}, or {ours / theirs:.2f} × the {theirs:.3f} with that step in training\n")
    if drawn := {name: results[name][0] for name in PAPER if name in results}:
        wanted = {"rough": ("rough", 0), "semi-finish": ("semi-finish", 1)}
        wanted |= {f"{UNSEEN}, never seen": (UNSEEN, 0), f"{UNSEEN}, second visit": (UNSEEN, 1)}
        starts = {title: visits(logs[0], label)[number].start for title, (label, number) in wanted.items()}
        plot_starts(options.out / "regime-starts.png", logs[0], drawn, starts)


def on_measured_logs(options):
    results = {}
    for case in LOGS:
        log = measured(options.data, case)
        training = int(TRAINING_SHARE * len(log))
        names = [name for name in options.models if name != "no-signal" or log.sig is not None]
        results[case] = {name: run(name, log, training, options) for name in names}
        if log.sig is not None and (drawn := {name: results[case][name] for name in PAPER if name in names}):
            changes = np.flatnonzero(log.sig[1:] != log.sig[:-1]) + 1
            starts = {f"signal: {log.sig[t]}": t for t in changes[changes > training + BEFORE]}  # each one's last
            plot_starts(options.out / f"regime-starts, {case}.png", log, drawn, dict(list(starts.items())[:4]))
    rivals = [name for name in options.models if name not in ABLATIONS]
    rows = [[case, *(f"{got[n].rmse:.3f} / {got[n].mae:.3f}" for n in rivals)] for case, got in results.items()]
    print_table("Q2: measured logs, RMSE / MAE", ["Log", *rivals], rows)
    if "ccast" in rivals and (ablations := [name for name in options.models if name in ABLATIONS]):
        ratios = {
            name: {case: got[name].rmse / got["ccast"].rmse for case, got in results.items() if name in got}
            for name in ablations
        }
        rows = [[case, *(f"{of[case]:.2f}" if case in of else "" for of in ratios.values())] for case in results]
        rows.append(["geometric mean", *(f"{geometric_mean(of.values()):.2f}" for of in ratios.values())])
        print_table("Ablations on measured logs, RMSE as a ratio to ccast's", ["Log", *ablations], rows)


def tick_times(name, log):
    """The CPU seconds of each forecast and update after training."""
    model = make_model(name, **({"epochs": 1, "window": 30} if name == "ssdnet" else {}))  # weights cost no time
    x, u, sig, seconds = log.x, log.u, log.sig, []
    model.fit(x[:EDM_TRAINING], u[:EDM_TRAINING], sig[:EDM_TRAINING])
    for t in range(EDM_TRAINING - 1, len(log) - HORIZON):
        began = time.thread_time()
        model.forecast(u[t : t + HORIZON], sig[t : t + HORIZON])
        if t >= EDM_TRAINING:  # the forecast before these only loads compiled code
            model.update(x[t], u[t], sig[t])
            seconds.append(time.thread_time() - began)
    return np.array(seconds)


def against_length(options):
    log, rows, figure = edm(0, test_ticks=options.ticks), [], Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for name in [name for name in options.models if name in (*PAPER, "arx")]:
        ms = 1e3 * tick_times(name, log)
        parts = np.array_split(ms, PARTS)
        medians, ends = [np.median(part) for part in parts], EDM_TRAINING + np.cumsum([len(part) for part in parts])
        (line,) = axes.semilogy(ends, medians, label=name)
        axes.semilogy(ends, [part.mean() for part in parts], ":", color=line.get_color())
        times = medians[0], medians[-1], ms.mean(), ms.max()
        rows.append(
            [name, *(f"{value:.3g}" if value < 100 else f"{value:,.0f}" for value in times), f"{np.mean(ms <= 50):.2%}"]
        )
    header = ["Model", "Median, first tenth", "Median, last tenth", "Mean", "Longest", "Within 50 ms"]
    if rows:
        print_table(f"Q3: ms per tick over {options.ticks:,} ticks", header, rows)
        axes.set(xlabel="length of the stream (ticks)", ylabel="ms per tick: median, and mean dotted")
        figure.legend(loc="outside right upper", frameon=False)
        figure.savefig(options.out / "tick-times.png", dpi=90)


def main():
    parser = parser_for(__doc__, MODELS)
    parser.add_argument("--only", choices=("edm", "logs", "time"), help="run one part")
    parser.add_argument("--seeds", type=int, default=3, help="the number of EDM streams")
    parser.add_argument("--ticks", type=int, default=10_000, help="the length of the timed stream")
    options = parser.parse_args()
    if options.only == "logs" and not options.data:
        parser.error("--only logs needs --data FOLDER")
    if options.seeds < 1 or options.ticks < 10 * PARTS:
        parser.error(f"--seeds must be at least 1, and --ticks at least {10 * PARTS}")
    one_thread()
    options.out.mkdir(parents=True, exist_ok=True)
    parts = {"edm": on_the_edm} | ({"logs": on_measured_logs} if options.data else {}) | {"time": against_length}
    for name, part in parts.items():
        if options.only in (None, name):
            part(options)


if __name__ == "__main__":
    main()
