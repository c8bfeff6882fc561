"""The matrices N_i, from the layouts that they are stored in."""

from collections.abc import Mapping
from typing import Any

import scipy.sparse

from sigbilinear.storage.matrices.variables import Variable, in_float64, is_blank

_TOO_MANY = "Give B a column of zeros for an input that only multiplies the state, or leave an N out with --ignore."


def couplings(roles: Mapping[str, Variable], order: int, inputs: int) -> tuple[list[Any] | None, str]:
    """A matrix or None for each input, or None for a linear system; and in words how they were stored."""
    numbered = {int(role[1:]): each for role, each in roles.items() if role[0] == "N" and role != "N"}
    if "N" in roles and numbered:
        raise ValueError(
            f"Both {roles['N']} and {numbered[min(numbered)]} could be the first N. Leave one kind out, as in "
            f"--ignore {roles['N'].label}."
        )
    if numbered:
        _require_numbering(sorted(numbered), inputs)
        variables = [numbered[k] for k in sorted(numbered)]
        parts = [_square(str(each), each.value, order) for each in variables]
        return parts, "from " + ", ".join(each.label for each in variables)
    if "N" not in roles or is_blank(roles["N"].value):
        return None, "none, so the system is linear"
    parts, layout = _split(roles["N"], order, inputs)
    return parts, f"from {roles['N'].label}{layout}"


def _require_numbering(numbers: list[int], inputs: int) -> None:
    first = min(1, numbers[0])
    found = ", ".join(f"N{k}" for k in numbers)
    missing = next(k for k in range(first, first + len(numbers) + 1) if k not in numbers)
    if missing < numbers[-1]:
        raise ValueError(
            f"The numbering of {found} has a gap: there is no N{missing}. Give N{missing}=NAME or N{missing}=FILE, or "
            f"N{missing}=0 if it is zero."
        )
    if len(numbers) != inputs:
        advice = f"If the next is zero, give N{missing}=0." if len(numbers) < inputs else _TOO_MANY
        raise ValueError(f"B has {inputs} column(s), and each input needs one N, but there are {found}. {advice}")


def _square(label: str, value: Any, order: int) -> Any:
    if is_blank(value):
        return None
    matrix = in_float64(label, value)
    if getattr(matrix, "shape", None) != (order, order):
        found = "a cell array" if isinstance(matrix, list) else f"of shape {matrix.shape}"
        raise ValueError(f"{label} must be a {order} × {order} matrix, as A is, but it is {found}.")
    return matrix


def _split(N: Variable, n: int, m: int) -> tuple[list[Any], str]:
    value = in_float64(str(N), N.value)
    if isinstance(value, list):
        if len(value) != m:
            raise ValueError(
                f"B has {m} column(s), and each input needs one N, but {N} has {len(value)} cell(s). An empty cell "
                "stands for zero, and an input that only multiplies the state needs a column of zeros in B."
            )
        return [_square(f"Cell {k} of {N}", each, n) for k, each in enumerate(value, 1)], ", a cell array"
    if value.shape == (n, n, n) and m == n > 1:
        raise ValueError(
            f"{N} has the shape {value.shape}, which does not show whether its first or its last axis counts the "
            f"inputs. Save its matrices as N1 to N{m}."
        )
    if value.shape == (m, n, n):
        return list(value), ", with a matrix for each index of its first axis"
    if value.shape == (n, n, m):
        return [value[:, :, k] for k in range(m)], ", with a matrix for each index of its last axis"
    if value.shape == (n, m * n):
        row = scipy.sparse.csc_matrix(value)
        return [row[:, k * n : (k + 1) * n] for k in range(m)], f", as {m} blocks side by side" if m > 1 else ""
    if value.shape == (n, n):
        raise ValueError(
            f"B has {m} columns, and each input needs one N, but {N} is a single matrix. Say which input it belongs "
            f"to, and that the others have none, as in N1={N.label} N2=0."
        )
    raise ValueError(
        f"{N} has the shape {value.shape}. For {n} states and the {m} column(s) of B, N must have the shape "
        f"{(n, m * n)}, {(n, n, m)} or {(m, n, n)}. If it is something else, give --ignore {N.label}."
    )
