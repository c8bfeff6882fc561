"""Least squares, states from measurements, the filter and the linearisation: functions that know no module."""
