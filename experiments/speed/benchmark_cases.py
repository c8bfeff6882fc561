"""The work that `benchmark.py` times: ours and each peer's, at the peer's fastest fair setting.

Unless said: 2 inputs, depth 5, float32, and 1,000 steps of 1e-3 of the paper's white noise. Every call returns a tuple
of tensors. With `small`, a case is shrunk so that it only loads the code.
"""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pysiglib
import scipy.signal
import signatory
import torch
import torchdiffeq

import sigbilinear as sb
from sigbilinear import plants

DT, STEPS = 1e-3, 1000


@dataclass(frozen=True)
class Case:
    ours: Callable
    peers: dict[str, Callable]
    same_result: tuple[str, ...]  # the peers that compute what we do
    tolerance: float = 1e-3


def stable_system(order):
    """A random system of two inputs whose state decays, since each A_i is skew but for the damping in A_0."""
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(3, order, order, generator=generator) / order**0.5
    A = A - A.mT
    A[0] -= 0.01 * torch.eye(order)  # a slow decay, so that the state does not vanish within a run
    return sb.BilinearSystem(A, torch.randn(1, order, generator=generator), torch.randn(order, generator=generator))


def noise(batch, inputs, dtype=torch.float32, steps=STEPS):
    return plants.white_noise(batch, steps, inputs, DT).to(dtype)


def path(u):
    return torch.nn.functional.pad(
        torch.cat([torch.full_like(u[..., :1], DT), DT * u], dim=-1).cumsum(dim=1), (0, 0, 1, 0)
    )


def model_of(inputs, depth, dtype=torch.float32):
    torch.manual_seed(0)
    return sb.SignatureModel(inputs, 1, depth).to(dtype)


def signatory_prediction(model, u):
    weight = model.readout.weight
    # signatory's stream is time-first in memory, so the linear layer is applied that way round, without a copy.
    stream = signatory.signature(path(u), model.features.depth, stream=True).transpose(0, 1)
    return torch.nn.functional.linear(stream, weight[:, 1:], weight[:, 0]).transpose(0, 1)


def without_gradients(call):
    return torch.no_grad()(lambda: (call(),))


def with_gradients(call, *leaves):
    return lambda: torch.autograd.grad(call().square().sum(), leaves)


def prediction(batch=256, inputs=2, depth=5, dtype=torch.float32, gradients=False, small=False):
    model, u = model_of(inputs, depth, dtype), noise(2 if small else batch, inputs, dtype).requires_grad_(gradients)
    wrap = (lambda call: with_gradients(call, u, model.readout.weight)) if gradients else without_gradients
    return Case(wrap(lambda: model(u, DT)), {"signatory": wrap(lambda: signatory_prediction(model, u))}, ("signatory",))


def features(small=False):
    layer, u = sb.Signature(2, 5), noise(2 if small else 128, 2)
    peers = {
        "signatory": lambda: (signatory.signature(path(u), 5, stream=True),),
        "allocate and fill": lambda: (torch.ones(len(u), STEPS, 364),),
    }
    return Case(lambda: (layer(u, DT)[..., 1:],), peers, ("signatory",))


def final(gradients, small=False):
    layer, u = sb.Signature(2, 5), noise(2 if small else 128, 2)
    points, leaf = path(u).clone(), u.clone().requires_grad_()  # pySigLib is handed the path ready made

    def theirs():
        signature = pysiglib.sig(points, 5, n_jobs=2)
        if not gradients:
            return (signature[:, -363:],)
        by_point = pysiglib.sig_backprop(points, signature, 2 * signature, 5, n_jobs=2)
        return (-DT * by_point[:, :-1, 1:].cumsum(dim=1),)

    ours = with_gradients(lambda: layer.final(leaf, DT), leaf) if gradients else lambda: (layer.final(u, DT)[:, 1:],)
    return Case(ours, {"pySigLib": theirs}, ("pySigLib",))


def training_data(runs):
    u = noise(runs, 2, torch.float64)
    return u, plants.ReactionDiffusion(size=20).simulate(u, DT)


def fit(runs=200, small=False):
    (u, y), probe = training_data(8 if small else runs), sb.Signature(2, 5)(noise(4, 2, torch.float64), DT)

    def theirs():
        stream = signatory.signature(path(u), 5, stream=True).transpose(0, 1).flatten(0, 1)
        design = torch.cat([torch.ones_like(stream[:, :1]), stream], dim=1)
        return (probe @ torch.linalg.lstsq(design, y.transpose(0, 1).flatten(0, 1), driver="gels").solution,)

    @torch.no_grad()
    def ours():
        with warnings.catch_warnings(action="ignore"):
            return (probe @ model_of(2, 5, torch.float64).fit(u, y, DT, ridge=0, progress=False).readout.weight.T,)

    return Case(ours, {"signatory + lstsq": theirs}, ("signatory + lstsq",), 1e-6)


