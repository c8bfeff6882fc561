"""A diagonal scaling of the states, after which no entry of the matrices is large merely by its units.

A companion form, as `scipy.signal.tf2ss` gives it, has entries from 1 to 1e22 though its modes are all of one speed.
Norms then say nothing about the system, and orthogonal transformations round its small states away.
"""

from dataclasses import replace

import torch
from torch import Tensor

from sigbilinear.reduction.realisation import Realisation


def even_units(matrix: Tensor) -> Tensor:
    """Powers of two d, for which each row of D⁻¹ · matrix · D is about as large as its column: Osborne's balancing."""
    # `scipy.linalg.matrix_balance` casts the scales to integers, and warns if they are too large for that.
    from scipy.linalg.lapack import dgebal

    if not matrix.numel() or not matrix.isfinite().all():
        return matrix.new_ones(len(matrix))
    return torch.from_numpy(dgebal(matrix.detach().cpu().numpy(), scale=True)[3]).to(matrix.device)


def in_units(matrix: Tensor, units: Tensor) -> Tensor:
    """D⁻¹ · matrix · D, for D = diag(units)."""
    return matrix * (units / units.unsqueeze(1))


def evened(system: Realisation, input_sizes: list[float], duration: float) -> tuple[Realisation, Tensor]:
    """The system for the states divided by their units, and those units (n,). The change is exact.

    A signature's own methods do not go by norms, so it is left as it is.

    Args:
        input_sizes: how much each A_i counts beside A_0.
        duration: a time of interest. It gives a speed to the states that have none of their own, such as a constant.
    """
    if system.A.is_sparse or system.nilpotent:
        return system, torch.ones_like(system.s0)
    sizes = torch.tensordot(system.A.new_tensor([1.0, *input_sizes]), system.A.abs(), dims=1)
    sizes.diagonal().add_(1 / duration)
    units = even_units(sizes)
    return replace(system, A=in_units(system.A, units), C=system.C * units, s0=system.s0 / units), units


def in_own_units(P: Tensor, Q: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """The Gramians of a system, from those for its states divided by `units`."""
    column = units.unsqueeze(1)
    return P * units * column, Q / units / column
