"""From format version 2 to 3, in which C-CAST has one filter for regimes of either form.

The weights, the transitions and the rows stay as they are, and the old filter's state becomes the new one's. What only
the old forecast needs is kept under `stored_forecast`.
"""

from typing import Any

import numpy as np

State = dict[str, Any]

IDLE_COLUMN = -2  # of the rows, which version 3 does not have
RECENT_ROWS = 64
SLOPE_DECAY = 0.9  # per tick
OPEN_GATE = 9  # stood in "rejected" for a gate that was open
THRESHOLD = 60.0


def upgrade(state: State, kind: str) -> State:
    model = state.get("model") if kind == "controller" else state
    if isinstance(model, dict) and model.get("model") == "ccast":
        old = model["learned"]
        counts = dict(old["counts"])
        made_at = 0 if counts.pop("newest") >= 0 else -1
        shared = {"made_at": made_at, "counts": counts, "settings": old["settings"], "version": 0}
        rows = np.delete(old["rows"], IDLE_COLUMN, axis=1)
        form = _from_neural(old["neural"], rows) if "neural" in old else _from_linear(old["tables"], rows)
        inputs = len(model["layout"]["last_u"])
        unclear = form["tables"]["readouts"]["independence"][0, :inputs] < 0.1
        model["learned"] = shared | form | {"rows": rows, "unclear": unclear}
    return state


def _from_linear(old: State, rows: np.ndarray) -> State:
    """Each output's disturbance was a level with a fading slope."""
    lags, readouts, stream = old["lags"], old["readouts"], old["stream"]
    output, clock = stream["output"], stream["clock"]
    regimes, p = readouts["noise"].shape
    gain, size = output["drift"], output["reach"]
    white = readouts["noise"].mean(axis=0)
    level_noise = gain**2 / (1 - gain) * white
    level = np.diag([1.0, 0.0])
    noise = {
        "transition": np.tile([[1.0, SLOPE_DECAY], [0.0, SLOPE_DECAY]], (p, 1, 1)),
        "process": level_noise[:, None, None] * level,
        "observation": np.tile([1.0, 0.0], (p, 1)),
        "white": white,
        "usual": white,
        "level": np.zeros(p, np.int64),
        "load_step": size[:, None, None] ** 2 * np.diag([1.0, 1e-3]),
        "steady": (gain * white)[:, None, None] * level,
        "lasting": np.tile([1.0, 0.0], (p, 1)),
        "restart": np.zeros((p, 2, 2)),
        "unrest": np.zeros((p, 2, 2)),
    }
    mean = np.column_stack([output["offset"], output["slope"]])
    cov = np.column_stack([output[key] for key in ("var_offset", "var_cross", "var_cross", "var_slope")])
    belief = _belief(mean, cov.reshape(p, 2, 2), np.zeros((p, 2, 2)), lags["reads"], regimes)

    new = _stream(stream["s"], stream["past"], mean, p, regimes, rows)
    new |= {
        "recent_s": stream["recent_s"],
        "recent_x": stream["recent_x"],
        "recent_mean": np.tile(mean, (RECENT_ROWS, 1, 1)),
    }
    copied = {"feed": "fed_back", "above": "cusum_up", "below": "cusum_down", "alertness": "jump_threshold"}
    for before, after in (copied | {key: key for key in ("gap", "suspect", "forgetting")}).items():
        new["output"][after] = output[before]
    new["output"]["believing"] = output["rejected"] == OPEN_GATE
    new["output"]["rejected"] = output["rejected"] % OPEN_GATE
    new["output"]["autoregressive"] = [i in np.r_[lags["channel"], -1][own] for i, own in enumerate(lags["reads"])]
    for key in ("regime", "cell", "label", "age", "dwell", "fresh", "threshold"):
        new["clock"][key] = clock[key]
    new["clock"]["tick"] = clock["tick"] + RECENT_ROWS * -(
        -len(rows) // RECENT_ROWS
    )  # the recent rows keep their places

    stored = {
        key: output[key].copy() for key in ("offset", "slope", "lasting", "drift", "var_offset", "var_slope", "band")
    }
    tables = {
        "lags": lags,
        "readouts": readouts | {"fitted_noise": readouts["noise"].copy()},
        "switcher": old["switcher"],
    }
    return {
        "tables": tables | {"noise": noise, "belief": belief, "stream": new},
        "network": None,
        "upsets": [_upsets(*each) for each in zip(white.tolist(), level_noise.tolist(), size.tolist(), strict=True)],
        "stored_forecast": stored,
    }


