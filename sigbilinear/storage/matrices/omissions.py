"""Variables that seem to belong to the system, so that it would be another system without them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from sigbilinear.layers.sparse import SparseSystem
from sigbilinear.storage.matrices.variables import Variable, is_empty, is_zero


def refuse_omissions(unused: Sequence[Variable], roles: Mapping[str, Variable], system: SparseSystem) -> None:
    for variable in unused:
        if is_empty(variable.value) or is_zero(variable.value):
            continue
        if doubt := _as_other_term(variable, roles, system) or _as_missing_matrix(variable, roles, system):
            raise ValueError(f"{variable} {doubt} To go on without it, give --ignore {variable.label}.")


def _as_other_term(variable: Variable, roles: Mapping[str, Variable], system: SparseSystem) -> str | None:
    """What it seems to be, of the things that a `SparseSystem` cannot have."""
    n = system.order
    if variable.name == "D" or (variable.name == "d" and roles["C"].name == "c"):
        return "is not zero, but the output here is y = C x, with no D u. Add D u to the reduced model's output."
    if variable.name == "Ts" and isinstance(variable.value, np.ndarray):
        return "is a sample time, so the matrices may be those of a discrete-time system; here they give x'."
    if n > 1 and variable.shape == (n, n * n):
        return "has the shape of a quadratic term, H (x ⊗ x), which a bilinear system lacks."
    return None


def _as_missing_matrix(variable: Variable, roles: Mapping[str, Variable], system: SparseSystem) -> str | None:
    """What it could be, of the matrices that may be left out."""
    n, m, shape = system.order, system.inputs, variable.shape
    if shape is None and variable.name == "M" and "E" not in roles:
        return f"may be the mass matrix, for there is no E, but it {variable.value.fault}."
    if shape is None or (math.prod(shape) == 1 and variable.name != "M"):
        return None
    could_be = []
    if "E" not in roles and shape == (n, n):
        could_be.append(("the mass matrix E", "E"))
    if not any(role[0] == "N" for role in roles) and shape in ((n, n), (n, m * n), (n, n, m), (m, n, n)):
        could_be.append(("N", "N1" if m > 1 and shape == (n, n) else "N"))
    if not could_be:
        return None
    what = " or ".join(words for words, _ in could_be)
    choices = " or ".join(f"{role}={variable.label}" for _, role in could_be)
    return f"has the shape of {what}, and no matrix has that name. If that is what it is, give {choices}."
