"""Fitting a model to the error of its free run."""
