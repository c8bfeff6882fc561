"""How many channels a signature or a log-signature has, and what each stands for."""

import itertools
from typing import Any

from sigbilinear.arguments import checks
from sigbilinear.kernels import logarithm, lyndon
from sigbilinear.paths import checking


def _checked(channels: int, depth: int) -> tuple[int, int]:
    channels, depth = checks.whole_number("channels", channels), checks.whole_number("depth", depth)
    checking.word_count(channels, depth)
    return channels, depth


def signature_channels(channels: int, depth: int, scalar_term: bool = False) -> int:
    """C + C² + … + C^depth for a path of C channels, and one more with `scalar_term`."""
    return logarithm.word_count(*_checked(channels, depth)) + bool(scalar_term)


def logsignature_channels(in_channels: int, depth: int) -> int:
    """The number of Lyndon words, which is the size of a log-signature in the modes "words" and "brackets"."""
    return logarithm.result_count(*_checked(in_channels, depth), "words")


def all_words(channels: int, depth: int) -> list[tuple[int, ...]]:
    """The word of each channel of a signature: by length, and then as in a dictionary. Letters count from 0."""
    channels, depth = _checked(channels, depth)
    checking.require_room(channels, depth, 0)
    return [word for level in range(1, depth + 1) for word in itertools.product(range(channels), repeat=level)]


def lyndon_words(channels: int, depth: int) -> list[list[int]]:
    """The word of each channel of a log-signature in the mode "words", in the same order."""
    channels, depth = _checked(channels, depth)
    checking.require_room(channels, depth, 0)
    return [list(word) for level in range(1, depth + 1) for word in lyndon.words(channels, level)]


def lyndon_brackets(channels: int, depth: int) -> list[Any]:
    """The bracket of each channel of a log-signature in the mode "brackets": a letter, or a list of two brackets."""

    def bracket(word: lyndon.Word) -> Any:
        return word[0] if len(word) == 1 else [bracket(factor) for factor in lyndon.standard_factors(word)]

    return [bracket(tuple(word)) for word in lyndon_words(channels, depth)]
