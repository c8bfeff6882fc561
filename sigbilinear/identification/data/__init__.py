"""The recordings: their scale, what is wrong with them, and what is held out."""
