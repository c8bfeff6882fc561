"""The paper's experiment at full size, in the Ito and the held-noise setting: its errors and its three figures."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import sigbilinear as sb
from experiments.memory import peak_memory
from experiments.timing import timed
from sigbilinear import plants, plots

RUNS, STEPS, DT, INTENSITY = 1000, 1000, 1e-3, 0.2
PAPER_ERROR = 3.7302e-3
ORDERS = list(range(2, 27))
PAPER_BY_ORDER = {8: "> 1e-1", 12: "> 1e-1", 16: "> 1e-1", 20: "~ 2e-2", 25: "~ 2e-2", 26: "exact"}


def plot_outputs(y: torch.Tensor, path: Path) -> None:
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    for k in 1, 10, 50:
        ax.plot(DT * torch.arange(1, STEPS + 1), y[k - 1, :, 0], label=f"k = {k}")
    ax.set(xlabel="t", ylabel="y", title="The plant's output for u = (cos kt, sin kt)")
    ax.legend()
    figure.savefig(path, dpi=130)


def plot_errors(model: sb.SignatureModel, curves: dict, levels: dict, path: Path) -> None:
    """The measured errors, and beside them what is known of the last curve's systems with no data."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    plots.plot_error_by_order(ORDERS, curves, reference=levels, ax=left)
    left.set_title("Measured on the sinusoids")
    balancing, (setting, measured) = sb.balance(model, 1.0, INTENSITY), list(curves.items())[-1]
    inexact = [balancing.truncate(order) for order in ORDERS[:-1]]
    known = {
        "error_bound, energy = 1": [sb.error_bound(model, small, 1.0, 1.0) for small in inexact],
        f"expected_error, input_scale = {INTENSITY:g}": [sb.expected_error(model, s, 1.0, INTENSITY) for s in inexact],
        "measured on the sinusoids": measured[:-1],
    }
    plots.plot_error_by_order(ORDERS[:-1], known, ax=right)
    right.set_title(f"Bound and expected error: {setting}")
    right.legend(loc="center right")
    figure.savefig(path, dpi=110)


def print_defaults(model: sb.SignatureModel, u_test: torch.Tensor, y_test: torch.Tensor) -> None:
    """The same row for a model that was fitted, and is reduced, with no tuning argument."""
    y_model = model(u_test, DT)
    errors = (plants.l2_error(y_model, sb.reduce(model, order)(u_test, DT), DT) for order in PAPER_BY_ORDER)
    print(f"{'defaults':<18}" + "".join(f"{error:>10.1e}" for error in errors), end="")
    print(f"   with E_sig = {plants.l2_error(y_test, y_model, DT):.2e}")


@torch.no_grad()
def main(out: Path) -> None:
    plant = plants.ReactionDiffusion()
    out.mkdir(parents=True, exist_ok=True)
    u, u_test = plants.white_noise(RUNS, STEPS, 2, DT, INTENSITY), plants.sinusoids(range(1, 1001), STEPS, DT)
    y_test = plant.simulate(u_test, DT, progress=True)
    plot_outputs(y_test, out / "outputs.png")
    curves, levels, hankel = {}, {}, None
    for setting, ito in ("Ito", True), ("held noise", False):
        y = plant.simulate(u, DT, ito=ito, progress=True)
        model = sb.SignatureModel(2, 1, depth=5).double().fit(u, y, DT, ridge=0, ito=ito)
        y_model = model(u_test, DT)
        levels[f"E_sig, {setting}"] = error = plants.l2_error(y_test, y_model, DT)
        print(f"\n{setting}: E_sig = {error:.2e} (the paper: {PAPER_ERROR:.2e})")
        print(f"{'E_MOR at order':<18}" + "".join(f"{order:>10}" for order in PAPER_BY_ORDER))
        print(f"{'the paper':<18}" + "".join(f"{text:>10}" for text in PAPER_BY_ORDER.values()))
        for scale in 1.0, INTENSITY:
            balancing = sb.balance(model, horizon=1.0, input_scale=scale)
            errors = {r: plants.l2_error(y_model, balancing.truncate(r)(u_test, DT), DT) for r in ORDERS}
            curves[f"{setting}, input_scale = {scale:g}"] = list(errors.values())
            print(f"{f'input_scale = {scale:g}':<18}" + "".join(f"{errors[order]:>10.1e}" for order in PAPER_BY_ORDER))
        print_defaults(sb.SignatureModel(2, 1, depth=5).double().fit(u, y, DT, ito=ito), u_test, y_test)
        balancing = sb.balance(model, input_scale=1.0)
        hankel = plots.plot_hankel_values(balancing.hankel_values[:50], ax=hankel and hankel.axes[0], label=setting)
        exact = balancing.truncate(26)
        double = exact(u_test, DT)
        print(
            f"order 26, float32 against float64: {(exact.float()(u_test.float(), DT) - double).abs().max():.1e} at most"
        )
    hankel.savefig(out / "hankel_values.png", dpi=130)
    plot_errors(model, curves, levels, out / "error_by_order.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    folder = parser.parse_args().out
    _, seconds = timed(main, folder)
    print(f"\n{seconds:.0f} s, peak memory {peak_memory() / 2**30:.2f} GiB; figures are in {folder}")
