"""Choose a machine's inputs, by MPC on a learned model or by PID."""

from mpc.action import Action, Controller
from mpc.controller import MPC
from mpc.optimizers import OPTIMIZERS
from mpc.pid import PID, Gains
from mpc.problem import Problem, Terms
from mpc.realtime import pace
from mpc.responses import gains_from_steps, step_responses, suggest_gains

__all__ = [
    "MPC",
    "OPTIMIZERS",
    "PID",
    "Action",
    "Controller",
    "Gains",
    "Problem",
    "Terms",
    "gains_from_steps",
    "pace",
    "step_responses",
    "suggest_gains",
]
