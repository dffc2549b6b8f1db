"""Choose a machine's inputs, by MPC on a learned model or by PID."""

from mpc.action import Action, Controller
from mpc.controller import MPC
from mpc.cost import Terms
from mpc.optimizers import OPTIMIZERS
from mpc.pid import PID, Gains
from mpc.pid_rules import gains_from_steps, suggest_gains
from mpc.problem import Problem
from mpc.realtime.clock import pace
from mpc.responses import step_responses
from mpc.robustness.margins import Margins

__all__ = [
    "MPC",
    "OPTIMIZERS",
    "PID",
    "Action",
    "Controller",
    "Gains",
    "Margins",
    "Problem",
    "Terms",
    "gains_from_steps",
    "pace",
    "step_responses",
    "suggest_gains",
]
