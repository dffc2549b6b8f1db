"""Clients: each reads and writes tags over one protocol."""
