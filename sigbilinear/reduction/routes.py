"""Which route a model takes. Dense matrices are exact to rounding, and serve while they are quick."""

import math

from torch.nn.functional import pad

from sigbilinear import devices
from sigbilinear.arguments import runs
from sigbilinear.kernels.implicit.factors import Factors, to_scipy
from sigbilinear.layers.sparse import SparseSystem
from sigbilinear.reduction import samples
from sigbilinear.reduction.dense_gramians import cost
from sigbilinear.reduction.low_rank.system import SparseRealisation
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.series import norm_bound

System = Realisation | SparseRealisation

QUICK = 1e11  # floating-point operations, which take a core a few seconds
MOST_MADE_DENSE = 128  # states of a SparseSystem
# The arithmetic that takes as long as the dense Gramians of a linear system, over the cube of its order.
_BY_SCHUR_FORM, _BY_DOUBLING = 100, 1500
_IMPLICIT_STEP = 5e7  # the arithmetic that takes as long as the calls of an implicit step


def of_sparse(model: SparseSystem) -> System:
    return _made_dense(model) if model.order <= MOST_MADE_DENSE else SparseRealisation.of(model)


def _made_dense(model: SparseSystem) -> Realisation:
    """For the state (1, x). It goes by no pencil, which takes a small system about as long to build as its Gramians."""
    drift, N, B, C, x0 = (devices.float64(part).to_dense() for part in (model.A, model.N, model.B, model.C, model.x0))
    A = drift.new_zeros(model.inputs + 1, model.order + 1, model.order + 1)
    A[0, 1:, 1:] = drift
    A[1:, 1:, 1:] = N
    A[1:, 1:, 0] = B.T
    if model.E is not None:
        mass = Factors(to_scipy(model.E))
        for matrix in A:
            matrix[1:] = mass.solve(matrix[1:])
    return Realisation(A, pad(C, (1, 0)), pad(x0, (1, 0), value=1.0))


def has_one_route(system: Realisation) -> bool:
    """A signature is triangular and a sampled system takes no integration, so neither gains from implicit steps."""
    return system.A.is_sparse or system.nilpotent or system.sample_time is not None


def _is_quicker_dense(system: SparseRealisation, horizon: float) -> bool:
    """Whether it is linear and of a moderate order. Over a horizon, low rank is quicker still unless it oscillates."""
    pencil = system.pencil
    if not pencil.is_linear:
        return False
    if horizon == math.inf:
        return _BY_SCHUR_FORM * pencil.order**3 <= QUICK
    # By Gershgorin's theorem, a drift whose diagonal about outweighs the rest has no fast mode that is lightly damped.
    sizes = abs(pencil.on_host()[1][0])
    is_damped = (3 * sizes.diagonal() >= sizes.sum(axis=1).A1).all()
    return not is_damped and _BY_DOUBLING * pencil.order**3 <= QUICK


def for_horizon(system: System, horizon: float, scale: list[float], offset: list[float]) -> System:
    """The form in which to find the Gramians over the horizon, which may be infinite."""
    if isinstance(system, SparseRealisation):
        return system.dense() if _is_quicker_dense(system, horizon) else system
    if horizon == math.inf or has_one_route(system) or cost(system, horizon, scale, offset) <= QUICK:
        return system
    return SparseRealisation.of(system)


def for_runs(system: System, batches: list[runs.Batch], sampling: bool) -> System:
    """The form in which to run it on these inputs, once or else as `sampling` its Gramians takes."""
    if isinstance(system, SparseRealisation) or has_one_route(system):
        return system
    order, entries = len(system.s0), int(system.A.any(dim=0).count_nonzero())
    batches = [batch for batch in batches if batch.dt.numel()]
    longest = max(float(batch.dt.abs().max()) for batch in batches)
    strongest = max(float(batch.u.abs().max()) for batch in batches)
    stiffness = longest * norm_bound(system.A[0].abs() + strongest * system.A[1:].abs().sum(0))
    # An explicit step sums a series in many parts, or else squares a matrix. An implicit one factorises and solves.
    explicit = 10 * order**2 * min(stiffness, order * math.log2(2 + stiffness))
    implicit = _IMPLICIT_STEP + 500 * entries + 10 * entries**2 / order
    rows, repeats = sum(batch.dt.numel() for batch in batches), samples.repeats(batches) if sampling else 1
    is_slow = explicit * repeats > max(implicit, QUICK / 10 / rows)
    return SparseRealisation.of(system) if is_slow else system
