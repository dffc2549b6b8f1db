"""Identification of neural regimes: whether a plant is nonlinear, and the ODE that describes it."""
