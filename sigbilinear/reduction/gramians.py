"""Time-limited Gramians, for systems that need be neither stable nor started at zero:

    P = ∫_0^T exp(t𝓛)(S0 S0ᵀ) dt,    𝓛(Z) = A_0 Z + Z A_0ᵀ + Σ_{i≥1} A_i Z A_iᵀ,

and Q likewise, with the A_i transposed and CᵀC in place of S0 S0ᵀ.
"""

from torch import Tensor

from sigbilinear.arguments.checks import ArrayLike
from sigbilinear.layers.sparse import SparseSystem
from sigbilinear.reduction import routes
from sigbilinear.reduction.arguments import Channels, Model, check_model, horizon_and_inputs, initial_states_of
from sigbilinear.reduction.dense_gramians import square_root, time_limited
from sigbilinear.reduction.low_rank import verdict
from sigbilinear.reduction.low_rank.roots import time_limited_roots
from sigbilinear.reduction.realisation import Realisation, full_realisation


def gramians(
    model: Model,
    horizon: float,
    input_scale: Channels = 1.0,
    *,
    input_offset: Channels = 0.0,
    initial_states: ArrayLike | None = None,
    factors: bool = False,
) -> tuple[Tensor, Tensor]:
    """The reachability and observability Gramians (P, Q) in the model's own coordinates, each (order, order), float64.

    For a plain signature model this is the paper's finite series with sparse A_i. The other arguments are `balance`'s.

    Args:
        factors: return (R, L), each (order, rank), with P = R Rᵀ and Q = L Lᵀ. A `SparseSystem` has only these. They
            are those of its state (1, x), with E⁻¹ applied to its equations, and so have order + 1 rows.
    """
    check_model(model)
    if isinstance(model, SparseSystem) and not factors:
        raise ValueError("The Gramians of a SparseSystem are not formed in full. For their factors, give factors=True.")
    horizon, scale, offset = horizon_and_inputs(model, horizon, input_scale, input_offset)
    system = routes.of_sparse(model) if isinstance(model, SparseSystem) else full_realisation(model)
    system = routes.for_horizon(system, horizon, scale, offset)
    S0 = system.s0.unsqueeze(1) if initial_states is None else initial_states_of(model, initial_states)
    if isinstance(system, Realisation):
        P, Q = time_limited(system, S0, horizon, scale, offset)
        return (square_root(P), square_root(Q)) if factors else (P, Q)
    roots = time_limited_roots(system.driven(scale, offset), S0, horizon, keep_constant=False, for_balancing=False)
    verdict.require_convergence(roots.residual, is_measured=False)
    return (roots.R, roots.L) if factors else (roots.R @ roots.R.T, roots.L @ roots.L.T)
