"""Fading memories built from a linear model's poles, in continuous or sampled time. Time is in median steps."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sigbilinear.signatures.memory import with_conjugates
from sigbilinear.signatures.words import Bank, Grammar, orthonormal_bank

INSTANT = complex(-20.0)  # a pole that forgets within one step, which gives direct feedthrough
KINDS = "harmonic", "static", "plain"
FASTEST_CONTINUOUS = 3.0  # a faster pole costs sub-steps and changes little at the samples


def _sampled_bank(poles: Sequence[complex]) -> Bank:
    """The orthonormal bank of the poles z = exp(p), as (F − I, g) of x⁺ = F x + g v.

    The Cayley transform takes continuous orthonormal filters to sampled ones.
    """
    z = np.exp(np.array(poles, dtype=complex))
    z = np.where(np.abs(z.imag) < 1e-9 * np.abs(z), z.real, z)
    bank = orthonormal_bank(((z - 1) / (z + 1)).tolist())
    inverse = np.linalg.inv(np.eye(len(bank.g)) - bank.F)
    lower = bank.cost[:, None] >= bank.cost
    return Bank(2 * inverse @ bank.F * lower, math.sqrt(2) * inverse @ bank.g, bank.cost)


def _no_faster(poles: Sequence[complex]) -> list[complex]:
    """The poles as a continuous bank has them."""
    return [complex(pole if pole.real > -FASTEST_CONTINUOUS else -FASTEST_CONTINUOUS) for pole in poles]


def bank_of(poles: Sequence[complex], sampled: bool, costs: Sequence[int] | None = None) -> Bank:
    """The filters of these poles. Each pole counts as its cost in time letters, by default as its place."""
    bank = _sampled_bank(poles) if sampled else orthonormal_bank(_no_faster(poles))
    return bank if costs is None else replace(bank, cost=np.array(costs)[bank.cost])


def stable(poles: Iterable[complex], slowest: float) -> tuple[complex, ...]:
    """The poles reflected into the left half plane, and forgetting at least at the rate `slowest`."""
    return tuple(complex(-max(abs(p.real), slowest), abs(p.imag)) for p in poles)


def _distinct(poles: Iterable[complex]) -> list[complex]:
    """One of each conjugate pair, folded below the Nyquist frequency, and none that nearly repeats an earlier one."""
    kept: list[complex] = []
    for pole in poles:
        frequency = abs(math.remainder(pole.imag, 2 * math.pi))
        pole = complex(max(pole.real, INSTANT.real), frequency if frequency > 0.05 * -pole.real else 0.0)
        if all(abs(np.exp(pole) - np.exp(other)) > 0.2 * (1 - math.exp(pole.real)) for other in kept):
            kept.append(pole)
    return kept


@dataclass(frozen=True)
class Design:
    """A feature set: `depth` input letters, and beyond the linear level at most `time_depth` time letters.

    `poles` are the linear model's, strongest first. The `kind` says what a level starts with: "plain", the strongest
    pole; "harmonic", the sums of k of it and its conjugate, where a product of k oscillations lives; "static", no
    memory at all, so that powers of the input come cheap.
    """

    poles: tuple[complex, ...]
    sampled: bool
    transients: bool
    depth: int = 1
    time_depth: int = 0
    kind: str = "plain"

    def _level(self, level: int) -> tuple[list[complex], list[int]]:
        """The level's poles, and the time letters that each counts as."""
        if self.depth == 1:
            return list(self.poles), list(range(len(self.poles)))
        if self.kind == "static":
            poles = [INSTANT, *(pole for pole in self.poles if pole.real > -FASTEST_CONTINUOUS)]
            return poles, [(place + 1) // 2 for place in range(len(poles))]
        main = self.poles[0]
        ladder = [complex(-abs(main) * factor) for factor in (3, 9, 1 / 3, 30)]
        if level == 1:
            poles = [*self.poles, *_distinct([*self.poles, *ladder])[len(_distinct(self.poles)) :]]
            return poles, list(range(len(poles)))
        sums = (
            [(level - k) * main + k * main.conjugate() for k in range(level // 2 + 1)]
            if self.kind == "harmonic"
            else []
        )
        first = _distinct([*sums, main])
        others = itertools.chain(*itertools.zip_longest(self.poles[1:], [level * main, *ladder], fillvalue=main))
        poles = _distinct([*first, *others])
        return poles, [max(0, place + 1 - len(first)) for place in range(len(poles))]

    def grammar(self, inputs: int) -> Grammar:
        levels = map(self._level, range(1, self.depth + 1))
        banks = [bank_of(poles, self.sampled, costs) for poles, costs in levels]
        budgets = math.inf if self.transients else 0, *[self.time_depth] * self.depth
        return Grammar(inputs, (banks[0], *banks), budgets, whole_linear=True)

    def signature_options(self, step: float) -> dict[str, Any]:
        """The arguments of the `Signature` that has this continuous design's words, if a step lasts `step`."""
        levels = [self._level(level) for level in range(1, self.depth + 1)]
        return {
            "depth": self.depth,
            "poles": [with_conjugates([pole / step for pole in _no_faster(poles)]) for poles, _ in levels],
            "pole_costs": [costs for _, costs in levels],
            "time_depth": self.time_depth,
            "transients": self.transients,
            "whole_linear": True,
        }
