"""A `SparseSystem` from files, and an account of what was read."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sigbilinear.arguments import checks
from sigbilinear.layers.sparse import SparseSystem
from sigbilinear.storage.matrices import formats, naming
from sigbilinear.storage.matrices.couplings import couplings
from sigbilinear.storage.matrices.omissions import refuse_omissions
from sigbilinear.storage.matrices.variables import Unusable, Variable, in_float64, is_blank, is_empty

_ZERO = "0"  # as in N2=0
_BYTES_PER_STATE = 100  # a few vectors and indices, whatever the entries


@dataclass(frozen=True)
class Reading:
    """A system, and what is to be said of its files.

    Attributes:
        origins: for each of A, N, B, C, E and x0, in words, where it came from.
        ignored: the variables and files that are not part of the system, in words.
        files: all that hold a variable.
    """

    system: SparseSystem
    origins: dict[str, str]
    ignored: str
    files: list[Path]


def read_system(sources: Sequence[str], ignore: Sequence[str] = ()) -> Reading:
    """The system in float64. Each source is a file, a folder, or ROLE=TEXT, where TEXT is a file, a variable or 0.

    `ignore` names variables, structs or files to leave out.
    """
    paths, assignments = _parsed(sources)
    variables = _variables([*paths, *(Path(text) for text in assignments.values() if _is_file(text))])
    left_out = [each for text in ignore for each in _called(f"--ignore {text}", text, variables)]
    kept = [each for each in variables if each not in left_out]
    roles = naming.with_roles(kept, _given(assignments, kept))
    system, origins = _system(roles)
    unused = [each for each in naming.of_one_system(kept, roles["A"]) if each not in roles.values()]
    refuse_omissions(unused, roles, system)
    ignored = naming.listing([each for each in variables if each not in roles.values()])
    files = dict.fromkeys(each.file for each in variables if each.value is not formats.FOREIGN)
    return Reading(system, origins, ignored, list(files))


def _is_file(text: str) -> bool:
    return text != _ZERO and os.path.exists(text) and not os.path.isdir(text)


def _parsed(sources: Sequence[str]) -> tuple[list[Path], dict[str, str]]:
    paths = []
    assignments: dict[str, str] = {}
    for source in sources:
        name, equals, text = source.partition("=")
        if not equals or os.path.exists(source) or not name.isidentifier():
            paths.append(Path(source))
            continue
        role = naming.role_of(name)
        if role is None or not text:
            raise ValueError(
                f"{source} is no file, and does not name a matrix. Before the = goes one of A, B, C, E, x0, N, N1, N2 "
                "and so on, and after it a variable or a file, as in E=M."
            )
        if role in assignments:
            raise ValueError(f"{role} is given twice, as {assignments[role]} and as {text}. Leave one out.")
        assignments[role] = os.path.expanduser(text)  # not every shell does it after an =
    return paths, assignments


def _variables(paths: Sequence[Path]) -> list[Variable]:
    """A file counts once, though it is also given by its folder or for a role."""
    by_file: dict[str, list[Variable]] = {}
    for path in paths:
        if os.path.abspath(path) in by_file:
            continue
        found = formats.variables_in(path)
        for file in dict.fromkeys(each.file for each in found):
            by_file.setdefault(os.path.abspath(file), [each for each in found if each.file == file])
        match found:
            case [Variable(label=path.name, value=Unusable(fault=fault))]:  # in a folder, such a file may lie idle
                raise ValueError(f"{path} {fault}.")
    return [each for found in by_file.values() for each in found]


def _called(typed: str, text: str, variables: Sequence[Variable]) -> list[Variable]:
    in_file = [each for each in variables if os.path.abspath(each.file) == os.path.abspath(text)]
    if found := in_file or naming.called(text, variables):
        return found
    known = f" There are {naming.listing(variables)}." if variables else ""
    raise ValueError(f"{typed}: there is no variable or file called {text}.{known}")


def _given(assignments: dict[str, str], variables: Sequence[Variable]) -> dict[str, Variable]:
    given = {}
    for role, text in assignments.items():
        if text == _ZERO:
            given[role] = Variable(_ZERO, "", role, np.zeros(()), Path(_ZERO))
            continue
        found = _called(f"{role}={text}", text, variables)
        named = [each for each in found if naming.role_of(each.name) == role]
        if len(found) > 1 and len(named) != 1:
            raise ValueError(f"{role}={text} could be any of {naming.listing(found)}. Name one of them.")
        given[role] = (named or found)[0]
    return given


def _matrix(role: str, variable: Variable) -> Any:
    value = in_float64(str(variable), variable.value)
    if isinstance(value, list):
        raise ValueError(f"{variable} is a cell array, and {role} must be one matrix. Save that matrix alone.")
    return value


def _shaped(role: str, variable: Variable, wanted: tuple[int | str, int | str]) -> Any:
    """A matrix whose sizes are the numbers in `wanted`. A vector may lie either way, as programs differ in that."""
    value = _matrix(role, variable)
    shapes = [value.shape] if value.ndim >= 2 else []
    if value.ndim < 2 or (value.ndim == 2 and 1 in value.shape):
        length = max(value.shape, default=1)
        shapes += [(length, 1), (1, length)]
    for shape in shapes:
        fits = (size > 0 if isinstance(want, str) else size == want for size, want in zip(shape, wanted, strict=False))
        if len(shape) == 2 and all(fits):
            return value.reshape(shape)
    is_turned = value.shape[-1:] == wanted[:1] or value.shape[:1] == wanted[1:]
    otherwise = f"{role}=NAME" if role in ("B", "C") else f"--ignore {variable.label}"
    raise ValueError(
        f"{variable} has the shape {value.shape}, but to match A, {role} must be {wanted[0]} × {wanted[1]}. "
        f"Save {'its transpose' if is_turned else 'it so'}; or if it is something else, give {otherwise}."
    )


def _system(roles: dict[str, Variable]) -> tuple[SparseSystem, dict[str, str]]:
    A = _matrix("A", roles["A"])
    if A.ndim != 2 or A.shape[0] != A.shape[1] or is_empty(A):
        raise ValueError(f"{roles['A']} has the shape {A.shape}, but A must be square. If it is another, give A=NAME.")
    n = A.shape[0]
    checks.require_memory(_BYTES_PER_STATE * n, f"A system of {n:,} states", f"Check the size of {roles['A']}.")
    parts = {"B": _shaped("B", roles["B"], (n, "inputs")), "C": _shaped("C", roles["C"], ("outputs", n))}
    if "E" in roles and not is_empty(roles["E"].value):
        parts["E"] = _shaped("E", roles["E"], (n, n))
    if "x0" in roles and not is_blank(roles["x0"].value):
        parts["x0"] = _shaped("x0", roles["x0"], (n, 1))
    N, layout = couplings(roles, n, parts["B"].shape[1])
    origins = {"A": "", "N": layout, "B": "", "C": "", "E": "none, so the identity", "x0": "none, so zero"}
    origins |= {role: f"from {roles[role].label}" for role in ("A", *parts)}
    return SparseSystem(A, N, **parts), origins
