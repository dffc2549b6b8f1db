"""Methods for time series: state-space models, delay embedding, and RBF and Bayesian networks."""