def _from_neural(old: State, rows: np.ndarray) -> State:
    ode, before = old["ode"], old["belief"]
    regimes, p = ode["output"]["linear"].shape[:2]
    n, delayed_inputs, size = len(old["speed"]), len(ode["channel"]), len(before["mean"])
    entry = np.arange(size)
    is_load, is_gain = (
        (n <= entry) & (entry < n + delayed_inputs),
        (n + delayed_inputs <= entry) & (entry < n + 2 * delayed_inputs),
    )
    white, process = old["noise"]["measurement"], old["noise"]["process"]
    restart = np.zeros((1, size, size))
    restart[0, :n, :n] = 0.3 * np.cov(ode["visited"][:, :n].T, bias=True)
    noise = {
        "transition": np.eye(size)[None],
        "process": np.diag(process)[None],
        "observation": np.zeros((p, size)),
        "white": white,
        "usual": white,
        "level": entry[-p:].copy(),
        "load_step": np.diag(is_load + 0.1 * is_gain)[None],
        "steady": np.zeros(restart.shape),
        "lasting": 1.0 * is_gain[None],
        "restart": restart,
        "unrest": np.zeros(restart.shape),
    }
    lags: State = {key: np.zeros(0, np.int64) for key in ("channel", "delay")}
    lags |= {key: np.zeros(0) for key in ("rate", "gain", "decay", "drive")}
    lags |= {"centre": ode["centre"], "scale": ode["scale"], "reads": np.zeros((p, 1), np.int64)}
    readouts = {
        "weights": np.zeros((regimes, p, 1)),
        "cov": np.zeros((regimes, p, 1, 1)),
        "noise": np.tile(white, (regimes, 1)),
        "fitted_noise": np.tile(white, (regimes, 1)),
        "doubt": np.zeros((regimes, p)),
        "rows": np.array([np.count_nonzero(rows[:, -1] == r) for r in range(regimes)], np.int64),
        "used": np.zeros(regimes, np.int64),
        "independence": np.ones((regimes, len(ode["scale"]) - p)),
    }
    belief = _belief(before["mean"][None], before["cov"][None], before["signature"][None], lags["reads"], regimes)

    stream = _stream(np.ones(1), np.pad(before["past"], ((0, 0), (p, 0))), belief["mean"], p, regimes, rows)
    copied = {"last": "fed_back", "load_threshold": "jump_threshold"}
    for key in ("last", "load_threshold", "cusum_up", "cusum_down", "suspect", "rejected", "believing"):
        stream["output"][copied.get(key, key)] = before["output"][key]
    for key in ("regime", "label", "age", "fresh"):
        stream["clock"][key] = before["clock"][key]
    stream["clock"]["predicts"] = before["clock"]["follows_labels"]
    switcher = _label_tree(ode["regime_of"], regimes)
    stream["clock"]["cell"] = switcher["member"][:, before["clock"]["regime"][0]].argmax()

    network = {key: old[key] for key in ("speed", "excitation", "piece_length", "searched_rows", "draws")}
    network["ode"] = {key: value for key, value in ode.items() if key != "regime_of"} | {"parked": before["parked"]}
    return {
        "tables": {
            "lags": lags,
            "readouts": readouts,
            "switcher": switcher,
            "noise": noise,
            "belief": belief,
            "stream": stream,
        },
        "network": network,
        "upsets": [_upsets(*each, 1.0) for each in zip(white.tolist(), process[-p:].tolist(), strict=True)],
        "stored_forecast": {"lasting": before["lasting"], "band": old["noise"]["band_factor"]},
    }


def _label_tree(regime_of: np.ndarray, regimes: int) -> State:
    """A chain of cuts on the label: node 2k tests that of regime k + 1, and the last node is regime 0's cell."""
    first = [int(np.argmax(regime_of == r)) if r in regime_of else len(regime_of) for r in range(regimes)]
    nodes = 2 * regimes - 1
    cuts = np.arange(0, nodes - 1, 2)
    test, level, left, holder = (
        np.full(nodes, -1),
        np.zeros(nodes),
        np.zeros(nodes, np.int64),
        np.zeros(nodes, np.int64),
    )
    test[cuts], level[cuts], left[cuts], holder[cuts + 1] = -2, first[1:], cuts + 1, np.arange(1, regimes)
    return {
        "test": test,
        "level": level,
        "left": left,
        "holder": holder,
        "member": np.equal.outer(holder, np.arange(regimes)) & (test == -1)[:, None],
        "alias": np.where(regime_of >= 0, np.array(first)[regime_of], -1),
        "guard": np.zeros((0, 4), np.int64),
        "guard_level": np.zeros(0),
    }


def _belief(mean: np.ndarray, cov: np.ndarray, signature: np.ndarray, reads: np.ndarray, regimes: int) -> State:
    sensitivity = np.zeros((len(reads), mean.shape[1], reads.shape[1]))
    rivals = np.zeros((regimes, *mean.shape))
    return {"mean": mean, "cov": cov, "signature": signature, "sensitivity": sensitivity, "rivals": rivals}


def _stream(s: np.ndarray, past: np.ndarray, mean: np.ndarray, p: int, regimes: int, rows: np.ndarray) -> State:
    reals = ("fed_back", "last", "cusum_up", "cusum_down", "suspect", "jump_threshold", "forgetting")
    counts, flags = ("gap", "repeats", "rejected", "hold", "dead_time"), ("believing", "autoregressive", "learns")
    output = np.zeros(p, [(key, kind) for keys, kind in ((reals, "f8"), (counts, "i8"), (flags, "?")) for key in keys])
    output["hold"] = output["learns"] = 1
    counted = ("tick", "regime", "cell", "label", "age", "run_age", "dwell", "fresh", "predicts")
    clock = np.zeros(1, [*((key, "i8") for key in counted), ("innovation_cusum", "f8"), ("threshold", "f8")])
    clock["tick"], clock["run_age"], clock["predicts"], clock["threshold"] = len(rows), len(past), 1, THRESHOLD
    return {
        "s": s,
        "past": past,
        "output": output,
        "clock": clock,
        "likelihood_cusum": np.zeros(regimes),
        "rival_age": np.zeros(regimes, np.int64),
        "recent_s": np.zeros((RECENT_ROWS, len(s))),
        "recent_x": np.full((RECENT_ROWS, p), np.nan),
        "recent_mean": np.zeros((RECENT_ROWS, *mean.shape)),
        "recent_surprise": np.zeros(RECENT_ROWS),
    }


def _upsets(white: float, level_noise: float, load_size: float) -> State:
    sizes = {"load_size": load_size, "level_variance": 0.0, "slope_variance": 0.0}
    return sizes | {"white": white, "components": [["level", level_noise, 0.0, 0.0]], "shape": [2.0, 0.0, 0]}
