"""A user's own equations as the regime: their solver, their training, and their share of the filter and forecast."""


class EquationsError(ValueError):
    """The user's module raised, or gave something that cannot be used."""
