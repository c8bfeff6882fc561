"""`identify` against operator inference (opinf) at equal order, on three simulated plants.

Both get the same training runs. opinf also gets the plant's full state at every step and its output map; `identify`
gets the output alone, and one of its states is the constant. opinf's operators and regularisation are chosen on a
fifth of the training runs, by the error of a free run.
"""

import argparse
import itertools
import warnings
from functools import partial

import numpy as np
import opinf
import scipy.signal
import torch

import sigbilinear as sb
from experiments.resuming import add_resume_option, remembered
from sigbilinear import plants

OPERATORS = "cAHBN", "cAHGBN"  # constant, linear, quadratic, (cubic,) input and bilinear terms
REGULARISERS = 1e-6, 1e-4, 1e-2, 1e-1, 1.0, 10.0
SUBSTEPS = 4


def smooth_noise(runs: int, low: float, high: float, seed: int) -> torch.Tensor:
    """400 steps of low-pass noise squeezed between two levels."""
    noise = scipy.signal.lfilter([0.3], [1, -0.95], np.random.default_rng(seed).standard_normal((runs, 400, 1)), axis=1)
    return torch.tensor(low + (high - low) * (1 + np.tanh(noise)) / 2)


def problems() -> dict:
    """name: (plant, dt, training inputs, test inputs)."""
    paper_inputs = plants.white_noise(200, 1000, 2, 1e-3), plants.sinusoids(range(1, 1001, 5), 1000, 1e-3)
    return {
        "Burgers": (plants.Burgers(), 0.02, smooth_noise(100, 0, 1, 0), smooth_noise(50, 0, 1, 1)),
        "RC ladder": (plants.RCLadder(), 0.005, smooth_noise(100, 0, 1, 0), smooth_noise(50, 0, 1, 1)),
        "reaction-diffusion": (plants.ReactionDiffusion(), 1e-3, *paper_inputs),
    }


def free_run(model, basis, plant, u: torch.Tensor, dt: float) -> torch.Tensor:
    """RK4 on all runs at once."""
    state, outputs, h = (
        np.repeat(basis.compress(plant.initial_state.numpy())[:, None], len(u), axis=1),
        [],
        dt / SUBSTEPS,
    )
    for inputs in u.numpy().transpose(1, 2, 0):

        def field(x, inputs=inputs):
            return sum(operator.apply(x, inputs) for operator in model.operators)

        for _ in range(SUBSTEPS):
            k1 = field(state)
            k2 = field(state + h / 2 * k1)
            k3 = field(state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + field(state + h * k3))
        if not np.isfinite(state).all():
            return torch.full((*u.shape[:2], 1), torch.inf)
        outputs.append(plant.output(basis.decompress(state).T))
    return torch.stack(outputs, dim=1)


def operator_inference(plant, u, y, dt, order):
    """The model and the basis. Derivatives are differences over each step, paired with the state at its middle."""

    def states(part):
        return torch.cat([plant.initial_state.expand(len(part), 1, -1), plant.states(part, dt)], dim=1)

    basis = opinf.basis.PODBasis(num_vectors=order).fit(states(u[:20])[:, ::5].flatten(0, 1).numpy().T)
    reduced = torch.cat([states(part) @ torch.tensor(basis.entries) for part in u.split(20)])
    cut = 4 * len(u) // 5
    columns = [
        part[:cut].flatten(0, 1).numpy().T
        for part in ((reduced[:, 1:] + reduced[:, :-1]) / 2, reduced.diff(dim=1) / dt, u)
    ]
    models = [
        opinf.models.ContinuousModel(operators, solver=opinf.lstsq.L2Solver(weight)).fit(*columns)
        for operators, weight in itertools.product(OPERATORS, REGULARISERS)
    ]
    return min(models, key=lambda model: float((free_run(model, basis, plant, u[cut:], dt) - y[cut:]).norm())), basis


@torch.no_grad()
def measured(name: str, order: int, budget: float, seeds: list[int]) -> dict:
    plant, dt, u, u_test = problems()[name]
    y, y_test = plant.simulate(u, dt), plant.simulate(u_test, dt)
    runs = [
        [sb.identify(u, y, dt, order, budget, seed, feedback=feedback, progress=False)(u_test, dt) for seed in seeds]
        for feedback in (False, True)
    ]
    runs.append([free_run(*operator_inference(plant, u, y, dt, order), plant, u_test, dt)])
    errors = [[float((each - y_test).square().mean().sqrt() / y_test.std()) for each in own] for own in runs]
    return {"errors": [float(np.median(own)) for own in errors]}


def main(args: argparse.Namespace) -> None:
    print(f"{'RMSE over the spread of y':<26}{'order':>6}{'identify':>10}{'feedback':>10}{'opinf':>10}")
    for name, order in itertools.product(args.plants, args.orders):
        key = [name, order, args.time_budget, args.seeds]
        errors = remembered(args.resume, key, partial(measured, *key))["errors"]
        print(f"{name:<26}{order:>6}" + "".join(f"{error:>10.1e}" for error in errors), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=list(problems()))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--orders", type=int, nargs="+", default=[4, 8])
    parser.add_argument("--time-budget", type=float, default=40.0)
    add_resume_option(parser)
    warnings.simplefilter("ignore")  # some of opinf's settings overflow, and are passed over
    main(parser.parse_args())
