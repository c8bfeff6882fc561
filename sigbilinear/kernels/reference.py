"""Plain torch twins. They define what the kernels compute, run on any device, and have derivatives of any order.

All take `u` (B, L, m), `dt` (B, L), `state` (B, n) and `readout` (p, n), or None for the states
themselves, and return the outputs (B, L, p) and the last state (B, n). Step k's increment is w_k = (dt_k, dt_k·u_k).
"""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.arguments import checks
from sigbilinear.kernels import chunks, scaling
from sigbilinear.kernels.exponential import exponential
from sigbilinear.kernels.signals import runge_kutta_step, substeps, vector_field

CHUNK_ELEMENTS = 2**22
_LAUNCH_COST = 1e5  # arithmetic operations that take as long as starting one tensor operation


def increments(u: Tensor, dt: Tensor) -> Tensor:
    """w = (dt, dt·u), (B, L, m+1)."""
    return torch.cat([dt.unsqueeze(-1), dt.unsqueeze(-1) * u], dim=-1)


def _from_inputs(recurrence: Callable[..., tuple[Tensor, Tensor]]) -> Callable[..., tuple[Tensor, Tensor]]:
    """Let a recurrence on the increments w be called with (u, dt) in their place."""

    @wraps(recurrence)
    def twin(u: Tensor, dt: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
        return recurrence(increments(u, dt), *rest)

    return twin


def _in_stretches(
    advance: Callable[[Tensor, Tensor], Tensor], w: Tensor, state: Tensor, readout: Tensor | None, width: int
) -> tuple[Tensor, Tensor]:
    """Apply `advance(w, state) -> states` to stretches of time short enough for `width` numbers a step."""
    batch, length, _ = w.shape
    outputs = [state.new_zeros(batch, 0, state.shape[-1] if readout is None else readout.shape[0])]
    if length > 0:
        for piece in w.split(max(1, CHUNK_ELEMENTS // max(1, batch * width)), dim=1):
            states = advance(piece, state)
            outputs.append(states if readout is None else states @ readout.T)
            state = states[:, -1]
    return torch.cat(outputs, dim=1), state.clone(memory_format=torch.contiguous_format)


def _step_by_step(step: Callable[[Tensor, Tensor], Tensor], per_step: Tensor, state: Tensor) -> Tensor:
    states = []
    for item in per_step.unbind(dim=1):
        state = step(item, state)
        states.append(state)
    return torch.stack(states, dim=1)


def signature_of_increments(w: Tensor, state: Tensor, readout: Tensor | None, depth: int) -> tuple[Tensor, Tensor]:
    """S_k = S_{k−1} ⊗ exp(w_k), truncated at `depth`.

    A level's increments depend on the lower levels alone, so each level is one cumulative sum over time.
    """
    sizes = [w.shape[-1] ** level for level in range(depth + 1)]

    def advance(w: Tensor, state: Tensor) -> Tensor:
        start = state.unsqueeze(1).split(sizes, dim=-1)
        after = [start[0].expand(-1, w.shape[1], -1)]
        before = [after[0]]
        for level in range(1, depth + 1):
            horner = torch.zeros_like(before[0])
            for lower in range(level):
                horner = ((horner + before[lower]).unsqueeze(-1) * (w / (level - lower)).unsqueeze(-2)).flatten(-2)
            after.append(start[level] + horner.cumsum(dim=1))
            before.append(torch.cat([start[level], after[level][:, :-1]], dim=1))
        return torch.cat(after, dim=-1)

    return _in_stretches(advance, w, state, readout, sum(sizes))


signature = _from_inputs(signature_of_increments)


@_from_inputs
def time_free_signature(w: Tensor, state: Tensor, readout: Tensor | None, depth: int) -> tuple[Tensor, Tensor]:
    """The signature of ∫u alone."""
    return signature_of_increments(w[..., 1:], state, readout, depth)


def _chunk_length(w: Tensor, state: Tensor, A: Tensor) -> int:
    """Chunks save a launch at every step, for one more matrix product. Their check must be able to read values."""
    (batch, length, _), order = w.shape, state.shape[-1]
    pays = w.device.type != "cpu" or 2 * batch * order**3 <= _LAUNCH_COST
    return chunks.chunk_length(length) if pays and checks.is_readable(w, state, A) else length


def _parallel_in_time(
    apply: Callable[[Tensor, Tensor], Tensor], matrices: Tensor, state: Tensor, steps: int
) -> Tensor | None:
    """The states by the three passes of `chunks`, or None if those went wrong."""
    batch, order = state.shape
    by_chunk = matrices.unflatten(1, (-1, steps)).flatten(0, 1)
    products = torch.eye(order, dtype=state.dtype, device=state.device)
    for matrix in by_chunk.unbind(dim=1):
        products = apply(matrix, products)
    products = products.unflatten(0, (batch, matrices.shape[1] // steps))
    later = _step_by_step(torch.matmul, products[:, :-1], state.unsqueeze(-1))
    starts = torch.cat([state[:, None, :, None], later], dim=1)
    states = _step_by_step(apply, by_chunk, starts.flatten(0, 1)).view(*starts.shape[:2], steps, order)
    if chunks.went_wrong(starts.squeeze(-1), states[:, :, -1], steps).any():
        return None
    return states.flatten(1, 2)


def _rollout(w: Tensor, state: Tensor, readout: Tensor | None, A: Tensor, euler: bool) -> tuple[Tensor, Tensor]:
    """x_k = exp(M_k) x_{k−1}, or with `euler` x_k = x_{k−1} + M_k x_{k−1}, where M_k = Σ w_ki A_i."""
    units = None if euler else scaling.balancing_units(A, w)
    if units is None:
        return _plain_rollout(w, state, readout, A, euler)
    return scaling.from_units(units, readout, *_plain_rollout(w, *scaling.in_units(units, state, readout, A), euler))


def _plain_rollout(w: Tensor, state: Tensor, readout: Tensor | None, A: Tensor, euler: bool) -> tuple[Tensor, Tensor]:
    """`_rollout` in the units that it is given."""

    def apply(matrix: Tensor, columns: Tensor) -> Tensor:
        return columns + matrix @ columns if euler else matrix @ columns

    def advance(w: Tensor, state: Tensor) -> Tensor:
        length = w.shape[1]
        steps = _chunk_length(w, state, A)
        whole_chunks = pad(w, (0, 0, 0, -length % steps))  # with steps of length zero
        M = torch.einsum("bki,irs->bkrs", whole_chunks, A)
        matrices = M if euler else exponential(M)
        states = _parallel_in_time(apply, matrices, state, steps) if steps < length else None
        if states is None:
            states = _step_by_step(apply, matrices, state.unsqueeze(-1)).squeeze(-1)
        return states[:, :length]

    return _in_stretches(advance, w, state, readout, A[0].numel())


rollout = _from_inputs(_rollout)


def _largest(values: Tensor) -> float:
    """The largest finite magnitude, over all that `vmap` maps."""
    plain = torch.func.debug_unwrap(values.detach())
    return float(plain.abs().nan_to_num(0, 0).max()) if plain.numel() else 0.0


def _longest(dt: Tensor) -> float:
    """The longest finite step; infinite where the values cannot be read."""
    return math.inf if torch.compiler.is_compiling() else _largest(dt)


def _squaring_is_cheaper(reach: float, batch: int, order: int, entries: int) -> bool:
    if reach == math.inf:
        return True
    terms_per_reach, products_before_squaring = 10, 6
    series = terms_per_reach * reach * 5 * (_LAUNCH_COST + 20 * batch * entries)  # five passes through memory a term
    return (products_before_squaring + math.log2(reach)) * 2 * batch * order**3 < series


@_from_inputs
def sparse_rollout(
    w: Tensor,
    state: Tensor,
    readout: Tensor | None,
    values: Tensor,
    index: Tensor,
    rate: float,
    degree: int,
    euler: bool,
) -> tuple[Tensor, Tensor]:
    """As `rollout`, for A[letter, row, column] = values with `index` = (letter, row, column), sorted by row.

    The A_i must be block triangular: `rate` bounds the norm of A_0's diagonal blocks, and a product of more than
    `degree` of the other blocks vanishes. So the series needs `degree` terms more than that of exp(rate·dt).
    Its sub-steps grow with rate·dt, and the squarings of a dense exponential with its logarithm: the cheaper is used.
    """
    letter, row, column = index
    batch, order = state.shape
    reach = 0.0 if euler or rate == 0 else rate * _longest(w[..., 0])
    if reach > 2 and _squaring_is_cheaper(reach, batch, order, len(values)):
        A = values.new_zeros(w.shape[-1], order, order).index_put((letter, row, column), values, accumulate=True)
        return _rollout(w, state, readout, A, euler)
    substeps = max(1, math.ceil(reach / 2))
    terms = 1 if euler else degree + series_length(reach / substeps, torch.finfo(w.dtype).eps)

    def step(w: Tensor, x: Tensor) -> Tensor:
        entries = w[:, letter] * (values / substeps)
        for _ in range(substeps):
            term = x
            for j in range(1, terms + 1):
                term = torch.zeros_like(term).index_add(1, row, entries * term[:, column]) / j
                x = x + term
        return x

    return _in_stretches(lambda w, x: _step_by_step(step, w, x), w, state, readout, state.shape[-1])


def feedback(
    u: Tensor,
    dt: Tensor,
    state: Tensor,
    readout: Tensor | None,
    A: Tensor,
    K: Tensor,
    rectifying: int,
    max_step: float,
    euler: bool,
) -> tuple[Tensor, Tensor]:
    """x' = `vector_field`, with A (1 + m + h, r, r) and K (h, r + 1 + m).

    A step is cut into the fewest equal Runge–Kutta steps of at most `max_step`. With `euler` it is x + dt·x'.
    """
    counts = substeps(dt, max_step, euler)
    most = 1 if euler else max(1, int(_largest(counts)))

    def step(item: Tensor, x: Tensor) -> Tensor:
        inputs, h, count = item[:, :-2], item[:, -2:-1] / item[:, -1:], item[:, -1:]
        if euler:
            return x + h * vector_field(x, inputs, A, K, rectifying)
        for done in range(most):
            x = runge_kutta_step(x, inputs, torch.where(count <= done, 0.0, h), A, K, rectifying)
        return x

    items = torch.cat([u, dt.unsqueeze(-1), counts.unsqueeze(-1)], dim=-1)
    return _in_stretches(lambda items, x: _step_by_step(step, items, x), items, state, readout, state.shape[-1])


def feedback_backward(
    grad_y: Tensor, grad_last: Tensor, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, *rest: Any
) -> tuple[Tensor, ...]:
    """The gradients of `feedback` in its six tensors. Without a readout, that one has shape (0,)."""

    def of_tensors(u: Tensor, dt: Tensor, state: Tensor, C: Tensor, A: Tensor, K: Tensor) -> tuple[Tensor, Tensor]:
        return feedback(u, dt, state, None if readout is None else C, A, K, *rest[2:])

    C = state.new_zeros(0) if readout is None else readout
    return vector_jacobian(of_tensors, (grad_y, grad_last), u, dt, state, C, *rest[:2])


def series_length(norm: float, tolerance: float) -> int:
    """The number of terms after which the series of exp(norm) drops a term below `tolerance`."""
    terms, dropped = 1, norm * norm / 2
    while dropped > tolerance:
        terms += 1
        dropped *= norm / (terms + 1)
    return terms


def backward(
    forward: Callable[..., tuple[Tensor, Tensor]],
    grad_y: Tensor,
    grad_last: Tensor,
    u: Tensor,
    dt: Tensor,
    state: Tensor,
    readout: Tensor | None,
    *rest: Any,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gradients of a twin in the increments w, the state, the readout and A.

    One that does not exist, because there is no readout or no dense A, has shape (0,).
    """
    dense = forward is rollout
    absent = state.new_zeros(0)

    def of_increments(w: Tensor, state: Tensor, C: Tensor, A: Tensor) -> tuple[Tensor, Tensor]:
        return inspect.unwrap(forward)(w, state, None if readout is None else C, *((A, *rest[1:]) if dense else rest))

    primals = increments(u, dt), state, absent if readout is None else readout, rest[0] if dense else absent
    grad_w, grad_state, grad_readout, grad_A = vector_jacobian(of_increments, (grad_y, grad_last), *primals)
    return grad_w, grad_state, grad_readout, grad_A


def vector_jacobian(
    function: Callable[..., tuple[Tensor, ...]], incoming: tuple[Tensor, ...], *primals: Tensor
) -> tuple[Tensor, ...]:
    if torch.is_inference_mode_enabled():  # whose tensors autograd refuses
        with torch.inference_mode(False):
            return vector_jacobian(function, tuple(map(torch.clone, incoming)), *map(torch.clone, primals))
    with _autograd_inside_an_operator(), torch.enable_grad():
        leaves = [primal.detach().requires_grad_() for primal in primals]
        products = [(result * weight).sum() for result, weight in zip(function(*leaves), incoming, strict=True)]
        grads = torch.autograd.grad(torch.stack(products).sum(), leaves, materialize_grads=True)
    return tuple(grad.detach().clone(memory_format=torch.contiguous_format) for grad in grads)


@contextmanager
def _autograd_inside_an_operator() -> Iterator[None]:
    """The dispatcher turns autograd off inside an operator, and `torch.func.vjp` fails there in a dispatch mode."""
    keys, exclude = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with exclude(keys.AutogradFunctionality, False), exclude(keys.ADInplaceOrView, False):
        yield
