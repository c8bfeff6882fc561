"""How far a reduced system is from its model, with no data, and how to bring it closer."""
