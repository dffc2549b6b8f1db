"""The built-in plants, and adapters for plants of your own."""
