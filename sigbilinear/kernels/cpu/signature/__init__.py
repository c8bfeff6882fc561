"""Signatures of inputs and of paths on the CPU, and their logarithms."""
