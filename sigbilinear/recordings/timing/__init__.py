"""From a column of times to seconds and step lengths."""
