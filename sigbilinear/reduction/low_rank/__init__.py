"""Gramians of large or stiff systems, as factors of low rank."""
