"""The logarithm of a signature, as a program of sums of products that any device can run.

With S = 1 + x, Horner's scheme for the series of the logarithm is

    log S = x ⊗ q_1,    q_k = (−1)^(k+1) / k + x ⊗ q_{k+1},

and q_k is needed up to level depth − k. At a word, x ⊗ q is a sum over the ways to cut the word in two. The last
product is the largest, and is formed only at the words that were asked for.

A program numbers its *slots*: first the inputs, then the constants, and then each stage's sums. The last stage's are
the result.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.kernels import lyndon

MODES = "words", "brackets", "expand"


class Stage(NamedTuple):
    """Product k, of the slots `left[k]` and `right[k]`, is added to sum `sums[k]` of `size`. `sums` never falls."""

    sums: np.ndarray
    left: np.ndarray
    right: np.ndarray
    size: int


class Program(NamedTuple):
    inputs: int
    constants: np.ndarray
    stages: list[Stage]


def word_count(channels: int, depth: int, lyndon_top: bool = False) -> int:
    """The size of a path's signature. With `lyndon_top`, its top level has only the Lyndon words."""
    lower = (channels**depth - channels) // (channels - 1) if channels > 1 else depth - 1
    return lower + (lyndon.count(channels, depth) if lyndon_top else channels**depth)


def result_count(channels: int, depth: int, mode: str) -> int:
    if mode == "expand":
        return word_count(channels, depth)
    return sum(lyndon.count(channels, level) for level in range(1, depth + 1))


def _product(channels: int, wanted: list[np.ndarray], whole: list[np.ndarray], q: int, constant: int) -> Stage:
    """x ⊗ q at the `wanted` words of each level, which are in x's slots `whole`.

    Below the top level, x has all words in order from slot 0 on. So has q from slot `q` on, but for its `constant`.
    """
    parts, size = [], 0
    for level, (numbers, own) in enumerate(zip(wanted, whole, strict=True), start=1):
        left, right = [own], [np.full_like(own, constant)]
        for cut in range(1, level):
            head, tail = np.divmod(numbers, channels ** (level - cut))
            left.append(word_count(channels, cut) - channels**cut + head)
            right.append(q + word_count(channels, level - cut) - channels ** (level - cut) + tail)
        sums = np.repeat(size + np.arange(len(own)), level)
        parts.append((sums, np.stack(left, axis=1).ravel(), np.stack(right, axis=1).ravel()))
        size += len(own)
    sums, lefts, rights = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Stage(sums, lefts, rights, size)


def _change_of_basis(channels: int, depth: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`lyndon.to_brackets` for all levels together."""
    parts = []
    for level in range(1, depth + 1):
        rows, columns, values = lyndon.to_brackets(channels, level)
        first = result_count(channels, level - 1, "words")
        parts.append((first + rows, first + columns, values))
    rows, columns, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    return rows, columns, values


@lru_cache(16)
def program(channels: int, depth: int, mode: str, lyndon_top: bool) -> Program:
    levels = range(1, depth + 1)
    inputs = word_count(channels, depth, lyndon_top)
    constants = np.array([(-1) ** (k + 1) / k for k in levels])
    if mode == "brackets":
        rows, columns, values = _change_of_basis(channels, depth)
        distinct, which = np.unique(values, return_inverse=True)
        constants = np.concatenate([constants, distinct])

    stages, q, end = [], 0, inputs + len(constants)
    for k in reversed(range(depth)):  # q_k without its constant; for k = 0 that is the logarithm
        is_pruned = k == 0 and mode != "expand"
        own = levels[: depth - k]
        wanted = [lyndon.numbers(channels, level) if is_pruned else np.arange(channels**level) for level in own]
        whole = [word_count(channels, level) - channels**level + wanted[level - 1] for level in own]
        if k == 0 and lyndon_top:
            whole[-1] = np.arange(inputs - len(wanted[-1]), inputs)
        stages.append(_product(channels, wanted, whole, q, inputs + k))
        q = end
        end += stages[-1].size
    if mode == "brackets":
        stages.append(Stage(rows, inputs + depth + which, q + columns, stages[-1].size))
    return Program(inputs, constants, stages)


def _tables(*options: Any) -> tuple[Tensor, ...]:
    """The program's constants, and then for each stage its three rows of indices."""
    own = program(*options)
    return torch.from_numpy(own.constants), *(torch.from_numpy(np.stack(stage[:3])) for stage in own.stages)


def _stage_sizes(*options: Any) -> tuple[int, ...]:
    return tuple(stage.size for stage in program(*options).stages)


# torch.compiler.assume_constant_result sets this, but would import the compiler.
_tables._dynamo_marked_constant = _stage_sizes._dynamo_marked_constant = True  # type: ignore[attr-defined]


def signature_logarithm(signatures: Tensor, channels: int, depth: int, mode: str, lyndon_top: bool) -> Tensor:
    """The twin: signatures (B, n) without their constant → their logarithms, (B, `result_count`)."""
    constants, *stages = _tables(channels, depth, mode, lyndon_top)
    batch = signatures.shape[0]
    slots = torch.cat([signatures.T, devices.like(constants, signatures).unsqueeze(1).expand(-1, batch)])
    for indices, size in zip(stages, _stage_sizes(channels, depth, mode, lyndon_top), strict=True):
        sums, left, right = indices.to(slots.device)
        products = slots.index_select(0, left) * slots.index_select(0, right)
        results = slots.new_zeros(size, batch).scatter_add(0, sums.unsqueeze(1).expand_as(products), products)
        slots = torch.cat([slots, results])
    return results.T.contiguous()
