"""Words, their order, and the sparse A_i of the bilinear system that the features solve.

A word is a tuple of letters: 0 is time and 1…m are the inputs. Words are ordered by length and then in Kronecker
order. Level k holds the words with k input letters. Between input letters, a run of a time letters picks filter a of
that level's bank (F_k, g_k):

    X_k' = F_k X_k + g_k ⊗ X_{k−1} ⊗ u.

The plain signature is the case in which every F_k is a shift.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

Word = tuple[int, ...]
COUNTLESS = 10**30


@dataclass(frozen=True)
class Bank:
    """Filters x' = F x + g v. Filter a counts as `cost[a]` time letters; a prefix of equal costs stands alone."""

    F: np.ndarray
    g: np.ndarray
    cost: np.ndarray


@dataclass(frozen=True)
class SparseSystem:
    """A[letter, row, column] = values, for index = (letter, row, column). The state starts at (1, 0, …, 0).

    `rate` bounds the norm of A_0's diagonal blocks. A product of more than `degree` other blocks vanishes.
    """

    size: int
    letters: int
    index: Tensor
    values: Tensor
    rate: float
    degree: int

    def matrices(self, device: torch.device) -> Tensor:
        """The A_i as one sparse float64 tensor, (m+1, n, n)."""
        shape = self.letters, self.size, self.size
        return torch.sparse_coo_tensor(self.index, self.values, shape, device=device, check_invariants=False).coalesce()

    def in_units(self, centre: Sequence[float], unit: Sequence[float]) -> "SparseSystem":
        """The system that u drives as (u − centre) / unit drives this one."""
        letters = self.index[0]
        values = self.values / self.values.new_tensor([1.0, *unit])[letters]
        shifts = -values * self.values.new_tensor([0.0, *centre])[letters]
        in_drift = self.index * self.index.new_tensor([[0], [1], [1]])
        index = torch.cat([self.index, in_drift[:, shifts != 0]], dim=1)
        return replace(self, index=index, values=torch.cat([values, shifts[shifts != 0]]))


