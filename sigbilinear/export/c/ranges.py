"""The statements by which a step in C says that it left the domain. They have the limits of the module's checks."""

import math
from collections.abc import Sequence

import torch

from sigbilinear.export.c.syntax import Real
from sigbilinear.layers.dense import DenseSystem
from sigbilinear.layers.fitted import ESCAPE, widened

_ANY_NUMBER = -math.inf, math.inf


def input_checks(system: DenseSystem, name: str, real: Real) -> str:
    """They flag the inputs of which the module warns."""
    usual = system._usual_inputs(torch.float64)
    limits = [_ANY_NUMBER] * system.inputs if usual is None else usual.T.tolist()
    return _checks("u", limits, f"{name.upper()}_EXTRAPOLATED", real)


def output_checks(system: DenseSystem, name: str, real: Real) -> str:
    """They flag the outputs at which the module raises an error."""
    limits = [_ANY_NUMBER] * system.outputs
    if system.domain and system._can_escape():
        for i, (low, high) in enumerate(system.domain.output_range):
            if high > low:  # a range without width says nothing of how far the output may move
                limits[i] = widened(((low, high),), ESCAPE)[0]
    return _checks("y", limits, f"{name.upper()}_ESCAPED", real)


def _checks(array: str, limits: Sequence[Sequence[float]], bit: str, real: Real) -> str:
    """Each test is negated as a whole, so that NaN, which fails every comparison, sets the bit."""
    lines = []
    for i, (low, high) in enumerate(limits):
        within = f"{array}[{i}] >= {_limit(low, real)} && {array}[{i}] <= {_limit(high, real)}"
        lines.append(f"    if (!({within})) status |= {bit};")
    return "\n".join(lines)


def _limit(value: float, real: Real) -> str:
    if abs(value) < torch.finfo(real.dtype).max:
        return real.literals("a range", value)[0]
    largest = "FLT_MAX" if real.dtype == torch.float32 else "DBL_MAX"
    return largest if value > 0 else f"-{largest}"
