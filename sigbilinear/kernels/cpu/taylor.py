"""How far the kernels take the Taylor series of a matrix exponential."""

SUBSTEP_NORM = 4.0  # longer sub-steps lose digits to cancellation
MAX_TERMS = 34  # 4^34 / 34! is below the rounding of float64