def feature_count(inputs: int, depth: int) -> int:
    """n = 1 + (m+1) + … + (m+1)^N, the size of the plain signature of m inputs at depth N."""
    return int(((inputs + 1) ** (depth + 1) - 1) // inputs)


def plain_words(inputs: int, depth: int) -> list[Word]:
    return [word for length in range(depth + 1) for word in itertools.product(range(inputs + 1), repeat=length)]


def plain_system(inputs: int, depth: int) -> SparseSystem:
    """The paper's A_i: appending letter a to word number j gives word number (m+1)·j + 1 + a."""
    letters, size = inputs + 1, feature_count(inputs, depth)
    child = torch.arange(size - 1, device="cpu")
    index = torch.stack([child % letters, child + 1, child // letters])
    return SparseSystem(size, letters, index, torch.ones_like(child, dtype=torch.float64), 0.0, depth)


def shift_bank(rates: Sequence[float]) -> Bank:
    """Repeated integration, with filter a forgetting at `rates[a]`."""
    size = len(rates)
    return Bank(np.eye(size, k=-1) - np.diag(rates), np.eye(1, size)[0], np.arange(size))


def filter_costs(poles: Sequence[complex], costs: Sequence[int] | None = None) -> np.ndarray:
    """The `cost` of a bank whose poles have these costs, by default their places. A complex pole has two filters."""
    return np.repeat(range(len(poles)) if costs is None else costs, [2 if pole.imag else 1 for pole in poles])


def orthonormal_bank(poles: Sequence[complex]) -> Bank:
    """Filters with orthonormal impulse responses (Takenaka–Malmquist): F + Fᵀ + g gᵀ = 0, F block triangular.

    A complex pole stands for its conjugate pair and gives two filters.
    """
    cost = filter_costs(poles)
    F, g = np.zeros((len(cost), len(cost))), np.zeros(len(cost))
    for pole, a in zip(poles, np.searchsorted(cost, np.arange(len(poles))), strict=True):
        g[a] = math.sqrt(-(4 if pole.imag else 2) * pole.real)
        if pole.imag:
            F[a, a + 1], F[a + 1, a] = abs(pole), -abs(pole)
    outer = np.outer(g, g)
    return Bank(F - np.tril(outer, -1) - np.diag(np.diag(outer)) / 2, g, cost)


def word_count(inputs: int, costs: Sequence[np.ndarray], budgets: Sequence[float], whole_linear: bool = False) -> int:
    """The number of words of a `Grammar` whose banks have these costs. Counting stops once it passes `COUNTLESS`."""
    # Costs above every finite budget are alike, so they are counted together.
    beyond = 1 + int(max((budget for budget in budgets if budget < math.inf), default=0))
    level = Counter([0, *(min(cost + 1, beyond) for cost in costs[0].tolist() if cost + 1 <= budgets[0])])
    total = level.total()
    for number in range(1, len(costs)):
        parents, level, filters = level, Counter(), sorted(Counter(costs[number].clip(max=beyond).tolist()).items())
        for spent, count in parents.items():
            budget = math.inf if whole_linear and number == 1 and spent == 0 else budgets[number]
            for cost, copies in filters:
                if spent + cost > budget:
                    break
                level[min(spent + cost, beyond)] += count * copies * inputs
        total += level.total()
        if total > COUNTLESS:
            break
    return total


@dataclass(frozen=True)
class Grammar:
    """Which words are kept, and how they evolve.

    `banks[0]` is driven by the constant, and its filters cost one more time letter than they say; `banks[k]` is
    level k's. A word of level k is kept if it costs at most `budgets[k]` time letters. With `whole_linear`, the
    words that begin with their only input letter, the linear model, are kept whatever they cost.
    """

    inputs: int
    banks: tuple[Bank, ...]
    budgets: tuple[float, ...]
    whole_linear: bool = False

    def _keeps(self, level: int, spent: int, cost: int) -> bool:
        """Whether a word of this cost is kept, given the cost `spent` by the word that drives it."""
        return cost <= self.budgets[level] or (self.whole_linear and level == 1 and spent == 0)

    def count(self) -> int:
        """The number of words, without listing them."""
        return word_count(self.inputs, [bank.cost for bank in self.banks], self.budgets, self.whole_linear)

    def _chains(self) -> list[tuple[Bank, Word, int, list[Word]]]:
        """Each copy of a bank: the word that drives it, the letter that it is driven through, and its own words."""
        chains = []
        parents: list[tuple[Word, int]] = [((), 0)]
        for level, bank in enumerate(self.banks):
            children = [] if level else list(parents)
            for (parent, spent), letter in itertools.product(parents, range(1, self.inputs + 1) if level else [0]):
                costs = [spent + cost + (letter == 0) for cost in bank.cost.tolist()]
                costs = [cost for cost in costs if self._keeps(level, spent, cost)]
                kept = [((*parent, letter) + (0,) * a, cost) for a, cost in enumerate(costs)]
                chains.append((bank, parent, letter, [word for word, _ in kept]))
                children += kept
            parents = children
        return chains

    def words(self) -> list[Word]:
        return sorted([(), *(word for *_, words in self._chains() for word in words)], key=lambda w: (len(w), w))

    def system(self) -> SparseSystem:
        words = self.words()
        number = {word: i for i, word in enumerate(words)}
        entries = [(0, 0, 0, 0.0)]  # so that no index is ever empty
        for bank, parent, letter, members in self._chains():
            rows = [number[word] for word in members]
            F = bank.F[: len(rows), : len(rows)]
            entries += [(letter, row, number[parent], g) for row, g in zip(rows, bank.g, strict=False) if g]
            entries += [(0, rows[a], rows[b], F[a, b]) for a, b in zip(*np.nonzero(F), strict=True)]
        table = torch.tensor(entries, dtype=torch.float64, device="cpu").T
        banks = [bank.F for bank in self.banks if len(bank.F)]
        if not any(np.triu(F, 1).any() or np.tril(F, -2).any() for F in banks):  # each entry lengthens a word by one
            rate, degree = max(np.abs(np.diag(F)).max() for F in banks), len(words[-1])
        else:
            rate, degree = max(np.linalg.norm(F, 2) for F in banks), len(self.banks)
        return SparseSystem(
            len(words), self.inputs + 1, table[:3].long().contiguous(), table[3].clone(), float(rate), degree
        )
