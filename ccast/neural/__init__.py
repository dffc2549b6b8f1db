"""Regimes that are neural ODEs: their dynamics, filter, forecasts and torch modules."""
