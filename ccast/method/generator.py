"""C-GENERATOR (the paper's Algorithm 3) in plain torch. `kernels.generate` is its compiled twin."""

import numpy as np
import torch
from torch import Tensor

from ccast.method import kernels
from ccast.method.tables import Tables
from ccast.rows import Array, Codes


def rollout(tables: Tables, u: Tensor, label: Codes, level: Array) -> Tensor:
    """The means (N, H, p) under the plans u (N, H, m), each switching by itself. Differentiable between switches."""
    lags, readouts, switcher, stream = tables
    clock, p, plans = stream.clock[0], len(stream.output), len(u)
    centre, scale, decay, drive, weights = map(
        torch.tensor, (lags.centre, lags.scale, lags.decay, lags.drive, readouts.weights)
    )
    z = (torch.cat([u, torch.tensor(level).expand(plans, -1, -1)], 2) - centre[p:]) / scale[p:]
    s, past = torch.tensor(stream.s[:-1]).expand(plans, -1), torch.tensor(stream.past).expand(plans, -1, -1)
    e, offset, slope = (torch.tensor(stream.output[name].copy()) for name in ("feed", "offset", "slope"))
    places, code, age = [(clock["regime"], clock["cell"])] * plans, clock["label"], clock["age"]
    means = [e.expand(plans, -1)]
    for h, coming in enumerate(label):
        code, age = kernels.signal_ahead(switcher, code, age, coming)
        v = torch.cat([means[-1], z[:, h]], 1)
        places = [
            kernels.switch(switcher, *place, row, code, age)
            for place, row in zip(places, v.detach().numpy(), strict=True)
        ]
        past = torch.cat([v[:, None], past[:, :-1]], 1)
        s = decay * s + drive * past[:, lags.delay, lags.channel]
        slope = kernels.DAMPING * slope
        offset, readout = offset + slope, weights[np.array(places)[:, 0]]
        e = (readout[:, :, :-1] * s[:, None]).sum(2) + readout[:, :, -1] + offset
        means.append(e.clamp(-kernels.LIMIT, kernels.LIMIT))
    return centre[:p] + scale[:p] * torch.stack(means[1:], 1)
