"""`identify` on random step tests of first- and second-order plants: the gain, and the level at rest."""

import argparse
import warnings

import numpy as np
import scipy.signal

import sigbilinear as sb
from experiments.timing import timed


def step_test(seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    """u, y and the gain. The plant is a lag, two lags or a resonance, with a dead time, offsets and up to 2% noise."""
    random = np.random.default_rng(seed)
    rows = int(random.integers(300, 1500))
    tau, gain, size = rows * random.uniform(0.01, 0.12), random.choice([-1, 1]) * 10 ** random.uniform(-1, 1), 50.0
    turn, second = random.uniform(0.5, 3), random.uniform(1, 10)
    poles = np.array(([-1], [-1, -second], [-1 + 1j * turn, -1 - 1j * turn])[seed % 3])
    denominator = np.poly(np.exp(poles / tau)).real
    step = size * (np.arange(rows) >= random.uniform(0.03, 0.3) * rows)
    response = scipy.signal.lfilter(
        [0] * int(random.uniform(0, 0.5) * tau) + [gain * denominator.sum()], denominator, step
    )
    noise = abs(gain) * size * 10 ** random.uniform(-3, -1.7) * random.standard_normal(rows)
    return random.uniform(0, 30) + step, 21 + response + noise, gain


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--time-budget", type=float, default=300.0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # every step test is called poor excitation
    errors, times = [], []
    for seed in range(args.first_seed, args.first_seed + args.count):
        u, y, gain = step_test(seed)
        model, seconds = timed(sb.identify, u, y, 1.0, time_budget=args.time_budget, progress=False)
        times.append(seconds)
        low, high = model(np.repeat([u[0], u[-1]], 20_000), 1.0).detach().numpy()[[19_999, -1], 0]
        errors.append(
            [abs(value / (gain * (u[-1] - u[0]))) for value in (high - low - gain * (u[-1] - u[0]), low - 21)]
        )
        if max(errors[-1]) > 0.05:
            print(
                f"seed {seed}: gain off by {errors[-1][0]:.1%}, rest by {errors[-1][1]:.1%} of the step\n{model.report}"
            )
    gains, rests = np.array(errors).T
    print(f"{(gains <= 0.05).sum()} of {args.count} gains within 5%, the worst off by {gains.max():.2%}.")
    print(f"The level at rest is off by {rests.max():.2%} of the step at worst. Each took {np.mean(times):.1f} s.")
