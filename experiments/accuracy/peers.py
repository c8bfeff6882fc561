"""Other identification tools, each given the same seconds. They need `pip install ".[peers]"`.

Each takes a `FieldSet` and gives `predict(u, first outputs)`. It works on standardised data, and its settings are
chosen by free runs on the last quarter of the training recordings.
"""

import copy
import itertools
import math
import time
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import scipy.signal
import torch
from torch import nn

from experiments.accuracy.problems import FieldSet
from experiments.timing import timed

Predictor = Callable[[np.ndarray, np.ndarray], np.ndarray]
_N4SID_ROWS, _NARX_ROWS, _VALIDATED_ROWS = 8000, 20_000, 3000
_NARX_WORK = 2e8  # candidate terms times rows times chosen terms: more would take much of the time


def standardised(method: Callable[[FieldSet, float, int], Predictor]) -> Callable[[FieldSet, float, int], Predictor]:
    def fit(data: FieldSet, seconds: float, seed: int) -> Predictor:
        inputs, outputs = (np.concatenate(part) for part in zip(*data.train, strict=True))
        (u0, su), (y0, sy) = ((part.mean(axis=0), part.std(axis=0)) for part in (inputs, outputs))
        predict = method(FieldSet([((u - u0) / su, (y - y0) / sy) for u, y in data.train], [], data.dt), seconds, seed)
        return lambda u, first: y0 + sy * predict((u - u0) / su, (first - y0) / sy)

    return fit


def _split(data: FieldSet) -> FieldSet:
    inner = data.within_training()
    return FieldSet(inner.train, [(u[:_VALIDATED_ROWS], y[:_VALIDATED_ROWS]) for u, y in inner.test], data.dt)


