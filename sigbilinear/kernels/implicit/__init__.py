"""Implicit methods for large, stiff systems. SciPy factorises and solves on the host; all else is in torch."""
