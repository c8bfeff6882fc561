"""Independent ways to compute what the library computes, and small problems."""

import itertools

import numpy as np
import scipy.linalg
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import sigbilinear as sb


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64).to(dtype)


def exact_states(A, s0, u, dt):
    """The states of one run by SciPy's matrix exponential, (L, r)."""
    A, x, states = np.asarray(A.detach().to_dense(), float), np.asarray(s0.detach(), float), []
    for value, h in zip(u.detach().double().numpy(), np.broadcast_to(np.asarray(dt, float), len(u)), strict=True):
        x = scipy.linalg.expm(h * np.tensordot([1, *value], A, 1)) @ x
        states.append(x)
    return torch.tensor(np.array(states))


def exact_outputs(system, u, dt):
    return exact_states(system.A, system.s0, u, dt) @ system.C.detach().double().T


def random_system(order=5, inputs=2, outputs=2, seed=0, size=1.0, **options):
    A = size * randn(inputs + 1, order, order, seed=seed) / order**0.5
    return sb.BilinearSystem(A, randn(outputs, order, seed=seed + 1), randn(order, seed=seed + 2), **options)


def random_feedback(order=5, signals=3, inputs=2, **options):
    A = 0.4 * randn(1 + inputs + signals, order, order) / (order * signals) ** 0.5
    A[0] -= 0.5 * torch.eye(order)
    shapes = (2, order), (order,), (signals, order), (signals, inputs), (signals,)
    C, s0, K, L, b = (randn(*shape, seed=1 + seed) for seed, shape in enumerate(shapes))
    return sb.FeedbackSystem(A, C, s0, K / order**0.5, L, b, rectifying=signals // 2, **options)


def feedback_slope(system, x, u):
    A, K, L, b = (part.detach().double().numpy() for part in (system.A, system.K, system.L, system.b))
    a, first = K @ x + L @ u + b, system.signals - system.rectifying
    z = [*np.sin(np.arctan(a[:first])), *(np.hypot(1, a[first:]) - 1)]
    return np.tensordot([1, *u, *z], A, 1) @ x


def random_model(inputs=2, outputs=1, depth=3, seed=0, **options):
    model = sb.SignatureModel(inputs, outputs, depth, **options).double()
    with torch.no_grad():
        model.readout.weight.copy_(randn(*model.readout.weight.shape, seed=seed + 7))
    return model


def relative_error(actual, expected):
    return float((actual.detach() - expected.detach()).abs().max() / expected.detach().abs().max())


def block_problem(length=5, batch=3, blocks=3, size=8, inputs=4, step=0.5, dtype=torch.float64):
    """The arguments of the blocks operator. Long steps are not damped more, so that they do not forget everything."""
    parts = (
        randn(length, batch, blocks, inputs),
        step * randn(length, batch, blocks, seed=1).abs(),
        randn(batch, blocks, size, seed=2),
        randn(blocks, inputs + 1, size * (size - 1) // 2, seed=3) / size,
        randn(blocks, size, seed=4).abs() / max(1, step),
        randn(blocks, inputs + 1, size, seed=5),
    )
    return [part.to(dtype) for part in parts]


def exact_blocks(u, dt, state, skew, damping, drive):
    """The blocks' recurrence as it is written, one step and one entry at a time, in float64. Autograd can follow it."""
    n, x, states = state.shape[-1], state.double(), []
    A = torch.zeros(*skew.shape[:2], n + 1, n + 1, dtype=torch.float64)
    for place, (i, j) in enumerate(itertools.combinations(range(n), 2)):
        A[:, :, i, j], A[:, :, j, i] = skew[..., place], -skew[..., place]
    for i in range(n):
        A[:, 0, i, i], A[:, :, i, n] = -damping[:, i], drive[..., i]
    for inputs, h in zip(u.double(), dt.double(), strict=True):
        E = torch.linalg.matrix_exp(h[..., None, None] * (A[:, 0] + (inputs[..., None, None] * A[:, 1:]).sum(2)))
        x = (E[..., :n, :n] * x.unsqueeze(-2)).sum(-1) + E[..., :n, n]
        states.append(x)
    return torch.stack(states), x


def with_gradients(recurrence, arguments):
    """A recurrence's two results, and the gradients of a fixed random sum of them in every argument."""
    leaves = [argument.clone().requires_grad_() for argument in arguments]
    results = recurrence(*leaves)
    return *results, *torch.autograd.grad(results, leaves, incoming_gradients(results), materialize_grads=True)


def incoming_gradients(results):
    return [randn(*result.shape, seed=9).to(result.dtype) for result in results]


class LaunchCounter(TorchDispatchMode):
    calls = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls += 1
        return function(*args, **kwargs or {})


class LargestTensor(TorchDispatchMode):
    """The most numbers that the storage of any result holds."""

    numbers = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        results = function(*args, **kwargs or {})
        for each in tree_leaves(results):
            if isinstance(each, torch.Tensor) and not each.is_sparse:
                self.numbers = max(self.numbers, each.untyped_storage().nbytes() // each.element_size())
        return results


def cayley_problem(inputs=8, size=8, step=0.5, dtype=torch.float64, **shape):
    """The tensors of the operator for blocks with feedback. Some inputs are large enough to be clipped."""
    u, dt, state, skew, least, drive = block_problem(inputs=inputs, size=size, step=step, **shape)
    damping = torch.cat([least.unsqueeze(1), randn(len(skew), inputs, size, seed=6) / 20], dim=1)
    parts = 4 * u, dt, state, skew / 3, damping, drive / 4, randn(len(skew), inputs, size, seed=7) / 4
    return [part.to(dtype) for part in parts]


def stepped_blocks(*arguments):
    """The steps of blocks with feedback as they are written, with LAPACK's solver, in float64."""
    u, dt, x, skew, damping, drive, reading = (part.double() for part in arguments)
    n, states = x.shape[-1], []
    S, identity = torch.zeros(*skew.shape[:2], n, n, dtype=torch.float64), torch.eye(n)
    for place, (i, j) in enumerate(itertools.combinations(range(n), 2)):
        S[:, :, i, j], S[:, :, j, i] = skew[..., place], -skew[..., place]
    for given, h in zip(u, dt[..., None], strict=True):
        v = (given + torch.einsum("hin,bhn->bhi", reading, x) / (1 + x.square().mean(-1, True)).sqrt()).clamp(-8, 8)
        Y = h[..., None] / 4 * (S[:, 0] + torch.einsum("bhi,hirs->bhrs", v, S[:, 1:]))
        X = Y / (1 + Y.square().sum((-1, -2), keepdim=True) / 32).sqrt()
        Q = torch.linalg.solve(identity - X, identity + X)
        D = 1e-5 + damping[:, 0] * torch.einsum("bhi,hin->bhn", v, damping[:, 1:]).asinh().exp()
        b = drive[:, 0] + torch.einsum("bhi,hin->bhn", v, drive[:, 1:])
        x = b + ((Q @ Q @ x[..., None])[..., 0] - b) / (1 + h * D)
        states.append(x)
    return torch.stack(states), x


def random_layer(*args, **options):
    """A `BilinearRNN` in float64, none of whose parameters is at a value that hides a mistake."""
    torch.manual_seed(0)
    module = sb.BilinearRNN(*args or (3, 12), **options).double()
    with torch.no_grad():
        for seed, parameter in enumerate(module.parameters()):
            parameter += 0.1 * randn(*parameter.shape, seed=seed)
    return module
