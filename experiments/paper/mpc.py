"""Model predictive control of the paper's 1,000-state plant with a reduced model and its filter, beside tuned PI loops.

All controllers drive both inputs within the same limits, and meet the same set points, measurement noise and unmeasured
load. For each measure of the true output's error, each is tuned on one set of trials and then scored on another. With
preview, a controller is told the set points to come; without, only the present one.
"""

import argparse
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.optimize import differential_evolution, lsq_linear
from torch.nn.functional import pad

import sigbilinear as sb
from experiments.timing import timed
from sigbilinear.plants import ReactionDiffusion as Plant

DT, LIMIT, NOISE = 0.02, 3.0, 0.01
ORDER, HORIZON, ITERATIONS = 6, 8, 2  # the model's states, the steps in a plan, and the Gauss–Newton steps towards it
SET_POINTS, LOADS, HOLD = (0.75, 1.5), (-0.5, 0.5), 25  # two ranges, and the steps for which a set point holds
COARSE = 40  # states of the plant on which the PI search takes its thousands of trials
MEASURES = {"Mean absolute error": 1, "RMS error": 2}  # by their powers

# What the tuning tries: for MPC, move_cost and load_drift.
MPC_SETTINGS = list(itertools.product([1e-6, 1e-5, 1e-4, 1e-3], [0.03, 0.15, 0.75]))
PI_RANGES = {
    "proportional": [(0, 80), (0, 400)],
    "integral": [(0, 1000), (0, 2000)],
    "feedforward": [(-20, 40), (-200, 400)],
    "clamping": [(0, 1)],  # the share of the integration that stops at a limit
    "unwinding": [(0, 1)],  # the share of the excess over a limit that is taken off the integral in a step
    "smoothing": [(0, 0.9)],  # the pole of the measurements' filter
    "lead": [(0, 6)],  # how many steps early the set point is taken, rounded down
}

