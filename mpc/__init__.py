"""Choose a machine's inputs, by MPC on a learned model or by PID."""

from mpc.action import Action, Controller
from mpc.pid import PID, Gains
from mpc.problem import Problem, Terms
from mpc.responses import gains_from_steps, step_responses, suggest_gains

__all__ = [
    "PID",
    "Action",
    "Controller",
    "Gains",
    "Problem",
    "Terms",
    "gains_from_steps",
    "step_responses",
    "suggest_gains",
]
