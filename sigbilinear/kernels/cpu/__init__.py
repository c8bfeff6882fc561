"""Numba kernels: a folder for each recurrence, beside the vectors, products and threads that they share."""
