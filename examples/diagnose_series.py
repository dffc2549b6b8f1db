"""Is a series chaos or noise, how far ahead can it be forecast, and do the nonlinear models pay off?"""

import numpy as np

from ccast import RBF, Bayes, Simplex
from ccast.analysis import diagnose

rng, henon = np.random.default_rng(0), [0.1, 0.1]
for _ in range(800):
    henon.append(1 - 1.4 * henon[-1] ** 2 + 0.3 * henon[-2])
chaos = henon + 0.002 * rng.normal(size=len(henon))
walk = rng.normal(size=4000).cumsum()

for name, series in (("Hénon map", chaos), ("random walk", walk)):
    found = diagnose(series)
    print(f"{name}: {found.kind}, because {found.reason}.")
    print(f"  exponent {found.lyapunov or found.hurst:.2f}, usable for {found.horizon} ticks; try {found.model!r}")

past, future = chaos[:-4], chaos[-4:]
print("\nThe map's next values   ", "".join(f"{value:8.3f}        " for value in future))
bayes = Bayes(hidden=4, chains=2, draws=50)
for name, model in (("linear", RBF(units=0)), ("simplex", Simplex()), ("rbf", RBF()), ("bayes", bayes)):
    forecast = model.fit(past).forecast(horizon=4)
    print(
        f"{name:24}", "".join(f"{m:8.3f} ± {s:.3f}" for m, s in zip(forecast.mean.flat, forecast.std.flat, strict=True))
    )

report, paths = bayes.convergence, bayes.paths(horizon=20)
print(f"\nThe sampler accepted {report.acceptance.mean():.0%} of its moves, with R-hat {report.r_hat[0]:.2f}.")
print(f"Chance of falling below -1.2 within 20 ticks: {(paths.min(axis=1) < -1.2).mean():.0%}")
