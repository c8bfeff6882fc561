"""What the layers of `sequences.py` are asked to learn. A task builds a network around a layer, and scores it.

`layer(inputs, width, depth)` makes the layer, which maps (x, dt) to its states (L, B, width).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from experiments.accuracy import sequence_data as data

WIDTH, TEXT_WIDTH = 64, 128
LONGEST_TRAINED, TESTED_LETTERS = 20, (20, 200)
LETTERS_IN_A_BATCH, MASTERED = 1280, 0.7
CONTEXT, AHEAD = 96, 12  # half-hours: two days, and six hours
Layer = Callable[[int, int, int], nn.Module]


@dataclass(frozen=True)
class Trial:
    """A network, the loss of its next batch, its merit in validation (more is better), and its test scores."""

    network: nn.Module
    loss: Callable[[], Tensor]
    merit: Callable[[], list[float]]
    test: Callable[[], list[float]]


def classifier_head(classes: int) -> nn.Module:
    return nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, classes))


def accuracy(scores: Tensor, labels: Tensor) -> float:
    return float((scores.argmax(-1) == labels).float().mean())


def classifier_merit(scores: Tensor, labels: Tensor) -> list[float]:
    """Accuracy, and between equals the loss."""
    return [accuracy(scores, labels), -float(cross_entropy(scores, labels))]


def classification(name: str, layer: Layer, seed: int, text: Path) -> Trial:
    """The head sees the states' mean over time."""
    training, validation, test = data.splits(name, seed)
    core, head = layer(training.x.shape[-1], WIDTH, 1), classifier_head(int(training.labels.max()) + 1)

    def scored(series: data.Series) -> tuple[Tensor, Tensor]:
        shares = (series.dt / series.dt.sum(0)).unsqueeze(-1)
        return head((core(series.x, series.dt) * shares).sum(0)), series.labels

    def loss() -> Tensor:
        batch = training.subset(torch.randperm(len(training.labels))[:16])
        return cross_entropy(*scored(batch), label_smoothing=0.1)

    network = nn.ModuleList([core, head])
    return Trial(network, loss, lambda: classifier_merit(*scored(validation)), lambda: [accuracy(*scored(test))])


def word_problem(layer: Layer, seed: int, text: Path) -> Trial:
    """Name the product so far at every letter. Words start with two letters, and gain one as the last is mastered."""
    embedding = nn.Embedding(data.GROUP_ORDER, WIDTH)
    network = nn.Sequential(embedding, layer(WIDTH, WIDTH, 1), classifier_head(data.GROUP_ORDER))
    generator, length, recent = torch.Generator().manual_seed(seed), 2, 0.0

    def loss() -> Tensor:
        nonlocal length, recent
        if recent > MASTERED and length < LONGEST_TRAINED:
            length, recent = length + 1, 0.0
        letters, products = data.words(length, LETTERS_IN_A_BATCH // length, generator)
        scores = network(letters)
        recent += 0.1 * (accuracy(scores[-1], products[-1]) - recent)
        return cross_entropy(scores.flatten(0, 1), products.flatten(), label_smoothing=0.1)

    def merit() -> list[float]:
        letters, products = data.words(LONGEST_TRAINED, 1000, generator)
        return classifier_merit(network(letters).flatten(0, 1), products.flatten())

    def test() -> list[float]:
        letters, products = data.words(max(TESTED_LETTERS), 1000, generator)
        scores = network(letters)
        return [accuracy(scores[k - 1], products[k - 1]) for k in TESTED_LETTERS]

    return Trial(network, loss, merit, test)


def language(unit: str, length: int, layer: Layer, seed: int, text: Path) -> Trial:
    """Predict the next word or letter, in pieces of this length. The score is the perplexity."""
    training, validation, test = data.pieces(text, unit, length)
    size = int(training.max()) + 1
    embedding = nn.Embedding(size, TEXT_WIDTH)
    network = nn.Sequential(embedding, layer(TEXT_WIDTH, TEXT_WIDTH, 1), nn.Linear(TEXT_WIDTH, size))
    generator = torch.Generator().manual_seed(seed)

    def entropy(pieces: Tensor) -> Tensor:
        return cross_entropy(network(pieces[:-1]).flatten(0, 1), pieces[1:].flatten())

    def loss() -> Tensor:
        return entropy(training[:, torch.randint(training.shape[1], (20,), generator=generator)])

    return Trial(network, loss, lambda: [-float(entropy(validation))], lambda: [float(entropy(test).exp())])


def regression(splits: list[tuple[Tensor, Tensor]], depth: int, layer: Layer, seed: int) -> Trial:
    """Map x (L, N, inputs) to y (L', N, outputs), which goes with its last L' steps. The score is the RMSE."""
    training, validation, test = splits
    network = nn.Sequential(layer(training[0].shape[-1], WIDTH, depth), nn.Linear(WIDTH, training[1].shape[-1]))
    generator = torch.Generator().manual_seed(seed)

    def error(x: Tensor, y: Tensor) -> Tensor:
        return mse_loss(network(x)[-len(y) :], y)

    def loss() -> Tensor:
        runs = torch.randint(training[0].shape[1], (32,), generator=generator)
        return error(*(part[:, runs] for part in training))

    return Trial(network, loss, lambda: [-float(error(*validation))], lambda: [float(error(*test).sqrt())])


def forecasting(layer: Layer, seed: int, text: Path) -> Trial:
    return regression(data.demand_windows(CONTEXT, AHEAD), 1, layer, seed)


def plant(simulate: Callable[[Tensor], Tensor], layer: Layer, seed: int, text: Path) -> Trial:
    return regression(data.plant_runs(simulate), 2, layer, seed)


@dataclass(frozen=True)
class Task:
    """How a trial is made, what its scores are, and its two budgets."""

    trial: Callable[[Layer, int, Path], Trial]
    scores: tuple[str, ...]
    steps: int
    seconds: float


def _data_set(name: str, seconds: float) -> Task:
    return Task(partial(classification, name), ("accuracy",), 200, seconds)


TASKS = {
    "words": Task(partial(language, "words", 35), ("perplexity",), 600, 10),
    "letters": Task(partial(language, "letters", 64), ("perplexity",), 600, 10),
    "demand": Task(forecasting, ("RMSE",), 600, 10),
    "hysteresis": Task(partial(plant, data.hysteresis), ("RMSE",), 600, 10),
    "tanks": Task(partial(plant, data.tanks), ("RMSE",), 600, 10),
    "JapaneseVowels": _data_set("JapaneseVowels", 10),
    "BasicMotions": _data_set("BasicMotions", 10),
    "OSULeaf": _data_set("OSULeaf", 30),
    "ACSF1": _data_set("ACSF1", 30),
    "GunPoint": _data_set("GunPoint", 10),
    data.HALF_DROPPED: _data_set(data.HALF_DROPPED, 30),
    "A5": Task(word_problem, tuple(f"letter {k}" for k in TESTED_LETTERS), 2000, 60),
}
