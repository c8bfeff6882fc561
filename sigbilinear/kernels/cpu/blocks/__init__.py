"""Many small dissipative bilinear systems side by side, on the CPU."""
