"""Every model on its defaults, on the same streams: the 5-step error, the band, and the time it takes."""

import numpy as np
from statsmodels.datasets import nile
from support.cases import EDM_TRAINING, LOGS, SERIES, TRAINING_SHARE, edm, furnace, measured
from support.replays import geometric_mean, one_thread, parser_for, print_table, run

from ccast import AR, LocalLevel
from ccast.catalogue import MODELS


def known_answers(folder):
    """Fits whose results are known from textbooks."""
    found = LocalLevel().fit(nile.load_pandas().data["volume"]).parameters[0]
    rows = [
        [f"Nile, local level: {name} variance", f"{found[f'{name}_variance']:,.0f}", published]
        for name, published in (("noise", "15,099"), ("trend", "1,469"))
    ]
    if folder:
        order = AR(max_order=24).fit(measured(folder, "food workers").x).parameters[0]["order"]
        rows.append(["Food workers, AR: order of least AIC up to 24", str(order), "15"])
    print_table("Known answers", ["Quantity", "Found", "Expected"], rows)


def main():
    options = parser_for(__doc__, MODELS).parse_args()
    one_thread()
    known_answers(options.data)
    logs = [furnace(0), *(measured(options.data, name) for name in (*LOGS, *SERIES) if options.data)]
    cases = [(edm(0), EDM_TRAINING), *((log, int(TRAINING_SHARE * len(log))) for log in logs)]
    names = [name for name in options.models if name != "persistence"]
    results = {name: [run(name, *case, options) for case in cases] for name in ("persistence", *names)}
    ratios = np.array([[result.rmse for result in each] for each in results.values()])
    ratios = ratios[1:] / ratios[0]

    def row(title, values):
        return [title, *(f"**{value:.2f}**" if value == min(values) else f"{value:.2f}" for value in values)]

    rows = [row(log.name, values) for (log, _), values in zip(cases, ratios.T, strict=True)]
    driven = [log.u.shape[1] > 0 for log, _ in cases]
    rows.append(row("geometric mean, with inputs", [geometric_mean(each[driven]) for each in ratios]))
    print_table("RMSE as a ratio to persistence's", ["Stream", *names], rows)

    rows = []
    for name, each in results.items():
        held, edm_run = [result.coverage for result in each], each[0]
        band = f"{np.median(held):.0%} ({min(held):.0%} to {max(held):.0%})"
        rows.append([name, band, f"{edm_run.fit_seconds:.1f}", f"{1e3 * edm_run.tick_seconds:.2f}"])
    header = ["Model", "In 90% band: median (range)", "Fit on the EDM, s", "Median tick, ms"]
    print_table("Spread and time", header, rows)


if __name__ == "__main__":
    main()
