"""Each recurrence as a torch operator: a plain torch twin, Numba kernels for the CPU and Triton kernels for CUDA."""

from sigbilinear.kernels.cpu.threads import keep_forks_working

keep_forks_working()