# From the measurements (runs,) and the set points from this step on (runs, ·) to the inputs (runs, 2).
Controller = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Trials:
    """Each (runs, L). A set point is for the end of its step, and the load is added to u₁."""

    set_points: np.ndarray
    loads: np.ndarray
    noise: np.ndarray

    @staticmethod
    def drawn(runs: int, changes: int, seed: int) -> "Trials":
        rng, steps = np.random.default_rng(seed), changes * HOLD
        set_points = rng.uniform(*SET_POINTS, (runs, changes)).repeat(HOLD, axis=1)
        loads = rng.uniform(*LOADS, (runs, changes))[:, (np.arange(steps) + HOLD // 2) // (2 * HOLD)]
        return Trials(set_points, loads, rng.normal(0, NOISE, (runs, steps)))

    def repeated(self, times: int) -> "Trials":
        return Trials(*(np.tile(part, (times, 1)) for part in (self.set_points, self.loads, self.noise)))


def closed_loop(plant: Plant, controller: Controller, trials: Trials) -> tuple[np.ndarray, ...]:
    """The true outputs (runs, L) and the inputs (runs, L, 2)."""
    y, state, outputs, inputs = plant.output(plant.initial_state), None, [], []
    for k in range(trials.noise.shape[1]):
        u = controller(y[..., 0].numpy() + trials.noise[:, k], trials.set_points[:, k:])
        y, state = plant.step(u + np.outer(trials.loads[:, k], [1, 0]), DT, state)
        outputs.append(y[:, 0].numpy())
        inputs.append(u)
    return np.stack(outputs, axis=1), np.stack(inputs, axis=1)


def size(errors: np.ndarray, power: int, axis: int | None = None) -> np.ndarray:
    return (np.abs(errors) ** power).mean(axis=axis) ** (1 / power)


def random_steps(runs: int, steps: int, seed: int) -> torch.Tensor:
    """Levels (runs, steps, 2) that are often at a limit, and last about 25 steps in the first run and 1 in the last."""
    rng = np.random.default_rng(seed)
    levels = LIMIT * rng.uniform(-1.3, 1.3, (runs, steps, 2)).clip(-1, 1)
    changes = rng.random(levels.shape) < np.geomspace(1 / HOLD, 1, runs)[:, None, None]
    latest = np.maximum.accumulate(np.where(changes, np.arange(steps)[:, None], 0), axis=1)
    return torch.from_numpy(np.take_along_axis(levels, latest, axis=1))


def learnt(plant: Plant, steps: int = 200) -> sb.BilinearSystem:
    """A signature with a fading memory, fitted to open-loop runs and reduced."""
    u = random_steps(32, steps, seed=0)
    model = sb.SignatureModel(2, 1, depth=4, decay=12.0).double().fit(u, plant.simulate(u, DT), DT, ridge=1e-9)
    return sb.reduce(model, order=ORDER, data=(u, DT))


def with_load(small: sb.BilinearSystem) -> sb.BilinearSystem:
    """One more state, which stays as it is and pushes the others as u₁ does at rest. It gives integral action."""
    A = pad(small.A.detach(), (0, 1, 0, 1))
    A[0, :-1, -1] = small.A[1].detach() @ small.operating_point([0, 0])[1]
    return sb.BilinearSystem(A, pad(small.C, (0, 1)), pad(small.s0, (0, 1))).requires_grad_(False)


@dataclass
class MPC:
    """It minimises Σ (y − set point)² + move_cost · Σ |Δu|² over the horizon, from the filtered state."""

    model: sb.BilinearSystem
    preview: bool
    move_cost: float
    load_drift: float  # the variance that the filter expects the load to gain in a unit of time

    def __post_init__(self) -> None:
        self.belief = self.plan = None
        self.process_cov = np.diag([0] * (self.model.order - 1) + [self.load_drift])

    def __call__(self, measured: np.ndarray, set_points: np.ndarray) -> np.ndarray:
        dt, options = DT, {"noise_std": NOISE, "process_cov": self.process_cov, "return_state": True}
        if self.plan is None:  # the first measurement ends no step, and the load is not known yet
            self.plan, dt, options["state_cov"] = np.zeros((len(measured), HORIZON, 2)), 0.0, self.process_cov
        *_, self.belief = self.model.forecast(self.plan[:, :1], measured[:, None, None], dt, self.belief, **options)
        known = np.arange(HORIZON).clip(max=set_points.shape[1] - 1 if self.preview else 0)
        runs = zip(self.plan, self.belief.x, set_points[:, known], strict=True)
        self.plan = np.stack([self._next_plan(*run) for run in runs])
        return self.plan[:, 0]

    def _next_plan(self, plan: np.ndarray, state: torch.Tensor, wanted: np.ndarray) -> np.ndarray:
        """Gauss–Newton steps within the limits, from the last plan (HORIZON, 2) moved on by one step."""
        count, weight = plan.size, self.move_cost**0.5
        moves, applied = weight * (np.eye(count) - np.eye(count, k=-2)), weight * np.pad(plan[0], (0, count - 2))
        u = np.vstack([plan[1:], plan[-1:]]).ravel()
        for _ in range(ITERATIONS):
            y, slopes = self._prediction(u, state)
            targets = np.concatenate([wanted - y + slopes @ u, applied])
            u = lsq_linear(np.vstack([slopes, moves]), targets, (-LIMIT, LIMIT), method="bvls").x
        return u.reshape(plan.shape).clip(-LIMIT, LIMIT)  # the solver can pass a limit by rounding

    @torch.enable_grad()
    def _prediction(self, u: np.ndarray, state: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        """y (HORIZON,) and ∂y/∂u. Copy k of the plan gives row k, so one backward pass gives them all."""
        copies = torch.tensor(u).reshape(HORIZON, 2).repeat(HORIZON, 1, 1).requires_grad_()
        y = self.model(copies, DT, state)[..., 0].diagonal()
        return y.detach().numpy(), torch.autograd.grad(y.sum(), copies)[0].flatten(1).numpy()


class PI:
    """A loop for each input, with feedforward from the set point, a measurement filter and two kinds of anti-windup."""

    def __init__(self, settings: np.ndarray) -> None:
        """`settings` is (1, ·) or (runs, ·), in the order of PI_RANGES."""
        ends = np.cumsum([len(ranges) for ranges in PI_RANGES.values()])
        self.settings = SimpleNamespace(**dict(zip(PI_RANGES, np.split(settings, ends[:-1], axis=1), strict=True)))
        self.integral, self.smoothed = 0.0, None

    def __call__(self, measured: np.ndarray, set_points: np.ndarray) -> np.ndarray:
        own, y = self.settings, measured[:, None]
        wanted = np.take_along_axis(set_points, own.lead.astype(int).clip(max=set_points.shape[1] - 1), axis=1)
        self.smoothed = y if self.smoothed is None else y + own.smoothing * (self.smoothed - y)
        error = wanted - self.smoothed
        gained = DT * own.integral * error
        asked = own.proportional * error + self.integral + gained + own.feedforward * (wanted - 1)  # y rests at 1
        u = asked.clip(-LIMIT, LIMIT)
        winding = gained * (asked - u) > 0
        self.integral = self.integral + gained * (1 - own.clamping * winding) + own.unwinding * (u - asked)
        return u


def tuned_pi(plant: Plant, trials: Trials, preview: bool, power: int, generations: int) -> np.ndarray:
    """The settings (1, ·) that differential evolution finds."""

    def errors(candidates: np.ndarray) -> np.ndarray:
        count = candidates.shape[1]
        repeated = trials.repeated(count)
        y, _ = closed_loop(plant, PI(candidates.T.repeat(len(trials.noise), axis=0)), repeated)
        return size((y - repeated.set_points).reshape(count, -1), power, axis=1)

    ranges = list(itertools.chain(*(PI_RANGES if preview else PI_RANGES | {"lead": [(0, 0)]}).values()))
    options = {"popsize": 5, "maxiter": generations, "tol": 1e-3, "polish": False, "seed": 0}
    return differential_evolution(errors, ranges, vectorized=True, updating="deferred", **options).x[None]


def tuned_mpc(plant: Plant, model: sb.BilinearSystem, trials: Trials) -> dict[int, tuple[float, float]]:
    """The best of MPC_SETTINGS without preview, for each measure's power."""
    errors = [closed_loop(plant, MPC(model, False, *own), trials)[0] - trials.set_points for own in MPC_SETTINGS]
    return {power: MPC_SETTINGS[np.argmin([size(error, power) for error in errors])] for power in MEASURES.values()}


def plot(trials: Trials, runs: dict[str, tuple[np.ndarray, ...]], path: Path) -> None:
    """The start of the first trial."""
    shown = slice(0, 6 * HOLD)
    wanted = trials.set_points[0, shown]
    edges = DT * np.arange(len(wanted) + 1)
    figure, (outputs, errors, *inputs) = plt.subplots(
        4, sharex=True, figsize=(8, 7), height_ratios=[2.5, 1.5, 1, 1], layout="constrained"
    )
    outputs.stairs(wanted, edges, baseline=None, color="black", linewidth=0.8, label="set point")
    for (name, (y, u)), colour in zip(runs.items(), ("C1", "C0", "C2"), strict=True):
        outputs.plot(edges[1:], y[0, shown], colour, label=name)
        errors.plot(edges[1:], DT * np.abs(y[0, shown] - wanted).cumsum(), colour)
        for i, ax in enumerate(inputs):
            ax.stairs(u[0, shown, i], edges, baseline=None, color=colour)
    outputs.set(ylabel="y", title="Control of the 1,000-state plant")
    outputs.legend()
    errors.set(ylabel="∫ |error| dt", ylim=(0, None))
    for ax, name in zip(inputs, ("u₁", "u₂"), strict=True):
        ax.set(ylabel=name, yticks=[-LIMIT, 0, LIMIT])
    inputs[-1].set(xlabel="t", xlim=(0, edges[-1]))
    figure.savefig(path, dpi=110)


def seconds_a_step(plant: Plant, controller: Controller) -> np.ndarray:
    """Of the controller alone, on one run."""
    seconds = []

    def watched(measured: np.ndarray, set_points: np.ndarray) -> np.ndarray:
        u, taken = timed(controller, measured, set_points)
        seconds.append(taken)
        return u

    closed_loop(plant, watched, Trials.drawn(1, 10, seed=3))
    return np.array(seconds)


@torch.no_grad()
def main(out: Path, generations: int) -> None:
    out.mkdir(parents=True, exist_ok=True)
    plant, tuning, test = Plant(), Trials.drawn(4, 10, seed=1), Trials.drawn(16, 10, seed=2)
    small, u_test = learnt(plant), random_steps(32, 200, seed=1)
    y_test = plant.simulate(u_test, DT)
    error = size((small(u_test, DT) - y_test).numpy(), 2)
    print(
        f"The model of {small.order} states has an RMS error of {error:.2g} on outputs that spread {y_test.std():.2g}"
    )
    model = with_load(small)
    mpc_settings, runs = tuned_mpc(plant, model, tuning), {}
    for preview, (measure, power) in itertools.product((False, True), MEASURES.items()):
        pi_settings = tuned_pi(Plant(COARSE), tuning, preview, power, generations)
        runs["PI", preview, power] = closed_loop(plant, PI(pi_settings), test)
        runs["MPC", preview, power] = closed_loop(plant, MPC(model, preview, *mpc_settings[power]), test)
        errors = {name: runs[name, preview, power][0] - test.set_points for name in ("PI", "MPC")}
        wins = (size(errors["MPC"], power, axis=1) < size(errors["PI"], power, axis=1)).sum()
        print(f"\n{measure}, {'with' if preview else 'no'} preview: MPC is ahead in {wins} of {len(test.noise)} trials")
        for name, settings in ("PI", pi_settings[0].round(2).tolist()), ("MPC", mpc_settings[power]):
            parts = np.abs(errors[name].reshape(-1, HOLD)) ** power
            moves = size(np.diff(runs[name, preview, power][1], axis=1), 1)
            print(
                f"{name:>4}: {size(errors[name], power):.4f}, of which {parts[:, :5].sum() / parts.sum():.0%} arises "
                f"within 5 steps of a change; mean move of an input {moves:.2f}; settings {settings}",
                flush=True,
            )
    shown = {"PI": runs["PI", False, 1], "MPC": runs["MPC", False, 1], "MPC with preview": runs["MPC", True, 1]}
    plot(test, shown, out / "mpc.png")
    milliseconds = 1e3 * seconds_a_step(plant, MPC(model, False, *mpc_settings[1]))
    print(f"\nA step of MPC takes {np.median(milliseconds):.1f} ms at the median, and at most {milliseconds.max():.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/mpc"))
    parser.add_argument("--generations", type=int, default=80, help="at most, in each search for PI settings")
    arguments = parser.parse_args()
    main(arguments.out, arguments.generations)
