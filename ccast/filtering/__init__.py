"""The recursive pieces of a tick. Each is compiled into the kernels that use it, and runs as plain Python too."""
