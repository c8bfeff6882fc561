"""The Jacobian of a free run in a system's parameters, for Gauss–Newton steps."""
