"""Logs in which each tag has rows, a clock or a file of its own."""
