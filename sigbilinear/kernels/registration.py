"""What makes a recurrence a torch operator that autograd, `torch.func`, compile and export all accept.

Nothing but the arguments is saved for the backward pass, which recomputes the states.
"""

import gc
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

_LIBRARY = torch.library.Library("sigbilinear", "DEF")
_PLAIN = Tensor, torch.nn.Parameter
Recurrence = Callable[..., tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Definition:
    """An operator `sigbilinear::<name>`.

    Attributes:
        twin: computes it on any device.
        fake: gives empty results of the right shapes.
        kernels: for each device that has its own, the module with a function `name`, imported when first called.
        run_axes: the batch axis of each leading argument, or None where it has none.
        result_axes: the batch axis of each result.
    """

    name: str
    schema: str
    twin: Callable[..., Any]
    fake: Callable[..., Any]
    kernels: dict[str, str]
    tags: tuple[torch.Tag, ...] = ()
    run_axes: tuple[int | None, ...] = ()
    result_axes: tuple[int, ...] = (0, 0)


def on_use(module: str, name: str) -> Callable[..., Any]:
    """A function of a module under `sigbilinear.kernels`, which is imported at the first call."""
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


def is_watched() -> bool:
    """Whether a compiler, a transform or a mode must see every operation."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch._C._is_tracing()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch.autograd.forward_ad._current_level >= 0
    )


def are_plain(parts: Iterable[Any], dtype: torch.dtype) -> bool:
    """Whether a kernel can read these as contiguous numbers of this dtype, from their addresses."""
    for part in parts:
        if type(part) not in _PLAIN or part.dtype is not dtype or not part.is_cpu or not part.is_contiguous():
            return False
    return dtype is torch.float32 or dtype is torch.float64


def is_plain_backward_pass(*incoming: Tensor) -> bool:
    """Whether a kernel may take these gradients: nothing maps the pass, records it or watches it."""
    if torch.is_grad_enabled() or is_watched():
        return False
    return all(type(grad) is Tensor and not torch._C._functorch.is_legacy_batchedtensor(grad) for grad in incoming)


def _batched(op: Any, definition: Definition, info: Any, dims: tuple, *args: Any) -> tuple[Any, Any]:
    """The vmap rule: the mapped axis joins the batch axis where it can, and is looped over otherwise."""
    size = info.batch_size
    axes = (*definition.run_axes, *[None] * len(args))[: len(args)]
    if any(dim is not None and axis is None for dim, axis in zip(dims, axes, strict=True)):
        each = [
            op(*(arg if dim is None else arg.select(dim, i) for arg, dim in zip(args, dims, strict=True)))
            for i in range(size)
        ]
        if isinstance(each[0], Tensor):
            return torch.stack(each), 0
        return tuple(torch.stack(parts) for parts in zip(*each, strict=True)), (0,) * len(each[0])

    def stacked(arg: Tensor, dim: int | None, axis: Any) -> Tensor:
        return arg.expand(size, *arg.shape).movedim(0, axis) if dim is None else arg.movedim(dim, axis)

    runs = stacked(args[0], dims[0], axes[0]).shape[axes[0] + 1]  # type: ignore[operator]
    joined = [
        arg if axis is None or arg is None else stacked(arg, dim, axis).flatten(axis, axis + 1)
        for arg, dim, axis in zip(args, dims, axes, strict=True)
    ]
    results, result_axes = op(*joined), definition.result_axes
    if isinstance(results, Tensor):
        return results.unflatten(result_axes[0], (size, runs)), result_axes[0]
    pairs = zip(results, result_axes, strict=True)
    return tuple(part.unflatten(axis, (size, runs)) for part, axis in pairs), result_axes


def _no_second_derivative(*args: Any) -> Any:
    raise RuntimeError(
        "The default back end has first derivatives in reverse mode only. For second or forward-mode derivatives, "
        'pass backend="torch".'
    )


# The compiler traces the derivative of a gradient whether or not it is ever asked for, so the refusal is an operator.
_LIBRARY.define("refused_derivative(Tensor grad, Tensor like) -> Tensor")
_LIBRARY.impl("refused_derivative", _no_second_derivative, "CompositeExplicitAutograd")
torch.library.register_fake("sigbilinear::refused_derivative", lambda grad, like: torch.empty_like(like), lib=_LIBRARY)


def _refuse_when_run(ctx: Any, *grads: Tensor) -> tuple:
    pairs = zip(ctx.saved_tensors, ctx.needs_input_grad, strict=True)
    return tuple(torch.ops.sigbilinear.refused_derivative(grads[0], like) if needed else None for like, needed in pairs)


def _save_arguments(ctx: Any, inputs: tuple, output: Any) -> None:
    ctx.save_for_backward(*(arg if isinstance(arg, Tensor) else None for arg in inputs))
    ctx.others = [None if isinstance(arg, Tensor) else arg for arg in inputs]


def _define(definition: Definition, backward: Callable[..., Any]) -> tuple[Any, Any]:
    """The operator, and the same as an autograd Function."""
    name = definition.name
    _LIBRARY.define(name + definition.schema, tags=(torch.Tag.pt2_compliant_tag, *definition.tags))
    op = getattr(torch.ops.sigbilinear, name).default
    _LIBRARY.impl(name, definition.twin, "CompositeExplicitAutograd")
    for device, module in definition.kernels.items():
        _LIBRARY.impl(name, on_use(module, name), device)
    torch.library.register_fake(op, definition.fake, lib=_LIBRARY)
    torch.library.register_autograd(op, backward, setup_context=_save_arguments, lib=_LIBRARY)
    members: dict[str, Callable[..., Any]] = {
        "forward": lambda *args: op(*args),
        "setup_context": _save_arguments,
        "backward": backward,
        "vmap": partial(_batched, op, definition),
        "jvp": _no_second_derivative,
    }
    body = {key: staticmethod(value) for key, value in members.items()}
    function: Any = type("SigbilinearRecurrence", (torch.autograd.Function,), body)
    # `torch.func` refuses the Function that `register_autograd` makes. Its calls are diverted to this one inside the
    # dispatcher, so that the compiler sees nothing but the operator.
    _LIBRARY.impl(name, function.apply, "FuncTorchDynamicLayerFrontMode")
    return op, function.apply


def register(forward: Definition, backward: Definition, gradients: Callable[..., tuple]) -> Callable[..., Any]:
    """Define both operators, and give the function that calls the first.

    `gradients(backward_operator, needed, *incoming, *arguments)` gives a gradient or None for each argument, where
    `incoming` are the gradients in the results.
    """
    backward_op, _ = _define(backward, _refuse_when_run)

    def differentiate(ctx: Any, *incoming: Tensor) -> tuple:
        args = [other if saved is None else saved for saved, other in zip(ctx.saved_tensors, ctx.others, strict=True)]
        return gradients(backward_op, ctx.needs_input_grad, *incoming, *args)

    op, function = _define(forward, differentiate)

    def call(*args: Any) -> Any:
        # The bare operator would drop the tangents of forward mode without a word.
        return function(*args) if torch.autograd.forward_ad._current_level >= 0 else op(*args)

    return call
