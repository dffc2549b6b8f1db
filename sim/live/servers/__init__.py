"""A simulated PLC with its plant, and the servers that offer its tags."""
