"""Whether a model is any good: its error on held-out rows, and whether it stays bounded."""
