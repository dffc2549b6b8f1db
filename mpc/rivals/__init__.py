"""What an engineer who knows the program would build without MPC."""

from mpc.rivals.economic_pid import EconomicPID, OperatingPoint
from mpc.rivals.feedforward import FeedForward
from mpc.rivals.feedforward_pid import Compensation, FeedForwardPID
from mpc.rivals.smith import DeadTime
from mpc.rivals.thermostat import Switching, Thermostat

__all__ = [
    "Compensation",
    "DeadTime",
    "EconomicPID",
    "FeedForward",
    "FeedForwardPID",
    "OperatingPoint",
    "Switching",
    "Thermostat",
]
