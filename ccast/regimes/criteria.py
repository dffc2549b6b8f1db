"""What counts as evidence, as enough rows and as enough work, wherever a model is identified or compared.

Each number has one meaning for all its users. A module keeps a constant of its own only for what is its own.
"""

# Evidence
MIN_LOG_ODDS = 8.0  # that a richer model must show on rows that it was not fitted to
MIN_F_RATIO = 4.0  # from which a group of regressors counts as helping
TAIL_FREEDOM = 4  # degrees of freedom of the Student-t distribution, where errors may have heavy tails

# Prices: by how much the log of the squared error must fall
SWAP_PRICE = 0.02  # for another model or setting of about the same size
GROWTH_PRICE = 0.05  # for a further cut, or a wider network
STATE_PRICE = 0.15  # for a state of a network, or a tick of its dead time
NETWORK_PRICE = 0.25  # about 12% of the error
HIDDEN_PRICE = 0.3  # for regimes that nothing announces, since a replay knows in hindsight when they change

# Sample sizes
MIN_EVENTS = 4  # times that something must have happened, to count as a pattern
ROWS_PER_ESTIMATE = 8  # at least, for each number that is fitted or averaged
MIN_REGIME_ROWS = 12  # that must speak for a regime
MIN_SPREAD_ROWS = 20  # to tell what is ordinary
MIN_FIT_ROWS = 100  # for a regression of their own
SHORT_LOG = 400  # rows; fewer cannot show a dead time, a curve, or that a channel does nothing

# Time scales
RATES = (4.0, 0.5, 0.12, 0.04, 0.012)  # per tick, of lags that can sketch any smooth response together
TIMING_ERROR = 3  # ticks by which a dead time, or the moment of a change, may be misjudged

# Limits on iteration
MAX_ROUNDS = 3  # of a greedy search over all its choices
MAX_ALTERNATIONS = 10  # between two halves of a problem, each solved given the other
MAX_STEPS = 60  # of a Newton or Gauss-Newton method
