"""Finding regimes in a log: those that cuts announce, those that nothing does, and guards for the latter."""
