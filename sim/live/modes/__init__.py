"""What chooses the inputs: the step test, or MPC."""
