"""On the paper's problem: the bound against the worst inputs found, the expected error against simulation, and what
optimising gains. It prints the figures of docs/reduction.md.
"""

import torch
from torch import Tensor

import sigbilinear as sb
from experiments.timing import timed
from sigbilinear import plants

RUNS, STEPS, DT, INTENSITY = 1000, 1000, 1e-3, 0.2
SHOWN = 4, 8, 12, 16, 20, 25
ENERGIES = 0.04, 1.0, 4.0


def distances(model, small, u: Tensor, dt: float) -> Tensor:
    """(∫|y − y_small|²)^½ for each run of u: a sum for sampled systems, and otherwise Simpson's rule on every step."""
    if getattr(small, "sample_time", None) is not None:
        return (dt * (model(u, dt) - small(u, dt)).square().sum((1, 2))).sqrt()
    u = torch.cat([u[:, :1], u.repeat_interleave(2, dim=1)], dim=1)
    steps, weights = u.new_full(u.shape[1:2], dt / 2), u.new_full(u.shape[1:2], dt / 3)
    steps[0], weights[1::2], weights[[0, -1]] = 0, 2 * dt / 3, dt / 6
    return ((model(u, steps) - small(u, steps)).square().sum(2) @ weights).sqrt()


def worst_inputs(model, small, u: Tensor, dt: float, energy, offset=0.0, rounds: int = 30) -> tuple[Tensor, Tensor]:
    """Climb from each run of u by projected gradients: the errors, descending, and their inputs less the offset.

    `energy` is a limit on all the inputs together, or a list with one for each.
    """
    energy, offset = u.new_tensor(energy), u.new_tensor(offset)

    def full(v: Tensor) -> Tensor:
        squares = dt * v.square().sum(1 if energy.ndim else (1, 2), keepdim=True)
        return v * (energy / squares.clamp(min=1e-300)).sqrt()

    for _ in range(rounds):
        v = full(u).requires_grad_()
        errors = distances(model, small, offset + v, dt)
        u = v.detach() + 0.7 * full(torch.autograd.grad(errors.sum(), v)[0])
    errors, ranking = errors.detach().sort(descending=True)
    return errors, v.detach()[ranking]


def worst_error(model, small, energy: float, starts: int = 64) -> float:
    """Over one unit of time: a coarse search from seeded random inputs, of which the best go on with finer steps."""
    u = torch.randn(starts, 5, model.inputs, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    _, u = worst_inputs(model, small, u.repeat_interleave(2, dim=1), 1 / 10, energy)
    return float(worst_inputs(model, small, u[:4].repeat_interleave(10, dim=1), 1 / 100, energy)[0][0])


def row(label: str, values, form: str) -> None:
    print(f"| {label} | " + " | ".join(f"{value:{form}}" for value in values) + " |", flush=True)


def simulated_error(model, small, batches: int = 10) -> float:
    noises = (plants.white_noise(RUNS, STEPS, 2, DT, INTENSITY, seed) for seed in range(1, batches + 1))
    return (sum(plants.l2_error(model(u, DT), small(u, DT), DT) ** 2 for u in noises) / batches) ** 0.5


def certificates(model, exact) -> None:
    balancing = sb.balance(model, 1.0, INTENSITY)
    smalls = {order: balancing.truncate(order).requires_grad_(False) for order in range(2, 26)}
    bounds = {order: timed(sb.error_bound, model, small, 1.0, 1.0) for order, small in smalls.items()}
    ratios = {order: bounds[order][0] / worst_error(exact, small, 1.0) for order, small in smalls.items()}
    expected = [timed(sb.expected_error, model, smalls[order], 1.0, INTENSITY) for order in SHOWN]
    row("Order", SHOWN, "d")
    row("expected_error", (value for value, _ in expected), ".2e")
    row("Simulated", (simulated_error(exact, smalls[order]) for order in SHOWN), ".2e")
    row("error_bound, energy 1", (bounds[order][0] for order in SHOWN), ".3f")
    for energy in ENERGIES:
        over = (sb.error_bound(model, smalls[r], 1.0, energy) / worst_error(exact, smalls[r], energy) for r in SHOWN)
        row(f"Bound over the worst found, energy {energy:g}", over, ".1f")
    print("\nAt energy 1, by order: " + ", ".join(f"{order}: {ratio:.1f}" for order, ratio in ratios.items()))
    print(f"At the exact order, the bound at energy 1 is {sb.error_bound(model, balancing.truncate(26), 1.0, 1.0):.0e}")
    slowest = (max(seconds for _, seconds in calls) for calls in (expected, bounds.values()))
    print("The slowest expected_error took {:.2f} s, and the slowest error_bound {:.2f} s\n".format(*slowest))


def optimisation(model, exact) -> None:
    u, orders = plants.sinusoids(range(1, 1001), STEPS, DT), (4, 8, 16)
    y = exact(u, DT)
    starts = [sb.reduce(model, order, 1.0, INTENSITY).requires_grad_(False) for order in orders]
    results = [timed(sb.reduce, model, order, 1.0, INTENSITY, optimise=True) for order in orders]
    pairs = [(start, best.requires_grad_(False)) for start, (best, _) in zip(starts, results, strict=True)]

    def compared(label: str, measure) -> list[float]:
        values = [(measure(start), measure(best)) for start, best in pairs]
        row(label, (f"{before:.2e} -> {after:.2e} ({before / after:.1f}x)" for before, after in values), "s")
        return [after for _, after in values]

    def each(small) -> Tensor:
        return (small(u, DT) - y).norm(dim=(1, 2))

    row("Order", orders, "d")
    compared("expected_error", lambda small: sb.expected_error(model, small, 1.0, INTENSITY))
    compared("Simulated", lambda small: simulated_error(exact, small))
    compared("The sinusoids", lambda small: plants.l2_error(y, small(u, DT), DT))
    row("Sinusoids that get worse, of 1,000", (int((each(best) > each(start)).sum()) for start, best in pairs), "d")
    worst = compared("Worst found, energy 1", lambda small: worst_error(exact, small, 1.0))
    bounds = compared("error_bound, energy 1", lambda small: sb.error_bound(model, small, 1.0, 1.0))
    row("Bound over the worst found, optimised", (a / b for a, b in zip(bounds, worst, strict=True)), ".1f")
    row("Seconds", (seconds for _, seconds in results), ".0f")


def main() -> None:
    u = plants.white_noise(RUNS, STEPS, 2, DT, INTENSITY)
    y = plants.ReactionDiffusion().simulate(u, DT, progress=True)
    model = sb.SignatureModel(2, 1, depth=5).double().fit(u, y, DT, ridge=0).requires_grad_(False)
    # It has the model's outputs to rounding, and is quicker to simulate.
    exact = sb.reduce(model, order=26, input_scale=1.0).requires_grad_(False)
    certificates(model, exact)
    optimisation(model, exact)


if __name__ == "__main__":
    main()
