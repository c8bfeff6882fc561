"""Which route a model takes. Dense matrices are exact to rounding, and serve while they are quick."""

import math

from sigbilinear.arguments import runs
from sigbilinear.layers.sparse import SparseSystem
from sigbilinear.reduction import samples
from sigbilinear.reduction.dense_gramians import cost
from sigbilinear.reduction.low_rank.system import SparseRealisation
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.series import norm_bound

System = Realisation | SparseRealisation

QUICK = 1e11  # floating-point operations, which take a core a few seconds
MOST_MADE_DENSE = 128  # states of a SparseSystem
_IMPLICIT_STEP = 5e7  # the arithmetic that takes as long as the calls of an implicit step


def of_sparse(model: SparseSystem) -> System:
    system = SparseRealisation.of(model)
    return system.dense() if model.order <= MOST_MADE_DENSE else system


def has_one_route(system: Realisation) -> bool:
    """A signature is triangular and a sampled system takes no integration, so neither gains from implicit steps."""
    return system.A.is_sparse or system.nilpotent or system.sample_time is not None


def for_horizon(system: System, horizon: float, scale: list[float], offset: list[float]) -> System:
    """The form in which to find the time-limited Gramians."""
    if isinstance(system, SparseRealisation) or has_one_route(system) or cost(system, horizon, scale, offset) <= QUICK:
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
