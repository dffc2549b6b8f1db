"""What an experiment consists of, the built-in ones, and their files."""
