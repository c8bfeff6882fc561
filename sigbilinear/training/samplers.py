"""Which spans make each batch, and each process's share of them, in an order that survives a restart."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from torch.utils.data import DistributedSampler, SequentialSampler

from sigbilinear.training.spans import BLANK


class Schedule(Protocol):
    batches: int  # in an epoch

    def epoch(self, random: np.random.Generator | None) -> list[np.ndarray]:
        """The numbers of the spans in each batch, shuffled if there is a generator."""


class Independent:
    """Spans that can come in any order. None is repeated to fill the last batch."""

    def __init__(self, count: int, rows: int) -> None:
        self.count, self.rows = count, rows
        self.batches = math.ceil(count / rows)

    def epoch(self, random: np.random.Generator | None) -> list[np.ndarray]:
        order = np.arange(self.count) if random is None else random.permutation(self.count)
        return np.split(order, range(self.rows, self.count, self.rows))


class Chained:
    """Chains of spans, of these lengths and numbered end to end. Each stays in one row of successive batches.

    The chains are dealt to the rows once, longest first, so that all epochs are equally long. Each epoch then shuffles
    every row's own. There are as many rows for each of the `ranks`.
    """

    def __init__(self, lengths: list[int], rows: int, ranks: int) -> None:
        ends = itertools.accumulate(lengths)
        chains = [range(end - length, end) for length, end in zip(lengths, ends, strict=True)]
        self.rows: list[list[range]] = [[] for _ in range(min(rows, ranks * math.ceil(len(chains) / ranks)))]
        loads = [(0, row) for row in range(len(self.rows))]
        for chain in sorted(chains, key=len, reverse=True):
            load, row = loads[0]
            self.rows[row].append(chain)
            heapq.heapreplace(loads, (load + len(chain), row))
        self.batches = max(loads)[0]

    def epoch(self, random: np.random.Generator | None) -> list[np.ndarray]:
        table = np.full((self.batches, len(self.rows)), BLANK)
        for row, chains in enumerate(self.rows):
            order = range(len(chains)) if random is None else random.permutation(len(chains))
            numbers = [number for i in order for number in chains[i]]
            table[: len(numbers), row] = numbers
        return list(table)


class Shares(DistributedSampler):
    """One process's share of each global batch.

    The batches of all epochs form one stream that depends on the seed alone. A pass starts after the `taken()` batches
    that training has had, so it resumes rightly even in mid-epoch. Lightning leaves a `DistributedSampler` in place.
    """

    def __init__(
        self, schedule: Schedule, rank: int, ranks: int, seed: int | None, taken: Callable[[], int] | None
    ) -> None:
        super().__init__(range(ranks), ranks, rank, shuffle=seed is not None, seed=seed or 0)  # type: ignore[arg-type]
        self.schedule, self.taken, self.passes = schedule, taken, 0

    def __len__(self) -> int:
        return self.schedule.batches

    def __iter__(self) -> Iterator[list[int]]:
        first = self.passes * len(self) if self.taken is None else self.taken()
        self.passes += 1
        for number in range(first, first + len(self)):
            epoch, place = divmod(number, len(self))
            if place == 0 or number == first:
                batches = self.schedule.epoch(np.random.default_rng([self.seed, 1 + epoch]) if self.shuffle else None)
            yield batches[place][self.rank :: self.num_replicas].tolist()


class SharesInOrder(Shares, SequentialSampler):  # type: ignore[misc]
    """Shares that are not shuffled. For `overfit_batches`, Lightning replaces any sampler that is not of this kind."""
