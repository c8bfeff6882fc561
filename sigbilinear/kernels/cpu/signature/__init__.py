"""The plain signature on the CPU."""
