"""Identification of neural regimes: whether a plant is curved, and the ODE that describes it."""
