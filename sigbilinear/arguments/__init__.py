"""What users pass, checked and converted once, at the public boundary."""
