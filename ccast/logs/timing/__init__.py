"""From a log's own clock to even ticks."""
