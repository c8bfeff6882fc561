"""Triton kernels, and the check on first use that decides whether they are trusted. Triton is imported on use."""

from sigbilinear.kernels.cuda.trust import TOLERANCE, uses_triton

__all__ = ["TOLERANCE", "uses_triton"]