def _joined(data: FieldSet, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Both packages take one recording, so they get an equal part of each, end to end."""
    share = rows // len(data.train)
    return tuple(np.concatenate([part[:share] for part in parts]) for parts in zip(*data.train, strict=True))


def _validated(data: FieldSet, seconds: float, fits: Iterable[Callable[[FieldSet], Predictor]]) -> Predictor:
    """The best of as many settings as there is time for, fitted again to all the data."""
    inner, end, errors = _split(data), time.monotonic() + 0.8 * seconds, {}
    for fit in fits:
        try:
            errors[fit] = inner.errors(fit(inner)).mean()
        except (np.linalg.LinAlgError, ValueError, IndexError, OverflowError):  # too large a model for the data
            continue
        if time.monotonic() > end:
            break
    return min(errors, key=errors.get)(data)


def _n4sid(order: int, horizon: int, data: FieldSet) -> Predictor:
    from sippy_unipi import system_identification

    u, y = _joined(data, _N4SID_ROWS)
    found = system_identification(y.T, u.T, "N4SID", SS_fixed_order=order, SS_f=horizon, SS_D_required=True)
    system = (*map(np.asarray, (found.A, found.B, found.C, found.D)), 1)

    def predict(u: np.ndarray, first: np.ndarray) -> np.ndarray:
        free = np.concatenate([system[2] @ np.linalg.matrix_power(system[0], k) for k in range(len(first))])
        rest = first - scipy.signal.dlsim(system, u[: len(first)])[1]
        return scipy.signal.dlsim(system, u, x0=np.linalg.lstsq(free, rest.ravel(), rcond=1e-3)[0])[1]

    return predict


@standardised
def n4sid(data: FieldSet, seconds: float, seed: int) -> Predictor:
    """SIPPY's N4SID, with its state by least squares on the first outputs."""
    settings = [(order, 20) for order in (2, 4, 8, 16, 1, 3, 6, 12)] + [(order, 40) for order in (24, 4, 8, 16, 32)]
    return _validated(data, seconds, (partial(_n4sid, *setting) for setting in settings))


def _candidates(degree: int, lags: int, u: np.ndarray) -> int:
    return math.comb(lags * (1 + u.shape[1]) + degree, degree)


def _frols(degree: int, lags: int, terms: int, data: FieldSet) -> Predictor:
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    u, y = _joined(data, _NARX_ROWS)
    candidates, own = _candidates(degree, lags, u), list(range(1, lags + 1))
    options = {"ylag": lags, "xlag": own if u.shape[1] == 1 else [own] * u.shape[1], "order_selection": False}
    models = [
        FROLS(n_terms=min(terms, candidates), basis_function=Polynomial(degree), estimator=LeastSquares(), **options)
        for _ in y.T
    ]
    for model, column in zip(models, y.T, strict=True):
        model.fit(X=_early(u), y=column[:, None])

    def predict(u: np.ndarray, first: np.ndarray) -> np.ndarray:
        skipped = len(first) - lags
        runs = [model.predict(X=_early(u)[skipped:], y=first[skipped:, [o]]) for o, model in enumerate(models)]
        return np.concatenate([first[:skipped], np.hstack(runs)])

    return predict


def _early(u: np.ndarray) -> np.ndarray:
    """SysIdentPy's lags start at 1, and here a row's input acts on that row's output."""
    return np.concatenate([u[1:], u[-1:]])


@standardised
def frols(data: FieldSet, seconds: float, seed: int) -> Predictor:
    """SysIdentPy's polynomial NARX by forward regression, one model for each output."""
    u = _joined(_split(data), _NARX_ROWS)[0]
    fits = (
        partial(_frols, degree, lags, terms)
        for terms, lags, degree in itertools.product((10, 25), (3, 6, 2, 10), (1, 2, 3))
        if _candidates(degree, lags, u) * len(u) * terms <= _NARX_WORK
    )
    return _validated(data, seconds, fits)


class _Network(nn.Module):
    def __init__(self, inputs: int, outputs: int, size: int = 32) -> None:
        super().__init__()
        self.encoder = nn.GRU(inputs + outputs, size, batch_first=True)
        self.core, self.readout = nn.GRU(inputs, size, batch_first=True), nn.Linear(size, outputs)

    def forward(self, u: torch.Tensor, first: torch.Tensor) -> torch.Tensor:
        window = first.shape[1]
        state = self.encoder(torch.cat([u[:, :window], first], dim=-1))[1]
        return torch.cat([first, self.readout(self.core(u[:, window:], state)[0])], dim=1)

    @torch.no_grad()
    def predict(self, u: np.ndarray, first: np.ndarray) -> np.ndarray:
        return self(*(torch.tensor(part, dtype=torch.float32)[None] for part in (u, first)))[0].numpy()


@standardised
def gru(data: FieldSet, seconds: float, seed: int) -> Predictor:
    """A GRU of 32 units whose state another encodes from the first outputs: Adam on random windows, best checkpoint."""
    torch.manual_seed(seed)
    inner, random = _split(data), np.random.default_rng(seed)
    tables = [torch.tensor(np.hstack(pair), dtype=torch.float32) for pair in inner.train]
    sizes, length = [part.shape[1] for part in inner.train[0]], min(150, min(map(len, tables)) // 2)
    network = _Network(*sizes)
    optimiser, begun = torch.optim.Adam(network.parameters()), time.monotonic()
    best, lowest, checked = network, math.inf, 0.0
    while checked < 1:
        picked = [tables[i] for i in random.integers(len(tables), size=32)]
        windows = torch.stack([table[random.integers(len(table) - length) :][:length] for table in picked])
        (u, y), progress = windows.split(sizes, dim=-1), min(1.0, (time.monotonic() - begun) / seconds)
        optimiser.param_groups[0]["lr"] = 1e-2 * (1.01 - progress)
        optimiser.zero_grad()
        (network(u, y[:, : length // 6]) - y).square().mean().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        if progress >= min(1.0, checked + 0.04):
            checked, error = progress, inner.errors(network.predict).mean()
            best, lowest = (copy.deepcopy(network), error) if error < lowest else (best, lowest)
    return best.predict


def _residual_network(inputs: int, outputs: int, random: np.random.Generator, states: int = 8, units: int = 16):
    """A linear state-space model with a layer of tanh units beside each of its two maps."""
    import jax.numpy as jnp
    from jax_sysid.models import Model

    def mapped(x, u, linear, inner, outer):
        known = jnp.concatenate([x, u, jnp.ones(1)])
        return linear @ known + outer @ jnp.tanh(inner @ known)

    model = Model(
        states,
        outputs,
        inputs,
        state_fcn=lambda x, u, params: mapped(x, u, *params[:3]),
        output_fcn=lambda x, u, params: mapped(x, u, *params[3:]),
    )
    width = states + inputs + 1
    shapes = [shape for size in (states, outputs) for shape in ((size, width), (units, width), (size, units))]
    weights = [size * random.standard_normal(shape) for size, shape in zip((0.1, 0.3, 0.01) * 2, shapes, strict=True)]
    weights[0][:, :states] = 0.7 * np.eye(states)
    model.init(params=weights)
    model.loss(rho_x0=1e-4, rho_th=1e-4)
    return model


@standardised
def jax_sysid(data: FieldSet, seconds: float, seed: int) -> Predictor:
    """jax-sysid's L-BFGS on the whole free run, in ever longer stints, of which the best is kept.

    Each stint is compiled anew. A first one of a few steps measures that time, which is not counted.
    """
    inner, share = _split(data), _NARX_ROWS // len(data.train)
    u, y = ([part[:share] for part in parts] for parts in zip(*inner.train, strict=True))
    model = _residual_network(u[0].shape[1], y[0].shape[1], np.random.default_rng(seed))

    def stint(steps: int) -> float:
        model.optimization(adam_epochs=0, lbfgs_epochs=steps, iprint=-1)
        return timed(model.fit, *((y, u) if len(u) > 1 else (y[0], u[0])))[1]

    def predict(u: np.ndarray, first: np.ndarray) -> np.ndarray:
        start = model.learn_x0(u[: len(first)], first, verbosity=False)
        return np.asarray(model.predict(start, u)[0]).reshape(len(u), -1)

    stint(2)
    compiling, found, steps, spent, done = stint(2), [], 100, 0.0, 0
    while steps > 10 and len(found) < 8:
        spent, done = spent + max(0.1, stint(steps) - compiling), done + steps
        found.append((inner.errors(predict).mean(), list(model.params)))  # a fit appends to its list
        steps = int(min(done, (seconds - spent) * done / spent))
    model.params = min(found, key=lambda pair: pair[0])[1]
    return predict
