"""A system as one C99 source and its header."""
