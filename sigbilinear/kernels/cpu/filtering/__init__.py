"""Filters: a system that is corrected by its measured outputs. All work is in float64."""
