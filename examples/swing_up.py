"""Swing Gymnasium's pendulum up from 3,000 random steps: python examples/swing_up.py [EPISODES [LOGGED]]

The torque is too weak to lift the pendulum, so a plan must first swing away from the goal. A local optimizer that
tracks the upright position rarely finds such a plan, and the sampler, with the task's own cost, does.
"""

import copy
import sys

import gymnasium
import numpy as np

from ccast import CCast
from mpc import MPC, Problem

EPISODES = int(sys.argv[1]) if len(sys.argv) > 1 else 20
LOGGED_EPISODES = int(sys.argv[2]) if len(sys.argv) > 2 else 15
STEPS = 200  # of an episode
UPRIGHT = [1.0, 0.0, 0.0]  # the cosine and the sine of the angle, and its rate
NO_SETPOINT = [np.nan] * 3

env = gymnasium.make("Pendulum-v1")
rng = np.random.default_rng(0)
outputs, inputs = [], []
for seed in range(1000, 1000 + LOGGED_EPISODES):
    env.reset(seed=seed)
    torques = np.repeat(rng.uniform(-2, 2, STEPS), rng.integers(1, 10, STEPS))[:STEPS, None]
    outputs.append(np.array([env.step(torque)[0] for torque in torques]))
    inputs.append(torques)
model = CCast().fit(outputs, inputs)


def penalty(x, u):
    """Minus the environment's reward, summed over each plan."""
    angle = np.arctan2(x[..., 1], x[..., 0])
    return (angle**2 + 0.1 * x[..., 2] ** 2 + 0.001 * u[..., 0] ** 2).sum(axis=1)


def episode(seed, setpoint, **options):
    own = copy.deepcopy(model)
    own.restart()
    problem = Problem(dt=0.05, u_min=[-2], u_max=[2], x_scale=[1, 1, 3], move_weight=0.01, horizon=30)
    controller = MPC(own, problem, **options)
    x, _ = env.reset(seed=seed)
    total = 0.0
    for _ in range(STEPS):
        x, reward, *_ = env.step(controller.step(x, setpoint).u)
        total += reward
    return total


for name, setpoint, options in (("sampling", NO_SETPOINT, {"cost": penalty}), ("qp", UPRIGHT, {"optimizer": "qp"})):
    returns = [episode(seed, setpoint, **options) for seed in range(EPISODES)]
    print(f"{name}: mean return {np.mean(returns):.0f}, worst {min(returns):.0f}, over {len(returns)} episodes")
