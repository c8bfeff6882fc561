"""The signature of a path and its logarithm as operators. Each computes what its twin in `path_twins` does."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels import logarithm, path_twins
from sigbilinear.kernels.registration import Definition, are_plain, is_plain_backward_pass, is_watched, on_use, register


def _operator(
    name: str,
    arguments: str,
    tensors: int,
    fakes: tuple[Callable[..., Any], Callable[..., Any]],
    gradients: Callable[..., tuple],
    module: str,
) -> Callable[..., Tensor]:
    """An operator with one result, whose first so many arguments are tensors with the batch first."""
    axes, kernels = (0,) * tensors, {"CPU": module}
    results = f"({', '.join(['Tensor'] * tensors)})" if tensors > 1 else "Tensor"
    # The twins copy tables of indices from the host, which a CUDA graph cannot hold.
    tags = (torch.Tag.cudagraph_unsafe,)
    forward = Definition(name, f"({arguments}) -> Tensor", getattr(path_twins, name), fakes[0], kernels, tags, axes)
    schema, twin = f"(Tensor grad, {arguments}) -> {results}", getattr(path_twins, f"{name}_backward")
    backward = Definition(f"{name}_backward", schema, twin, fakes[1], kernels, tags, (0, *axes))
    operator = register(forward, backward, gradients)
    kernel, backward_kernel = on_use(module, name), on_use(module, f"{name}_backward")
    backward_operator = getattr(torch.ops.sigbilinear, f"{name}_backward").default

    class Direct(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *args: Any) -> Tensor:
            ctx.save_for_backward(*args[:tensors])
            ctx.options = args[tensors:]
            return kernel(*args)

        @staticmethod
        def backward(ctx: Any, grad: Tensor) -> tuple:
            own = backward_kernel if is_plain_backward_pass(grad) else backward_operator
            return gradients(own, ctx.needs_input_grad, grad, *ctx.saved_tensors, *ctx.options)

    def call(*args: Any) -> Tensor:
        # On a short path the dispatcher would take longer than the work, so it is skipped where nobody can tell.
        given = [arg for arg in args[:tensors] if arg is not None]
        if is_watched() or not are_plain(given, args[0].dtype):
            return operator(*args)
        if torch.is_grad_enabled() and any(arg.requires_grad for arg in given):
            return Direct.apply(*args)
        return kernel(*args)

    return call


def _fake_signature(path: Tensor, initial: Tensor | None, depth: int, stream: bool, lyndon_top: bool) -> Tensor:
    size = logarithm.word_count(int(path.shape[2]), depth, lyndon_top)
    return path.new_empty((path.shape[0], path.shape[1] - 1, size) if stream else (path.shape[0], size))


def _fake_signature_backward(grad: Tensor, path: Tensor, initial: Tensor | None, *options: Any) -> tuple[Tensor, ...]:
    return path.new_empty(path.shape), path.new_empty(path.shape[0], 0 if initial is None else initial.shape[1])


def _signature_gradients(backward: Any, needed: tuple, *args: Any) -> tuple:
    by_path, by_initial = backward(*args)
    return by_path, by_initial if needed[1] else None, None, None, None


def _fake_logarithm(signatures: Tensor, channels: int, depth: int, mode: str, lyndon_top: bool) -> Tensor:
    return signatures.new_empty(signatures.shape[0], logarithm.result_count(channels, depth, mode))


def _fake_logarithm_backward(grad: Tensor, signatures: Tensor, *options: Any) -> Tensor:
    return signatures.new_empty(signatures.shape)


def _logarithm_gradients(backward: Any, needed: tuple, *args: Any) -> tuple:
    return backward(*args), None, None, None, None


path_signature = _operator(
    "path_signature",
    "Tensor path, Tensor? initial, int depth, bool stream, bool lyndon_top",
    2,
    (_fake_signature, _fake_signature_backward),
    _signature_gradients,
    "cpu.signature.operators",
)
signature_logarithm = _operator(
    "signature_logarithm",
    "Tensor signatures, int channels, int depth, str mode, bool lyndon_top",
    1,
    (_fake_logarithm, _fake_logarithm_backward),
    _logarithm_gradients,
    "cpu.signature.logarithm",
)
