"""Choose inputs."""
