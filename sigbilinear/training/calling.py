"""How a model is called on a batch: for every step, for each run's one target, or from a state that is carried."""

import inspect
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from sigbilinear import devices
from sigbilinear.arguments import checks, step_lengths
from sigbilinear.arguments.checks import Steps
from sigbilinear.layers.rnn import BilinearRNN
from sigbilinear.training import targets
from sigbilinear.training.readout import WithReadout, final_features, layer_states


class Batch(NamedTuple):
    """u (B, L, m), y (B, L, p) and dt (B, L). A run's one target stands at its last step."""

    u: Tensor
    y: Tensor
    dt: Tensor
    per_run: bool
    has_labels: bool  # whether y was given in whole numbers
    continues: Tensor | None  # for each row, whether it starts where that of the last batch ended


def checked_batch(batch: Any, dtype: torch.dtype, device: torch.device) -> Batch:
    """From what a loader gave. A y that fits the steps is theirs, and any other holds one target for each run."""
    if not isinstance(batch, tuple | list) or len(batch) not in (3, 4):
        raise ValueError(f"A batch must be (u, y, dt), as RunsDataModule gives; got {batch!r:.80}.")
    u, given = devices.to(checks.as_tensor("u", batch[0]), device, dtype), checks.as_tensor("y", batch[1])
    y = devices.to(given, device, dtype)
    steps = y.shape[:-1] if y.ndim > 2 and y.shape[-2] > 1 else u.shape[:-1]
    dt = step_lengths.broadcast(batch[2], steps, dtype, device)
    if y.shape in (steps, steps[:-1]):
        y = y.unsqueeze(-1)
    per_run = y.shape[:-1] != steps
    if per_run:
        if y.shape[:-1] not in (steps[:-1], (*steps[:-1], 1)):
            raise ValueError(
                f"For u of shape {tuple(u.shape)}, y must have a row for each step or one for each run; got "
                f"{tuple(given.shape)}."
            )
        y = targets.at_last_steps(y.reshape(*steps[:-1], 1, -1), dt)
    continues = None
    if len(batch) == 4:
        continues = checks.as_tensor("continues", batch[3]).to(device)
        if continues.dtype != torch.bool or continues.shape != steps[:-1] or len(steps) != 2 or per_run:
            raise ValueError("A batch's fourth item must be bool (B,), and true for the rows that continue the last.")
    return Batch(u, y, dt, per_run, not given.is_floating_point(), continues)


def advice_for(model: nn.Module) -> str:
    """On outputs of the wrong width."""
    if isinstance(model, BilinearRNN):
        return " A BilinearRNN's outputs are its states. Wrap it: sigbilinear.training.WithReadout(layer, outputs)."
    return ""


def outputs(model: nn.Module, u: Tensor, dt: Steps) -> Tensor:
    return layer_states(model, u, dt, None)[0] if isinstance(model, BilinearRNN) else model(u, dt)


def final_outputs(model: nn.Module, u: Tensor, dt: Tensor) -> Tensor:
    """One row for each run: the model's own, or its output at the run's last step."""
    if isinstance(model, BilinearRNN):
        return final_features(model, u, dt)
    # At a run's last step, the backward direction has only just begun.
    y = model.final(u, dt) if isinstance(model, WithReadout) and model.layer.bidirectional else model(u, dt)
    if not isinstance(y, Tensor) or y.shape[:-1] not in (dt.shape, dt.shape[:-1], (*dt.shape[:-1], 1)):
        found = tuple(y.shape) if isinstance(y, Tensor) else f"a {type(y).__name__}"
        raise ValueError(
            f"For one target a run, model(u, dt) must return (B, outputs) or (B, L, outputs), with (B, L) = "
            f"{tuple(dt.shape)}; got {found}."
        )
    if y.shape[:-1] != dt.shape:
        return y.reshape(*dt.shape[:-1], -1)
    last = targets.last_steps(dt).int().argmax(-1)
    return y.take_along_dim(last[..., None, None], dim=-2).squeeze(-2)


def _from_state(model: nn.Module, u: Tensor, dt: Tensor, state: Any) -> tuple[Tensor, Any]:
    layer = model.layer if isinstance(model, WithReadout) else model
    if isinstance(layer, BilinearRNN) and layer.bidirectional:
        raise ValueError("A bidirectional layer needs its whole run, so its state cannot be carried. Drop carry_state.")
    if isinstance(model, BilinearRNN):
        return layer_states(model, u, dt, state)
    try:
        inspect.signature(model.forward).bind(u, dt, state, return_state=True)
    except TypeError:
        raise TypeError(
            f"To carry a state, {type(model).__name__}.forward must take (u, dt, state=None, return_state=False), and "
            "with return_state give the outputs and the last state."
        ) from None
    y, last = model(u, dt, state, return_state=True)
    if any(not isinstance(part, Tensor) or part.shape[:1] != u.shape[:1] for part in tree_leaves(last)):
        raise ValueError(
            f"Each tensor of a carried state must have the {len(u)} runs on its first axis. An nn.GRU has them on its "
            "second, so transpose that state on its way in and out."
        )
    return y, last


class Caller:
    """Gives the predictions (B, L, q) for one stream of batches, and keeps what each hands on to the next.

    Attributes:
        state: of each row after the last batch, without its gradient.
        elapsed: how long each row's run has lasted by then.
    """

    def __init__(self, state: Any = None, elapsed: Tensor | None = None) -> None:
        self.state, self.elapsed = state, elapsed

    def __call__(self, model: nn.Module, batch: Batch) -> Tensor:
        if batch.per_run:
            return final_outputs(model, batch.u, batch.dt).unsqueeze(-2).expand(*batch.dt.shape, -1)
        if batch.continues is None:
            y_hat = outputs(model, batch.u, batch.dt)
            if getattr(y_hat, "ndim", 0) != batch.dt.ndim:
                return y_hat
            # One output may lack its axis. And where the runs have one step, so may the steps.
            return y_hat.unsqueeze(-2 if batch.dt.shape[-1] == 1 else -1)
        return self._carried(model, batch.u, batch.dt, batch.continues)

    def _carried(self, model: nn.Module, u: Tensor, dt: Tensor, continues: Tensor) -> Tensor:
        old, new = continues.nonzero()[:, 0], (~continues).nonzero()[:, 0]
        if len(old) and (self.elapsed is None or len(self.elapsed) != len(u)):
            raise ValueError(
                "This batch continues one that has not been seen. With carry_state, resume from the middle of an epoch "
                "with the same batch size and number of processes, or from a checkpoint at the end of one."
            )
        # Only the model knows its initial state, so the rows that start anew get a call of their own.
        results = [_from_state(model, u[new], dt[new], None)] if len(new) else []
        durations = dt.sum(-1)
        if len(old) and self.elapsed is not None:
            state = tree_map(lambda part: part.to(u.device)[old], self.state)
            results.append(_from_state(model, u[old], dt[old], state))
            durations = durations + continues * self.elapsed.to(u.device)
        order = torch.cat([new, old]).argsort()
        y, last = tree_map(lambda *parts: torch.cat(parts)[order], *map(tuple, results))
        self.state, self.elapsed = tree_map(Tensor.detach, last), durations
        return y
