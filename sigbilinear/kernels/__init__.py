"""Each recurrence as a torch operator: a plain torch twin, Numba kernels for the CPU and Triton kernels for CUDA."""

import os

# Noted here, as the kernels themselves may first be imported in a forked child.
IMPORTING_PROCESS = os.getpid()
