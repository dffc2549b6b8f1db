"""A regime: its dynamics, its tables and what switches it."""
