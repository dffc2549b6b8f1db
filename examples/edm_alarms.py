"""From a year of the simulated EDM's alarms to a daily series, its components, and next month's forecast."""

import numpy as np

from ccast import AR, LocalLevel, Structural
from ccast.alarms import alarm_series
from sim.components import plot_components
from sim.plants.edm_alarms import edm_alarms

days, levels = edm_alarms(seed=0)
daily = alarm_series(days, levels, every=1).severity  # NaN on days without alarms
print(f"{len(days)} alarms on {len(daily)} days, {np.isnan(daily).sum()} of them without any")

past, month = daily[:-31], daily[-31:]
for model in (AR(), LocalLevel(), Structural(period=7)):
    forecast = model.fit(past).forecast(horizon=len(month))
    miss = (month - forecast.mean[:, 0])[~np.isnan(month)]
    inside = np.mean(np.abs(miss) <= 1.645 * forecast.std[~np.isnan(month), 0])
    print(f"{type(model).__name__:11} last month's RMSE {np.sqrt(np.mean(miss**2)):.3f}, {inside:.0%} in the 90% band")

print("Wrote", plot_components(model, past, "ccast-out/alarms.png", horizon=31, name="mean severity", tick="day"))
