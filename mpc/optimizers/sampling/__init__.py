"""Monte Carlo MPC: `sampler` runs a tick, `island` the rounds, and the other modules are their compiled steps."""

from mpc.optimizers.sampling.sampler import Sampling

__all__ = ["Sampling"]
