"""The tasks of `sequences.py`: time series from the UCR and UEA archives, and the word problem of the group A5."""

import itertools
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

HALF_DROPPED = "OSULeaf, half dropped"
DATA_SETS = "JapaneseVowels", "BasicMotions", "OSULeaf", "ACSF1", "GunPoint", HALF_DROPPED
VALIDATION_SHARE = 0.25
GROUP_ORDER = 60


@dataclass(frozen=True)
class Series:
    """x (L, N, channels), dt (L, N) with zero on the padding, and labels (N,)."""

    x: Tensor
    dt: Tensor
    labels: Tensor

    def subset(self, runs) -> "Series":
        return Series(self.x[:, runs], self.dt[:, runs], self.labels[runs])


@cache
def read(name: str, split: str) -> tuple[list[Tensor], Tensor]:
    """The series (L, channels) and labels in one of aeon's files. aeon is not imported, as it pins an older Numba."""
    package = find_spec("aeon")
    if package is None:
        raise SystemExit("The data sets come with aeon: pip install --no-deps aeon")
    path = Path(package.origin).parent / "datasets" / "data" / name / f"{name}_{split}.ts"
    rows = [line.split(":") for line in path.read_text(encoding="utf-8").split("@data")[1].split()]
    series = [torch.from_numpy(np.array([part.split(",") for part in row[:-1]], np.float32).T) for row in rows]
    return series, torch.from_numpy(np.unique([row[-1] for row in rows], return_inverse=True)[1])


def half_dropped(x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """A random half of the steps, and the time from the one before. Every model also gets that time as a channel."""
    kept = torch.randperm(len(x), generator=generator)[: len(x) // 2].sort().values
    dt = kept.diff(prepend=kept.new_tensor([-1])).float()
    return torch.cat([x[kept], dt.unsqueeze(-1) - 2], dim=-1), dt


def splits(name: str, seed: int) -> tuple[Series, Series, Series]:
    """Training, validation and test data. The first two share the archive's training split, class by class."""
    generator, source = torch.Generator().manual_seed(seed), name.split(",")[0]
    values = torch.cat(read(source, "TRAIN")[0])

    def prepared(split: str) -> Series:
        series, labels = read(source, split)
        scaled = [(x - values.mean(0)) / values.std(0) for x in series]
        pairs = [half_dropped(x, generator) if name == HALF_DROPPED else (x, torch.ones(len(x))) for x in scaled]
        return Series(*(pad_sequence(list(parts)) for parts in zip(*pairs, strict=True)), labels)

    known = prepared("TRAIN")
    held = torch.zeros(len(known.labels), dtype=torch.bool)
    for label in known.labels.unique():
        members = (known.labels == label).nonzero().flatten()
        shuffled = members[torch.randperm(len(members), generator=generator)]
        held[shuffled[: round(VALIDATION_SHARE * len(members))]] = True
    return known.subset(~held), known.subset(held), prepared("TEST")


@cache
def products() -> Tensor:
    """The multiplication table of the even permutations of five things."""
    even = [p for p in itertools.permutations(range(5)) if sum(a > b for a, b in itertools.combinations(p, 2)) % 2 == 0]
    number = {permutation: i for i, permutation in enumerate(even)}
    return torch.tensor([[number[tuple(second[i] for i in first)] for second in even] for first in even])


def words(length: int, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Words (length, count) whose letters are drawn from the whole group, and the product up to each letter."""
    letters = torch.randint(GROUP_ORDER, (length, count), generator=generator)
    return letters, torch.stack(list(itertools.accumulate(letters, lambda a, b: products()[a, b])))
