"""The balances of a cooled stirred tank, for `ccast fit reactor.csv --equations reactor.py:Reactor`.

Run as a script, this simulates a short, cool step test and writes reactor.csv into the current folder.
"""

import torch
from torch import nn


class Reactor(nn.Module):
    start = (0.8, 320.0)  # the share of the feed that is left, which is not measured, and the temperature in K

    def __init__(self, rate=0.003, activation=6000.0, heat=80.0, cooling=0.02):
        super().__init__()
        guesses = (nn.Parameter(torch.tensor(value)) for value in (rate, activation, heat, cooling))
        self.rate, self.activation, self.heat, self.cooling = guesses

    def forward(self, s, u):
        left, kelvin = s.unbind(-1)
        reacted = self.rate * left * torch.exp(self.activation / 330 - self.activation / kelvin)
        warmed = self.heat * reacted + self.cooling * (u[..., 0] - kelvin) + (320 - kelvin) / 60
        return torch.stack([(1 - left) / 60 - reacted, warmed], -1)

    def output(self, s, u):
        return s[..., 1:]


TRUE = {"rate": 0.005, "activation": 7500.0, "heat": 150.0, "cooling": 0.035}

if __name__ == "__main__":
    import numpy as np
    import pandas as pd

    from sim import ode_plant

    DT, ROWS, NOISE = 4.0, 300, 0.06  # s, 20 minutes in all, K
    rng, true = np.random.default_rng(0), Reactor(**TRUE).requires_grad_(False)
    jacket = np.repeat(rng.integers(270, 306, ROWS), rng.integers(3, 25, ROWS))[:ROWS, None]
    tank = ode_plant(lambda t, s, u, sig: true(torch.tensor(s), torch.tensor(u)).numpy(), [0.95, 305.0], dt=DT)(0)
    kelvin = np.array([tank.step(row, None)[1] for row in jacket]) + rng.normal(0, NOISE, ROWS)
    log = pd.DataFrame({"Time (s)": DT * np.arange(1, ROWS + 1), "Jacket": jacket[:, 0], "Tank": kelvin.round(2)})
    log.to_csv("reactor.csv", index=False, lineterminator="\n")
    print(f"Wrote reactor.csv, with {ROWS} rows")
