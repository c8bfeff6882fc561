"""Signatures as elements of the truncated tensor algebra, in plain torch. The helpers leave out their constant."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.arguments import checks
from sigbilinear.paths import checking


def product(first: Tensor, second: Tensor, channels: int, depth: int) -> Tensor:
    """first ⊗ second, (..., n). By Chen's identity this is the signature of one path after the other."""
    sizes = [channels**level for level in range(1, depth + 1)]
    a, b = first.split(sizes, dim=-1), second.split(sizes, dim=-1)
    columns, rows = [level.unsqueeze(-1) for level in a[:-1]], [level.unsqueeze(-2) for level in b[:-1]]
    levels = []
    for k in range(depth):
        total = a[k] + b[k]
        for j in range(k):
            as_matrix = total.reshape(*first.shape[:-1], sizes[j], sizes[k - 1 - j])
            total = torch.addcmul(as_matrix, columns[j], rows[k - 1 - j])
        levels.append(total.flatten(-2) if k else total)
    return torch.cat(levels, dim=-1)


def product_of_all(factors: Sequence[Tensor], channels: int, depth: int) -> Tensor:
    """Neighbours are multiplied in pairs, all pairs at once, until one is left."""
    if len(factors) == 2:  # the commonest call, which is spared the copies
        return product(factors[0], factors[1], channels, depth)
    left = torch.stack(list(factors))
    while len(left) > 1:
        pairs = len(left) // 2
        products = product(left[: 2 * pairs : 2], left[1::2], channels, depth)
        left = torch.cat([products, left[2 * pairs :]]) if len(left) % 2 else products
    return left[0]


def reversed_words(signatures: Tensor, channels: int, depth: int) -> Tensor:
    """Each word's coefficient moved to the word spelt backwards. This reverses the order of every product."""
    letters = torch.arange(channels, device=signatures.device)
    level, first, places = letters, 0, []
    for length in range(1, depth + 1):
        if length > 1:  # the letter that is appended to a word leads its mirror image
            level = (level.unsqueeze(1) + channels ** (length - 1) * letters).flatten()
        places.append(first + level)
        first += channels**length
    return signatures.gather(-1, torch.cat(places).expand_as(signatures))


def with_constant(signatures: Tensor, scalar_term: bool) -> Tensor:
    return pad(signatures, (1, 0), value=1.0) if scalar_term else signatures


def multi_signature_combine(
    sigtensors: Sequence[Tensor], input_channels: int, depth: int, inverse: bool = False, scalar_term: bool = False
) -> Tensor:
    """The signature of several paths end to end, from those of each, (batch, words).

    Each path but the first must have had the last point of the one before as its `basepoint`. The other arguments are
    those with which the signatures were computed.
    """
    channels, depth = checks.whole_number("input_channels", input_channels), checks.whole_number("depth", depth)
    factors = [checking.signatures("A signature", each, channels, depth, scalar_term) for each in sigtensors]
    if not factors:
        raise ValueError("sigtensors must hold at least one signature.")
    if any(each.shape[0] != factors[0].shape[0] for each in factors):
        raise ValueError(f"The signatures must have one batch size; got {[each.shape[0] for each in factors]}.")
    return with_constant(product_of_all(factors[::-1] if inverse else factors, channels, depth), scalar_term)


def signature_combine(
    sigtensor1: Tensor,
    sigtensor2: Tensor,
    input_channels: int,
    depth: int,
    inverse: bool = False,
    scalar_term: bool = False,
) -> Tensor:
    """`multi_signature_combine` for two."""
    return multi_signature_combine([sigtensor1, sigtensor2], input_channels, depth, inverse, scalar_term)


def extract_signature_term(sigtensor: Tensor, channels: int, depth: int, scalar_term: bool = False) -> Tensor:
    """The words of length `depth` alone, (..., channels^depth)."""
    channels, depth = checks.whole_number("channels", channels), checks.whole_number("depth", depth)
    end = checking.word_count(channels, depth) + bool(scalar_term)
    if sigtensor.ndim == 0 or sigtensor.shape[-1] < end:
        raise ValueError(
            f"Level {depth} of {channels} channels ends at entry {end} of a signature; got shape "
            f"{tuple(sigtensor.shape)}."
        )
    return sigtensor[..., end - channels**depth : end]
