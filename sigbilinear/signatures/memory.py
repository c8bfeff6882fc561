"""The options that give a signature a fading memory, checked and turned into a grammar of words."""

import cmath
import math
import numbers
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from sigbilinear.arguments import checks
from sigbilinear.signatures.words import Grammar, filter_costs, orthonormal_bank, shift_bank

Poles = Sequence[complex] | Sequence[Sequence[complex]]


def _listed(value: Any) -> list:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple) else [value]


def _bank_poles(values: Any) -> tuple[complex, ...]:
    """The poles of one bank, a conjugate pair once whether one or both of its members were listed."""
    poles: list[complex] = []
    awaited: list[complex] = []
    for value in _listed(values):
        if not isinstance(value, numbers.Complex) or not cmath.isfinite(value) or complex(value).real >= 0:
            raise ValueError(
                f"poles must be finite numbers with a negative real part, such as -2 or -1+5j; got {value!r}."
            )
        pole = complex(value)
        if pole in awaited:
            awaited.remove(pole)
            continue
        poles.append(pole)
        awaited += [pole.conjugate()] if pole.imag else []
    if not poles:
        raise ValueError("poles must give each level at least one pole; got an empty list.")
    return tuple(poles)


def with_conjugates(poles: Sequence[complex]) -> list[complex]:
    """Both members of every pair, so that a repeated pair cannot be taken for the other half of the first."""
    return [member for pole in poles for member in ((pole, pole.conjugate()) if pole.imag else (pole,))]


@dataclass(frozen=True)
class Memory:
    """The checked options of `Signature` that decide its words."""

    decay: tuple[float, ...] | None
    poles: tuple[tuple[complex, ...], ...] | None
    time_depth: int | None
    transients: bool
    pole_costs: tuple[tuple[int, ...], ...] | None = None
    whole_linear: bool = False

    @property
    def is_plain(self) -> bool:
        return self.decay is None and self.poles is None and self.time_depth is None and self.transients

    @property
    def is_time_free(self) -> bool:
        """Whether the features are the signature of ∫u alone."""
        return self.decay is None and self.poles is None and self.time_depth == 0

    @property
    def fades(self) -> bool:
        return self.poles is not None or (self.decay is not None and min(self.decay) > 0)

    def options(self) -> dict[str, Any]:
        """The arguments that give this memory again."""
        return asdict(self) | {"poles": self.poles and [with_conjugates(bank) for bank in self.poles]}

    def budgets(self, depth: int) -> tuple[float, ...]:
        """The most time letters in a word of each level."""
        budgets: list[float] = [depth - level for level in range(depth + 1)]
        if self.time_depth is not None or self.poles is not None:
            budgets = [math.inf if self.time_depth is None else self.time_depth] * (depth + 1)
        if self.whole_linear:
            budgets[0] = math.inf
        return tuple(budgets if self.transients else [0, *budgets[1:]])

    def costs(self, depth: int) -> list[np.ndarray]:
        """The costs of the grammar's banks, without their matrices."""
        if self.poles is not None:
            given = self.pole_costs or [None] * depth
            levels = [filter_costs(poles, costs) for poles, costs in zip(self.poles, given, strict=True)]
            return [levels[0], *levels]
        rates = self._rates(depth)
        return [np.arange(len(rates[1:] or rates)), *[np.arange(len(rates))] * depth]

    def grammar(self, inputs: int, depth: int) -> Grammar:
        if self.poles is not None:
            levels = zip((self.poles[0], *self.poles), self.costs(depth), strict=True)
            banks = [replace(orthonormal_bank(poles), cost=cost) for poles, cost in levels]
        else:
            rates = self._rates(depth)
            banks = [shift_bank(rates[1:] or rates), *[shift_bank(rates)] * depth]
        return Grammar(inputs, tuple(banks), self.budgets(depth), self.whole_linear)

    def _rates(self, depth: int) -> list[float]:
        """Of the words that end in 0, 1, … time letters."""
        decay, longest = self.decay or (0.0,), depth if self.time_depth is None else self.time_depth
        return [decay[min(run, len(decay) - 1)] for run in range(longest + 1)]


def _checked_costs(costs: Any, banks: tuple[tuple[complex, ...], ...]) -> tuple[tuple[int, ...], ...]:
    levels = [_listed(level) for level in _listed(costs)]
    levels = [[checks.whole_number("pole_costs", cost, least=0) for cost in level] for level in levels]
    sizes = [len(bank) for bank in banks]
    if [len(level) for level in levels] != sizes or any(level != sorted(level) for level in levels):
        raise ValueError(
            f"pole_costs must have a list for each level, of {sizes} numbers that never fall: one for each real pole "
            f"or conjugate pair. Got {costs!r}."
        )
    return tuple(map(tuple, levels))


def checked_memory(
    depth: int,
    decay: float | Sequence[float] | None,
    poles: Poles | None,
    time_depth: int | None,
    transients: bool,
    pole_costs: Sequence[Sequence[int]] | None = None,
    whole_linear: bool = False,
) -> Memory:
    if poles is None and (pole_costs is not None or whole_linear):
        raise ValueError("pole_costs and whole_linear describe a bank of filters; give them with poles.")
    if decay is not None and poles is not None:
        raise ValueError("Give decay or poles, not both: a decay rate λ is the pole −λ.")
    rates = banks = None
    if decay is not None:
        rates = tuple(checks.positive_number("decay", rate, or_zero=True) for rate in _listed(decay))
        if not rates:
            raise ValueError("decay must be a rate or a list of rates; got an empty list.")
    if poles is not None:
        levels = _listed(poles)
        if not any(np.ndim(level) for level in levels):
            levels = [levels] * depth
        if len(levels) != depth:
            raise ValueError(
                f"poles must be one list, or a list for each of the {depth} levels; got {len(levels)} lists."
            )
        banks = tuple(_bank_poles(level) for level in levels)
    if time_depth is not None:
        time_depth = checks.whole_number("time_depth", time_depth, least=0)
    costs = None if banks is None or pole_costs is None else _checked_costs(pole_costs, banks)
    rates = rates if rates and any(rates) else None
    return Memory(rates, banks, time_depth, bool(transients), costs, bool(whole_linear))
