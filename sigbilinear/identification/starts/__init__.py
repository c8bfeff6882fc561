"""Models to start fitting from, which need no iteration."""
