"""Tuning PID by least squares, and any controller by search."""
