"""The recurrences as operators. `sigbilinear::<name>` computes what its twin in `reference` or `block_twins` does."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels import block_twins, reference
from sigbilinear.kernels.registration import Definition, Recurrence, register

_SHARED = "Tensor u, Tensor dt, Tensor state, Tensor? readout"
_BLOCKS = "Tensor u, Tensor dt, Tensor state, Tensor skew, Tensor damping, Tensor drive"
_INCOMING = "Tensor grad_y, Tensor grad_last"
# On CUDA these twins make the host wait for the device, so the compiler must leave them out of its CUDA graphs.
# The operators with Triton kernels are tagged too, because they fall back on their twins.
_READS_ON_HOST = (torch.Tag.cudagraph_unsafe,)


def _tensors(count: int) -> str:
    return f"({', '.join(['Tensor'] * count)})"


def _fake_forward(u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, *rest: Any) -> tuple[Tensor, Tensor]:
    outputs = state.shape[1] if readout is None else readout.shape[0]
    return u.new_empty(u.shape[0], u.shape[1], outputs), state.new_empty(state.shape)


def _fake_backward(dense: bool, grad_y: Tensor, grad_last: Tensor, *args: Any) -> tuple[Tensor, ...]:
    u, _, state, readout, A = args[:5]
    return (
        u.new_empty(u.shape[0], u.shape[1], u.shape[2] + 1),
        u.new_empty(state.shape),
        u.new_empty((0,) if readout is None else readout.shape),
        u.new_empty(A.shape if dense else (0,)),
    )


def _gradients(dense: bool, backward: Any, needed: tuple, grad_y: Tensor, grad_last: Tensor, *args: Any) -> tuple:
    u, dt = args[:2]
    need_u, need_dt, need_state, need_readout, need_A = needed[:5]
    grad_w, grad_state, grad_readout, grad_A = backward(
        grad_y, grad_last, *args, need_u or need_dt, need_A if dense else need_state
    )
    return (
        grad_w[..., 1:] * dt.unsqueeze(-1) if need_u else None,
        grad_w[..., 0] + (grad_w[..., 1:] * u).sum(-1) if need_dt else None,
        grad_state if need_state else None,
        grad_readout if need_readout else None,
        grad_A if need_A and dense else None,
        *[None] * (len(args) - 5),
    )


def _with_readout(name: str, arguments: str, kernels: dict[str, str], tags: tuple = ()) -> Recurrence:
    """Define `name` and `name_backward`. The latter's flags say which gradients may not be left at zero."""
    twin, dense = getattr(reference, name), name == "rollout"
    flags = "bool need_inputs, bool need_matrices" if dense else "bool need_inputs, bool need_state"
    schema = f"({_SHARED}, {arguments}) -> {_tensors(2)}"
    backward = Definition(
        f"{name}_backward",
        f"({_INCOMING}, {_SHARED}, {arguments}, {flags}) -> {_tensors(4)}",
        lambda *args: reference.backward(twin, *args[:-2]),
        partial(_fake_backward, dense),
        kernels,
        tags,
    )
    forward = Definition(name, schema, twin, _fake_forward, kernels, tags, run_axes=(0, 0, 0))
    return register(forward, backward, partial(_gradients, dense))


def _blocks(name: str, weights: int, arguments: str, kernels: dict[str, str]) -> Recurrence:
    """An operator of u, dt, the state, so many tensors of weights, and the marks of resets."""
    twin, floats = getattr(block_twins, name), 3 + weights
    forward = Definition(
        name,
        f"({arguments}) -> {_tensors(2)}",
        twin,
        lambda u, dt, state, *rest: (u.new_empty(u.shape[0], *state.shape), state.new_empty(state.shape)),
        kernels,
        _READS_ON_HOST,
        run_axes=(1, 1, 0, *[None] * weights, 1),
        result_axes=(1, 0),
    )
    backward = Definition(
        f"{name}_backward",
        f"({_INCOMING}, {arguments}) -> {_tensors(floats)}",
        getattr(block_twins, f"{name}_backward"),
        lambda grad_y, grad_last, *args: tuple(arg.new_empty(arg.shape) for arg in args[:floats]),
        kernels,
        _READS_ON_HOST,
    )
    return register(forward, backward, lambda backward_op, needed, *args: (*backward_op(*args), None))


def _feedback(kernels: dict[str, str]) -> Recurrence:
    arguments = f"{_SHARED}, Tensor A, Tensor K, int rectifying, float max_step, bool euler"
    schema = f"({arguments}) -> {_tensors(2)}"
    forward = Definition("feedback", schema, reference.feedback, _fake_forward, kernels, _READS_ON_HOST, (0, 0, 0))
    backward = Definition(
        "feedback_backward",
        f"({_INCOMING}, {arguments}) -> {_tensors(6)}",
        reference.feedback_backward,
        lambda grad_y, grad_last, *args: tuple(grad_y.new_empty((0,) if x is None else x.shape) for x in args[:6]),
        kernels,
        _READS_ON_HOST,
    )

    def gradients(backward_op: Any, needed: tuple, *args: Any) -> tuple:
        grads = (*backward_op(*args), None, None, None)
        return tuple(grad if wanted else None for grad, wanted in zip(grads, needed, strict=True))

    return register(forward, backward, gradients)


_CPU_ROLLOUT = {"CPU": "cpu.rollout.operators"}
_CPU_SIGNATURE = {"CPU": "cpu.signature.operators"}
signature = _with_readout("signature", "int depth", _CPU_SIGNATURE)
time_free_signature = _with_readout("time_free_signature", "int depth", _CPU_SIGNATURE)
rollout = _with_readout("rollout", "Tensor A, bool euler", _CPU_ROLLOUT | {"CUDA": "cuda.operators"}, _READS_ON_HOST)
sparse_rollout = _with_readout(
    "sparse_rollout", "Tensor values, Tensor index, float rate, int degree, bool euler", _CPU_ROLLOUT, _READS_ON_HOST
)
_BLOCK_KERNELS = {"CPU": "cpu.blocks.operators", "CUDA": "cuda.operators"}
blocks = _blocks("blocks", 3, f"{_BLOCKS}, Tensor? reset=None", _BLOCK_KERNELS)
cayley_blocks = _blocks("cayley_blocks", 4, f"{_BLOCKS}, Tensor reading, Tensor? reset", _BLOCK_KERNELS)
feedback = _feedback({"CPU": "cpu.feedback.operators", "CUDA": "cuda.operators"})
rollout_backward = torch.ops.sigbilinear.rollout_backward.default
feedback_backward = torch.ops.sigbilinear.feedback_backward.default
cayley_blocks_backward = torch.ops.sigbilinear.cayley_blocks_backward.default
