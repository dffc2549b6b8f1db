"""Vectorised rollouts, and the plumbing that compiles and caches every kernel."""
