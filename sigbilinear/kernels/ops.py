"""The recurrences as `torch.library` operators, with shapes, gradients and batching rules.

`sigbilinear::<name>(u, dt, state, readout, ...)` computes what its twin in `reference` does. The kernels are imported
when first called. Nothing but the arguments is saved for the backward pass, which recomputes the states.
"""

import gc
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels import reference

_LIBRARY = torch.library.Library("sigbilinear", "DEF")
_SHARED = "Tensor u, Tensor dt, Tensor state, Tensor? readout"
Recurrence = Callable[..., tuple[Tensor, Tensor]]


def _on_use(module: str, name: str) -> Callable[..., Any]:
    found: list[Callable[..., Any]] = []

    def call(*args: Any) -> Any:
        if found:
            return found[0](*args)
        # Loading Numba creates so many objects that the collector's full passes would take a third of the time.
        collecting = gc.isenabled()
        gc.disable()
        try:
            found.append(getattr(import_module(f"sigbilinear.kernels.{module}"), name))
            return found[0](*args)
        finally:
            if collecting:
                gc.enable()

    return call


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


def _batched(op: Any, per_run: int, info: Any, dims: tuple, *args: Any) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
    """The vmap rule. The first `per_run` arguments have a batch axis that the mapped axis can join."""
    size = info.batch_size
    if all(dim is None for dim in dims[per_run:]) and per_run > 0:
        stacked = [
            arg.expand(size, *arg.shape) if dim is None else arg.movedim(dim, 0)
            for arg, dim in zip(args[:per_run], dims, strict=False)
        ]
        joined = op(*(arg.flatten(0, 1) for arg in stacked), *args[per_run:])
        results = tuple(part.unflatten(0, stacked[0].shape[:2]) for part in joined)
    else:
        each = [
            op(*(arg if dim is None else arg.select(dim, i) for arg, dim in zip(args, dims, strict=True)))
            for i in range(size)
        ]
        results = tuple(torch.stack(parts) for parts in zip(*each, strict=True))
    return results, (0,) * len(results)


def _no_second_derivative(ctx: Any, *grads: Any) -> Any:
    raise RuntimeError(
        "The default back end has first derivatives in reverse mode only. For second or forward-mode derivatives, "
        'build the module with backend="torch".'
    )


def _save_arguments(ctx: Any, inputs: tuple, output: Any) -> None:
    ctx.save_for_backward(*(arg if isinstance(arg, Tensor) else None for arg in inputs))
    ctx.others = [None if isinstance(arg, Tensor) else arg for arg in inputs]


def _gradients(backward: Callable[..., Any], dense: bool, ctx: Any, grad_y: Tensor, grad_last: Tensor) -> tuple:
    args = [other if saved is None else saved for saved, other in zip(ctx.saved_tensors, ctx.others, strict=True)]
    u, dt = args[:2]
    need_u, need_dt, need_state, need_readout, need_A = ctx.needs_input_grad[:5]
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


def _transformable(op: Any, setup: Callable[..., None], backward: Callable[..., Any]) -> Any:
    """The operator as a Function that `torch.func` accepts, which the one made by `register_autograd` is not."""
    members = {
        "forward": lambda *args: op(*args),
        "setup_context": setup,
        "backward": backward,
        "jvp": _no_second_derivative,
    }
    body = {"generate_vmap_rule": True, **{key: staticmethod(value) for key, value in members.items()}}
    function: Any = type("SigbilinearRecurrence", (torch.autograd.Function,), body)
    return function.apply


def _register(name: str, arguments: str, cpu_module: str, dense: bool = False) -> Recurrence:
    """Define `name` and `name_backward`. The latter's flags say which gradients may not be left at zero."""
    back, twin = f"{name}_backward", getattr(reference, name)
    flags = "bool need_inputs, bool need_matrices" if dense else "bool need_inputs, bool need_state"
    _LIBRARY.define(f"{name}({_SHARED}, {arguments}) -> (Tensor, Tensor)", tags=torch.Tag.pt2_compliant_tag)
    _LIBRARY.define(
        f"{back}(Tensor grad_y, Tensor grad_last, {_SHARED}, {arguments}, {flags}) -> (Tensor, Tensor, Tensor, Tensor)",
        tags=torch.Tag.pt2_compliant_tag,
    )
    op, back_op = getattr(torch.ops.sigbilinear, name).default, getattr(torch.ops.sigbilinear, back).default
    _LIBRARY.impl(name, twin, "CompositeExplicitAutograd")
    _LIBRARY.impl(back, lambda *args: reference.backward(twin, *args[:-2]), "CompositeExplicitAutograd")
    for each, each_op, fake, per_run in (
        (name, op, _fake_forward, 3),
        (back, back_op, partial(_fake_backward, dense), 0),
    ):
        _LIBRARY.impl(each, _on_use(cpu_module, each), "CPU")
        if dense:
            _LIBRARY.impl(each, _on_use("cuda.rollout", each), "CUDA")
        torch.library.register_fake(each_op, fake, lib=_LIBRARY)
        torch.library.register_vmap(each_op, partial(_batched, each_op, per_run), lib=_LIBRARY)
    torch.library.register_autograd(
        op, partial(_gradients, back_op, dense), setup_context=_save_arguments, lib=_LIBRARY
    )
    torch.library.register_autograd(back_op, _no_second_derivative, lib=_LIBRARY)
    transformable_back = _transformable(back_op, lambda ctx, inputs, output: None, _no_second_derivative)
    transformable = _transformable(op, _save_arguments, partial(_gradients, transformable_back, dense))

    def call(*args: Any) -> tuple[Tensor, Tensor]:
        return transformable(*args) if _differentiated_by_transform() else op(*args)

    return call


def _differentiated_by_transform() -> bool:
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


signature = _register("signature", "int depth", "cpu.signature.operators")
rollout = _register("rollout", "Tensor A, bool euler", "cpu.rollout.operators", dense=True)
sparse_rollout = _register(
    "sparse_rollout", "Tensor values, Tensor index, float rate, int degree, bool euler", "cpu.rollout.operators"
)
rollout_backward = torch.ops.sigbilinear.rollout_backward.default
