"""Recordings read from tables, and predictions written to them."""

from sigbilinear.recordings.reading import Recording, read_recording
from sigbilinear.recordings.writing import write_table

__all__ = ["Recording", "read_recording", "write_table"]
