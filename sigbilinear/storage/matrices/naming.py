"""Which variable is which matrix. The roles are A, B, C, E, x0, and either N or N0, N1, N2, ..."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

from sigbilinear.storage.matrices.variables import OBJECT, Unusable, Variable

_REQUIRED = "A", "B", "C"
_MOST_LISTED = 20


def role_of(name: str) -> str | None:
    if numbered := re.fullmatch("N_?([0-9]{1,9})", name):
        return f"N{int(numbered[1])}"
    if re.fullmatch("[xX]_?0", name):
        return "x0"
    return name if name in (*_REQUIRED, "E", "N") else None


def listing(variables: Sequence[Variable]) -> str:
    labels = [each.label for each in variables]
    rest = f" and {len(labels) - _MOST_LISTED:,} more" if len(labels) > _MOST_LISTED else ""
    return ", ".join(labels[:_MOST_LISTED]) + rest


def called(text: str, variables: Sequence[Variable]) -> list[Variable]:
    """Those with this label or in this file; or else with this name or scope."""
    exact = [each for each in variables if text in (each.label, str(each.file))]
    return exact or [each for each in variables if text in (each.name, each.scope)]


def of_one_system(variables: Sequence[Variable], A: Variable) -> list[Variable]:
    """Leave out other systems, and the single numbers in structs of settings."""
    with_A = {each.scope for each in variables if each.name in ("A", A.name)}
    with_B = {each.scope for each in variables if each.name in ("B", "b")}
    other_systems = with_A - {A.scope} if A.scope in with_B else set()
    homes = {"", A.scope, *with_B}
    near = [each for each in variables if each.scope not in other_systems]
    return [each for each in near if each.scope in homes or each.shape not in ((), (1, 1))]


def with_roles(variables: Sequence[Variable], given: Mapping[str, Variable]) -> dict[str, Variable]:
    """The roles that are given, and the others as the remaining variables are named."""
    A = given.get("A") or _required("A", [each for each in variables if each not in given.values()])
    free = [each for each in of_one_system(variables, A) if each not in given.values()]
    roles = {"A": A} | {role: given.get(role) or _required(role, free) for role in ("B", "C")}
    candidates = defaultdict(list)
    for variable in free:
        role = role_of(variable.name)
        if role and role not in roles and not any(_replaces(other, role) for other in given):
            candidates[role].append(variable)
    return roles | {role: _only(role, found) for role, found in candidates.items()} | dict(given)


def _replaces(given: str, role: str) -> bool:
    """N stands for all the numbered ones."""
    return given == role or (given[0] == role[0] and "N" in (given, role))


def _only(role: str, found: Sequence[Variable]) -> Variable:
    if len(found) > 1:
        first, second = found[:2]
        if first.label != second.label:
            raise ValueError(f"Both {first} and {second} could be {role}. Choose one, as in {role}={first.label}.")
        raise ValueError(
            f"Both {first.file} and {second.file} have a matrix for {role}. Leave one of the files out, or choose, "
            f"as in {role}={first.file}."
        )
    return found[0]


def _required(role: str, variables: Sequence[Variable]) -> Variable:
    """A small letter serves only where the capital is absent, and only here: e and n are often something else."""
    for name in role, role.lower():
        if found := [each for each in variables if each.name == name]:
            return _only(role, found)
    if role == "A" and {"M", "K"} <= {each.name for each in variables}:
        raise ValueError(
            "There is no A, but there are M and K, as in a second-order system M q'' + D q' + K q = F u. Save it in "
            "first order, for x = (q, q'): E = [I 0; 0 M], A = [0 I; -K -D] and B = [0; F]. If it is M x' + K x = B u, "
            "save A = -K, and give E=M."
        )
    if objects := [each for each in variables if each.value is OBJECT]:
        raise ValueError(f"There is no {role}, and {objects[0]} {OBJECT.fault}.")
    unusable = [each for each in variables if isinstance(each.value, Unusable)]
    if len(unusable) == len(variables) == 1:
        raise ValueError(f"There is no {role}, and {unusable[0]} {unusable[0].value.fault}.")
    among = f" among {listing(variables)}" if variables else ""
    raise ValueError(f"There is no {role}{among}. Say which variable or file it is, as in {role}=NAME or {role}=FILE.")
