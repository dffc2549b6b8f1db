"""Fitting models to logs, and replaying logs through them."""
