"""An identified system's disturbance model and uncertainty as plain JSON values, and back, with every size checked."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sigbilinear.arguments import checks
from sigbilinear.estimation.disturbance import Disturbance
from sigbilinear.estimation.uncertainty import EnsembleMember, Uncertainty
from sigbilinear.layers.dense import DenseSystem

Values = dict[str, Any]
Shapes = dict[str, list[tuple[int, ...]]]


def values_of(record: Any) -> Values:
    """The fields of a dataclass, with nested lists for its tensors."""
    return {name: value.tolist() if isinstance(value, Tensor) else value for name, value in vars(record).items()}


def _tensors(owner: str, values: Values, shapes: Shapes) -> dict[str, Tensor]:
    """Each must have one of its shapes."""
    parts = {}
    for name, allowed in shapes.items():
        # Torch would size uneven lists by their first entries, and allocate before it looks at the others.
        part = torch.from_numpy(np.array(values[name], dtype=np.float64))
        parts[name] = part.reshape(allowed[0]) if len(part) == allowed[0][0] == 0 else part
        if parts[name].shape not in allowed or not part.isfinite().all():
            raise ValueError(f"the {owner}'s {name} must be finite numbers of shape {allowed[-1]}.")
    return parts


def disturbance_of(values: Values, system: DenseSystem) -> Disturbance:
    q, p = len(values["transition"]), system.outputs
    shapes: Shapes = {
        "transition": [(q, q)],
        "drive": [(q, 0), (q, 1 + system.inputs + p)],
        "readout": [(p, q)],
        "gain": [(system.order + q, 0), (system.order + q, p)],
        "spread": [(q, q)],
        "sensor": [(p,)],
    }
    parts = _tensors("disturbance", values, shapes if values["limit"] is None else shapes | {"limit": [(p,)]})
    rate, pull = (checks.positive_number(name, values[name], or_zero=True) for name in ("rate", "pull"))
    if rate + pull > 1:
        raise ValueError(f"the disturbance's rate and pull must sum to at most 1; got {rate} and {pull}.")
    tick = None if values["tick"] is None else checks.positive_number("tick", values["tick"])
    return Disturbance(**parts, tick=tick, rate=rate, pull=pull)


def values_of_uncertainty(uncertainty: Uncertainty) -> Values:
    ensemble = [values_of(each) | {"coupled": list(each.coupled)} for each in uncertainty.ensemble]
    return values_of(uncertainty) | {"ensemble": ensemble, "delays": list(uncertainty.delays)}


def _member(values: Values, system: DenseSystem) -> EnsembleMember:
    m, p, r, h = system.inputs, system.outputs, len(values["centre"]), len(values["K"])
    coupled = tuple(map(bool, values["coupled"]))
    rectifying = checks.whole_number("rectifying", values["rectifying"], least=0)
    if len(coupled) != 1 + m + h or not coupled[0] or rectifying > h or r < 1:
        raise ValueError(
            f"a member of the ensemble with {m} inputs and {h} signals has other numbers of couplings or of rectifiers."
        )
    shapes: Shapes = {
        "W": [(r, len(coupled) + sum(coupled) * (r - 1))],
        "C": [(p, r)],
        "K": [(h, r + 1 + m)],
        "centre": [(r,)],
        "directions": [(r, r - 1)],
        "noise": [(p,)],
    }
    numbers = {name: checks.positive_number(name, values[name]) for name in ("max_step", "usual")}
    options: Values = {"coupled": coupled, "rectifying": rectifying, "sampled": bool(values["sampled"])}
    options |= _tensors("ensemble", values, shapes) | numbers
    return EnsembleMember(**options)


def uncertainty_of(values: Values, system: DenseSystem) -> Uncertainty:
    m, p, lags = system.inputs, system.outputs, len(values["times"])
    shapes: Shapes = {
        "error": [(p,)],
        "times": [(lags,)],
        "silent": [(1 + m * lags, 1 + m * lags)],
        "means": [(m + p,)],
        "scales": [(m + p,)],
    }
    parts = _tensors("uncertainty", values, shapes)
    delays = tuple(checks.whole_number("a delay", delay, least=0) for delay in values["delays"])
    if len(delays) != m or max(delays) >= 2**31 or lags < 1 or min(parts["times"].min(), parts["scales"].min()) <= 0:
        raise ValueError(f"the uncertainty must have {m} delays, and times and scales above zero.")
    return Uncertainty(
        **parts,
        ensemble=tuple(_member(each, system) for each in values["ensemble"]),
        tick=checks.positive_number("tick", values["tick"]),
        delays=delays,
        window=checks.whole_number("window", values["window"]),
        known_start=bool(values["known_start"]),
    )
