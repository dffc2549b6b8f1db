"""C-CAST under the paper's names: regime, switcher, estimator and generator."""