@cache
def fitted(depth):
    return model_of(2, depth, torch.float64).fit(
        *training_data(200 if depth == 5 else 20), DT, ridge=0 if depth == 5 else 1e-8, progress=False
    )


def reduced(order, dtype=torch.float32):
    model = fitted(5)
    if order > 26:  # twenty runs cannot determine depth 7. Only the system's size matters here, so it goes unchecked
        model = copy.deepcopy(fitted(7))
        model.domain = None
    return sb.reduce(model, order=order, horizon=STEPS * DT, input_scale=1.0).to(dtype)


def rk4(system, u, dt, substeps=1):
    """torchdiffeq's RK4 on the inputs' own grid, with one matrix product for each evaluation."""
    stacked, calls = system.A.flatten(0, 1).T.contiguous(), iter(range(4 * substeps * u.shape[1]))
    weights = torch.cat([torch.ones_like(u[..., :1]), u], dim=-1).transpose(0, 1).unsqueeze(2).contiguous()

    def field(t, x):
        return torch.bmm(weights[next(calls) // (4 * substeps)], (x @ stacked).view(len(x), -1, system.order)).squeeze(
            1
        )

    times = torch.arange(substeps * u.shape[1] + 1, dtype=torch.float64) * (dt / substeps)
    states = torchdiffeq.odeint(field, system.s0.expand(len(u), -1), times, method="rk4")
    return (states[substeps::substeps] @ system.C.T).transpose(0, 1)


def recurrent_peers(u, width):
    """An LSTM and a GRU of this width, each with the call that runs it on u."""
    time_first = u.transpose(0, 1).contiguous()
    networks = {"nn.LSTM": torch.nn.LSTM(u.shape[-1], width), "nn.GRU": torch.nn.GRU(u.shape[-1], width)}
    return {name: (net, lambda net=net: net(time_first)[0]) for name, net in networks.items()}


def against_rk4(system, u, dt, substeps=1, networks=False):
    peers = {"torchdiffeq RK4": lambda: rk4(system, u, dt, substeps)}
    if networks:
        peers |= {name: call for name, (_, call) in recurrent_peers(u, system.order).items()}
    peers = {name: without_gradients(call) for name, call in peers.items()}
    return Case(without_gradients(lambda: system(u, dt)), peers, ("torchdiffeq RK4",))


@torch.no_grad()
def fewest_substeps(system, u, dt):
    """That bring RK4 within 3e-4 of our result."""
    exact = system(u[:4], dt)
    return next(k for k in (1, 2, 4, 8, 16, 32) if (rk4(system, u[:4], dt, k) - exact).abs().max() < 3e-4)


def rollout(order=26, batch=256, dtype=torch.float32, networks=False, small=False):
    return against_rk4(reduced(order, dtype), noise(2 if small else batch, 2, dtype), DT, networks=networks)


def longer_steps(order, dt=0.05):
    """A damped random system, since the reduced ones hold up to time 1 only. Its steps have a norm of about 0.2."""
    system, u = stable_system(order), plants.white_noise(256, STEPS, 2, dt).float()
    return against_rk4(system, u, dt, fewest_substeps(system, u, dt), networks=True)


def adam_step(call, parameters):
    optimiser = torch.optim.Adam(parameters, lr=1e-6)

    def run():
        optimiser.zero_grad()
        call().square().mean().backward()
        optimiser.step()

    return run


def training_step(small=False):
    u, system, head = noise(2 if small else 64, 2), reduced(26), torch.nn.Linear(26, 1)
    peers = {
        name: adam_step(lambda call=call: head(call()), [*network.parameters(), *head.parameters()])
        for name, (network, call) in recurrent_peers(u, 26).items()
    }
    return Case(adam_step(lambda: system(u, DT), system.parameters()), peers, ())


def reduction(depth=7, small=False):
    model = model_of(2, 3 if small else depth, torch.float64)

    def ours():
        balancing = sb.balance(model, horizon=1.0)
        balancing.truncate(balancing.rank)
        return (balancing.hankel_values[:8],)

    def series():
        """Only the Gramians and their leading Hankel values; the peer is spared the factorisations."""
        P, Q = sb.gramians(model, 1.0)
        basis = torch.linalg.qr(Q @ torch.randn(len(Q), min(len(Q), 100), dtype=Q.dtype)).Q
        squares = torch.linalg.eigvals((basis.T @ P @ basis) @ (basis.T @ Q @ basis)).real
        return (squares.sort(descending=True).values[:8].sqrt(),)

    return Case(ours, {"dense Gramians": series}, ("dense Gramians",), 1e-6)


@cache
def identified(sampled):
    """What `identify` makes of a resonant plant with a saturating sensor, sampled nine times a period."""
    u = scipy.signal.lfilter(*scipy.signal.butter(2, 0.4), np.random.default_rng(0).standard_normal(20_000))
    y = np.tanh(scipy.signal.lfilter([0.1, 0.1], [1, -1.45, 0.9], u))
    system = sb.identify(u, y, 1.0, max_order=20, effort=10, sampled=sampled, progress=False)
    return system.float(), torch.tensor(u).float()


def long_steps(sampled):
    system, u = identified(sampled)
    u = u[:16_000].reshape(16, STEPS, 1).repeat(16, 1, 1)
    ours = without_gradients(lambda: system(u, 1.0))
    if sampled:  # not an ODE, so the peer is the recurrence in plain torch
        twin = copy.deepcopy(system)
        twin.backend = "torch"
        return Case(ours, {"plain torch": without_gradients(lambda: twin(u, 1.0))}, ("plain torch",))
    return against_rk4(system, u, 1.0, fewest_substeps(system, u, 1.0))


def series_terms(system, u):
    """A lower estimate of the terms that a step sums: those that are above float32's rounding of the state."""
    states = sb.BilinearSystem(system.A, torch.eye(system.order), system.s0)(u[:8], DT)[:, :-1]
    M = DT * torch.einsum("bki,irs->bkrs", torch.nn.functional.pad(u[:8, 1:], (1, 0), value=1.0), system.A)
    term, count = states, 0.0
    for j in range(1, 12):
        term = (M @ term.unsqueeze(-1)).squeeze(-1) / j
        count += float((term.abs().sum(-1) > 1.2e-7 * states.abs().sum(-1)).any(dim=0).float().mean())
    return count


def scaled(kind, factor):
    if kind == "runs":
        return fit(100 * factor).ours
    module = reduced(26) if kind.startswith("system") else model_of(2, 5)
    u = noise(256 * factor, 2) if kind.endswith("batch") else noise(256, 2, steps=STEPS * factor) / factor**0.5
    return without_gradients(lambda: module(u, DT if kind.endswith("batch") else DT / factor))


TARGETS = {
    "Prediction, batch 256": prediction,
    "Prediction and gradients, batch 128": partial(prediction, 128, gradients=True),
    "All running features, batch 128": features,
    "Final signature and gradient, batch 128": partial(final, True),
    "Final signature, batch 128": partial(final, False),
    "Closed-form fit, 200 runs, float64": fit,
    "Order-26 rollout, batch 256": partial(rollout, networks=True),
    "Order-26 rollout, batch 1": partial(rollout, batch=1),
    "Order-26 training step, batch 64": training_step,
    "Reduction at depth 7": reduction,
}
DENSE = {
    "Order 26": partial(rollout, networks=True),
    "Order 64": partial(rollout, 64, networks=True),
    "Order 26, steps of 0.05": partial(longer_steps, 26),
    "Order 64, steps of 0.05": partial(longer_steps, 64),
}
SHAPES = {
    "Prediction, 1 input": partial(prediction, inputs=1),
    "Prediction, 5 inputs, batch 16": partial(prediction, 16, inputs=5),
    "Prediction, depth 3": partial(prediction, depth=3),
    "Prediction, depth 7, batch 32": partial(prediction, 32, depth=7),
    "Prediction, batch 1": partial(prediction, 1),
    "Prediction, depth 7, batch 1": partial(prediction, 1, depth=7),
    "Prediction, float64": partial(prediction, dtype=torch.float64),
    "Rollout, order 8": partial(rollout, 8),
    "Rollout, order 26, float64": partial(rollout, dtype=torch.float64),
    "Rollout of an identified continuous system": partial(long_steps, False),
    "Rollout of an identified sampled system": partial(long_steps, True),
}
SCALING = {
    "Prediction, length": partial(scaled, "model length"),
    "Prediction, batch": partial(scaled, "model batch"),
    "Rollout, length": partial(scaled, "system length"),
    "Rollout, batch": partial(scaled, "system batch"),
    "Fit, training runs": partial(scaled, "runs"),
}
MEMORY = {
    "Fit, 100 runs": partial(fit, 100),
    "Fit, 1,000 runs": partial(fit, 1000),
    "Reduction at depth 9": partial(reduction, 9),
    "Reduction at depth 10": partial(reduction, 10),
}
