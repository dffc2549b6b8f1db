"""Checks on the sensors, the model and the actuators, and who acts when MPC should not."""
