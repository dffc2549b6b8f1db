"""What an engineer who knows the program would build without MPC."""

from mpc.rivals.feedforward import FeedForward
from mpc.rivals.feedforward_pid import Compensation, FeedForwardPID
from mpc.rivals.smith import DeadTime

__all__ = ["Compensation", "DeadTime", "FeedForward", "FeedForwardPID"]
