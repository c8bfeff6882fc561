"""Whether Gramians of low rank are good enough to use."""

import math

from sigbilinear.arguments import checks
from sigbilinear.reduction.low_rank.galerkin import ACCEPTED

_ROUGH = 1e-2  # a residual above this leaves even the largest Hankel values in doubt
_NOTABLE_GROWTH = 8.0  # the logarithm of what the couplings alone add to a Gramian's growth


def require_convergence(residual: float, is_measured: bool) -> None:
    """Rough Gramians serve only if what comes of them `is_measured` against the model."""
    if residual <= ACCEPTED:
        return
    cause = f"The Gramians did not converge: their relative residual is {residual:.1e}."
    advice = "Another horizon, weaker inputs or more damping may help."
    if residual > _ROUGH and not is_measured:
        raise ValueError(
            f"{cause} {advice} Or call reduce with check=(u, dt), which measures the system that it gives."
        )
    checks.warn(f"{cause} Hankel values that are not well above that share of the largest are rough. {advice}")


def require_fitting_noise(coupled_growth: float, is_intended: bool) -> None:
    """Noise that swamps the rest of the response serves only if the user asked for it, or the result is measured."""
    if coupled_growth <= _NOTABLE_GROWTH:
        return
    cause = (
        f"At this input_scale the inputs alone make the Gramians grow more than {math.exp(coupled_growth):.0e}-fold "
        "over the horizon, so a reduced system describes little else."
    )
    if not is_intended:
        raise ValueError(
            f"{cause} The default is white noise of unit intensity. Give the input_scale of your inputs, which for "
            "levels of spread σ that are held for a time h is σ√h; or give data=(u, dt)."
        )
    checks.warn(f"{cause} Unless the inputs are white noise that strong, lower input_scale, or give data=(u, dt).")
