"""Fading memories built from a linear model's poles, in continuous or sampled time. Time is in median steps."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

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


def bank_of(poles: Sequence[complex], sampled: bool, free: int = 1) -> Bank:
    """The filters of these poles. The first `free` poles cost no time letter, and each later one costs one more."""
    if sampled:
        bank = _sampled_bank(poles)
    else:
        clipped = [
            complex(p.real, p.imag) if p.real > -FASTEST_CONTINUOUS else complex(-FASTEST_CONTINUOUS) for p in poles
        ]
        bank = orthonormal_bank(clipped)
    return replace(bank, cost=(bank.cost - free + 1).clip(min=0))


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

    def _bank(self, level: int) -> Bank:
        if self.depth == 1:
            return bank_of(self.poles, self.sampled)
        if self.kind == "static":
            bank = bank_of([INSTANT, *(pole for pole in self.poles if pole.real > -FASTEST_CONTINUOUS)], self.sampled)
            return replace(bank, cost=(bank.cost + 1) // 2)
        main = self.poles[0]
        ladder = [complex(-abs(main) * factor) for factor in (3, 9, 1 / 3, 30)]
        if level == 1:
            return bank_of(
                [*self.poles, *_distinct([*self.poles, *ladder])[len(_distinct(self.poles)) :]], self.sampled
            )
        sums = (
            [(level - k) * main + k * main.conjugate() for k in range(level // 2 + 1)]
            if self.kind == "harmonic"
            else []
        )
        first = _distinct([*sums, main])
        others = itertools.chain(*itertools.zip_longest(self.poles[1:], [level * main, *ladder], fillvalue=main))
        return bank_of(_distinct([*first, *others]), self.sampled, len(first))

    def grammar(self, inputs: int) -> Grammar:
        banks = [self._bank(level) for level in range(1, self.depth + 1)]
        budgets = math.inf if self.transients else 0, *[self.time_depth] * self.depth
        return Grammar(inputs, (banks[0], *banks), budgets, whole_linear=True)
