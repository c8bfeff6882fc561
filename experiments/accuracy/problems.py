"""The identification problems: training recordings, test sets and published scores."""

import csv
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

import sigbilinear as sb
from sigbilinear import plants
from sigbilinear.recordings import read_recording


@dataclass(frozen=True)
class Problem:
    """`tests` are pairs (u, y) of stacked runs. The first `window` outputs may set the state, and go unscored."""

    u: torch.Tensor
    y: torch.Tensor
    dt: float
    tests: dict[str, tuple[torch.Tensor, torch.Tensor]]
    window: int
    max_order: int
    unit: str
    unit_size: float
    published: dict[str, tuple[float, ...]]

    def scores(self, predict: Callable[[torch.Tensor, torch.Tensor], torch.Tensor]) -> list[float]:
        """The RMSE over all runs and outputs of each test set, for `predict(u, first outputs)`."""
        with torch.no_grad():
            errors = [(predict(u, y[:, : self.window]) - y)[:, self.window :] for u, y in self.tests.values()]
        return [float(error.square().mean().sqrt()) / self.unit_size for error in errors]


@dataclass(frozen=True)
class FieldSet:
    """Recordings as pairs (u, y) of arrays (L, channels)."""

    train: list[tuple[np.ndarray, np.ndarray]]
    test: list[tuple[np.ndarray, np.ndarray]]
    dt: float

    def errors(self, predict: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """The RMSE (recordings, outputs) of `predict(u, first outputs)` after those outputs."""
        rows = []
        for u, y in self.test:
            window = min(50, len(u) // 10)
            with np.errstate(all="ignore"):
                rows.append(np.sqrt(np.mean((predict(u, y[:window]) - y)[window:] ** 2, axis=0)))
        return np.nan_to_num(rows, nan=np.inf, posinf=np.inf)

    def score(self, errors: np.ndarray) -> float:
        """RMSEs over the test output's standard deviation, averaged over outputs and recordings."""
        return float(np.mean(errors / np.array([y.std(axis=0) for _, y in self.test])))

    def within_training(self, share: float = 0.75) -> "FieldSet":
        """The first part of each training recording against the rest."""
        cuts = [(u, y, int(share * len(u))) for u, y in self.train]
        return FieldSet([(u[:k], y[:k]) for u, y, k in cuts], [(u[k:], y[k:]) for u, y, k in cuts], self.dt)


def field_table(data: Path) -> dict[str, dict[str, str]]:
    """Each set's row of `baselines.csv`."""
    with (data / "field" / "baselines.csv").open(encoding="utf-8", newline="") as stream:
        return {row["set"]: row for row in csv.DictReader(stream)}


def field_names(data: Path, parts: tuple[str, ...] = ("build", "check")) -> list[str]:
    """`identify` is developed on the sets marked build. Those marked check are for judging it."""
    return [name for name, row in field_table(data).items() if row["part"] in parts]


def field_set(data: Path, name: str) -> FieldSet:
    with np.load(data / "field" / f"{name}.npz") as file:
        keys = [sorted(key[1:] for key in file.files if key.startswith(f"u_{part}")) for part in ("train", "test")]
        parts = [[(file["u" + key].astype(float), file["y" + key].astype(float)) for key in each] for each in keys]
        return FieldSet(*parts, float(file["dt"]))


def _columns(path: Path, u: str, y: str) -> tuple[torch.Tensor, torch.Tensor]:
    recording = read_recording(path, [u], [y], dt=1.0)
    return torch.tensor(recording.u)[None], torch.tensor(recording.y)[None]


def paper(data: Path | None = None) -> Problem:
    plant, dt = plants.ReactionDiffusion(), 1e-3
    u, test = plants.white_noise(1000, 1000, 2, dt), plants.sinusoids(range(1, 1001), 1000, dt)
    tests = {"sinusoids": (test, plant.simulate(test, dt))}
    return Problem(u, plant.simulate(u, dt), dt, tests, 0, 10, "", 1.0, {"paper, 26 states": (3.73e-3,)})


def silverbox(data: Path) -> Problem:
    u, y = _columns(data / "silverbox" / "SNLS80mV.csv", "V1", "V2")
    spans = {"multisine": (105712, 127400), "arrow": (100, 40575), "arrow, no extrapolation": (100, 32100)}
    tests = {name: (u[:, a:b], y[:, a:b]) for name, (a, b) in spans.items()}
    published = {
        "linear": (6.96, 14.4, 6.58),
        "polynomial NARX": (0.640, 2.25, 0.571),
        "GP NARX": (0.301, 0.60, 0.259),
        "GRU": (1.49, 2.80, 0.947),
        "LSTM": (1.50, 2.68, 0.960),
        "SUBNET": (0.36, 1.4, 0.32),
        "PNLSS": (math.nan, 0.26, math.nan),
    }
    return Problem(u[:, 40650:105712], y[:, 40650:105712], 1 / 610.35, tests, 50, 40, "mV", 1e-3, published)


def tanks(data: Path) -> Problem:
    path = data / "cascaded_tanks" / "dataBenchmark.csv"
    scores = {"linear": 0.588, "polynomial NARX": 0.413, "GP NARX": 0.622, "GRU": 0.396, "LSTM": 0.490, "SUBNET": 0.306}
    published = {name: (score,) for name, score in (scores | {"grey box": 0.191}).items()}
    return Problem(
        *_columns(path, "uEst", "yEst"), 4.0, {"test": _columns(path, "uVal", "yVal")}, 50, 40, "V", 1.0, published
    )


def mirror(data: Path) -> Problem:
    def runs(signal: str, level: int, split: str) -> torch.Tensor:
        """One run for each realisation, its periods end to end."""
        values = np.load(data / "fine_steering_mirror" / f"{signal}_{level}mV_{split}.npy")
        return torch.tensor(values, dtype=torch.float64).permute(2, 3, 0, 1).flatten(1, 2)

    levels = 100, 200, 300
    u, y = (torch.cat([runs(signal, level, "train") for level in levels]) for signal in "uy")
    tests = {f"{level} mV": (runs("u", level, "test"), runs("y", level, "test")) for level in levels}
    published = {"linear, 28 states": (0.252, 0.179, 0.658), "nonlinear LFR": (0.0866, 0.131, 0.169)}
    return Problem(u, y, 1 / 6400, tests, 100, 64, "um", 1e-6, published)


def _of_field(data: Path, name: str, tests: list[str], *description) -> Problem:
    found = field_set(data, name)
    (u, y), *others = ([torch.tensor(part)[None] for part in pair] for pair in found.train + found.test)
    return Problem(u, y, found.dt, dict(zip(tests, map(tuple, others), strict=True)), 50, 40, *description)


def bouc_wen(data: Path) -> Problem:
    published = {"PNLSS": (1.87e-5, math.nan), "dynoNet": (4.52e-5, math.nan)}
    return _of_field(data, "bouc_wen", ["multisine", "sweep"], "m", 1.0, published)


def emps(data: Path) -> Problem:
    return _of_field(data, "emps", ["test"], "mm", 1e-3, {"ARX": (12.6,), "dynoNet": (2.64,)})


def ced(data: Path) -> Problem:
    found = field_set(data, "ced")
    u, y = (torch.tensor(np.stack(parts)) for parts in zip(*found.train, strict=True))
    tests = {
        name: tuple(torch.tensor(part)[None] for part in pair) for name, pair in zip("12", found.test, strict=True)
    }
    return Problem(u, y, found.dt, tests, 10, 40, "", 1.0, {"SUBNET": (0.115, 0.074), "tsfast's LSTM": (0.045, 0.061)})


PROBLEMS: dict[str, Callable[..., Problem]] = {
    each.__name__: each for each in (paper, silverbox, tanks, mirror, bouc_wen, emps, ced)
}


def prepare() -> None:
    """One thread, and the kernels compiled before anything is timed."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    u = np.random.default_rng(0).standard_normal(8000)
    sb.identify(u, np.tanh(u + np.roll(u, 1)), 1.0, effort=3, feedback=True, progress=False)
