"""One call from recordings to a validated model."""

from sigbilinear.identification.api import identify, refine
from sigbilinear.identification.signature import fit_signature

__all__ = ["fit_signature", "identify", "refine"]
