"""The order in which the kernels take the words: depth first through the tree in which a word's parent is its prefix.

A *visit* to a word advances its children, which need nothing but its Horner terms. So one family of each level is in
use at a time, and the work stays in the first-level cache however many words there are.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sigbilinear.kernels import lyndon

_TILE = 64  # words of one level, about, whose running values are written out together


class Visit(NamedTuple):
    """A row of a tour's table. Places among the terms and the tiles count in series of one stretch."""

    parent: Any  # the row of the visit that advanced this word, or -1
    terms: Any  # where this word's terms are
    children: Any  # their number
    first_child: Any  # its place in the signature
    first_letter: Any  # its last letter; the other children end in the next ones
    child_terms: Any  # where its terms go; the other children's follow
    height: Any  # the levels above the children, which is the number of terms that each has
    tile: Any  # where the children's running values go
    tiled_before: Any  # the words in that tile before this family
    tiled: Any  # all the words in it


class Tour(NamedTuple):
    """The first visit advances the empty word. Its terms are zero, as are the increments of a letter after the last."""

    visits: np.ndarray
    letters: int
    depth: int
    size: int  # all words, with the empty one
    lower: int  # those below the top level
    terms: int  # the series that the terms need
    tiles: int  # and the tiles


@lru_cache(16)
def tour(letters: int, depth: int, lyndon_top: bool = False) -> Tour:
    """With `lyndon_top`, the top level has only its Lyndon words."""
    families_in_a_tile = max(1, _TILE // letters)
    terms, child_terms = 0, depth + 1
    rows = [np.array([Visit(-1, terms, 1, 0, letters, child_terms, depth, 0, 0, 1)])]
    keys = [np.array([-1])]
    lower, size, tiles, parents = 0, 1, 1, 0
    for level in range(depth):
        # A word is numbered by reading its letters as the digits of a number.
        number = np.arange(letters**level)
        children = np.full_like(number, letters)
        if lyndon_top and level == depth - 1:  # the children that are Lyndon words are always the last ones
            children = np.bincount(lyndon.numbers(letters, depth) // letters, minlength=len(number))
        before = np.concatenate([[0], children.cumsum()])
        first_in_tile = number - number % families_in_a_tile
        beyond_tile = np.minimum(first_in_tile + families_in_a_tile, len(number))
        height = depth - level - 1
        terms = child_terms
        child_terms += (letters if level else 1) * (height + 1)
        columns = Visit(
            parent=parents + number // letters,
            terms=terms + number % letters * (height + 1),
            children=children,
            first_child=size + before[:-1],
            first_letter=letters - children,
            child_terms=child_terms,
            height=height,
            tile=tiles,
            tiled_before=before[:-1] - before[first_in_tile],
            tiled=before[beyond_tile] - before[first_in_tile],
        )
        rows.append(np.stack(np.broadcast_arrays(*columns), axis=1))
        keys.append(number * letters ** (depth - level))
        parents = 1 + lower
        lower = size
        size += int(before[-1])
        tiles += int(columns.tiled.max())

    # Filled up with the first letter, the words sort as a depth-first walk finds them.
    order = np.concatenate(keys).argsort(kind="stable")
    visits = np.concatenate(rows).astype(np.int32)[order]
    visits[1:, 0] = order.argsort()[visits[1:, 0]]
    return Tour(visits, letters, depth, size, lower, child_terms, tiles)
