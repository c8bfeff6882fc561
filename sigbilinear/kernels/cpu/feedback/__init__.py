"""Feedback systems and their gradients, one run at a time."""
