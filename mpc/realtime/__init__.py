"""Real-time mode: a paced loop, a thread that the tick can stop waiting for, and a process for training."""
