"""Time-limited balanced truncation (Redmann and Werner, arXiv:2511.04303) and its errors, on the model's device."""

from sigbilinear.reduction.balancing import Balancing, balance
from sigbilinear.reduction.certificates import error_bound, expected_error
from sigbilinear.reduction.gramians import gramians
from sigbilinear.reduction.selection import reduce

__all__ = ["Balancing", "balance", "error_bound", "expected_error", "gramians", "reduce"]
