"""Identification from data that was logged under a controller: a system and its disturbance, fitted together."""
