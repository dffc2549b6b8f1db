"""The model's side of a tick: learn, pose the optimisation problem, and have it solved."""
