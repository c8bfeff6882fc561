"""Text tables: the layout is found from the first and last lines, and pandas parses the body."""
