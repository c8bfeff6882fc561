"""Fits to the error of a forecast of one step: the disturbance model, and systems that were logged in closed loop."""
