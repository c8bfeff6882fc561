"""Lyndon words: those that come before all their rotations in the dictionary. Their brackets span the log-signatures.

The facts used here are in Reutenauer, Free Lie Algebras (1993), chapter 5.
"""

from collections import Counter, defaultdict
from functools import cache, lru_cache

import numpy as np

Word = tuple[int, ...]


def count(letters: int, length: int) -> int:
    """The Lyndon words of one length. Every word is a power of one of the d rotations of a Lyndon word of length d."""
    shorter = sum(d * count(letters, d) for d in range(1, length) if length % d == 0)
    return (letters**length - shorter) // length


def numbers(letters: int, length: int) -> np.ndarray:
    """The Lyndon words of one length in order, each as the number that has its letters for digits."""
    found = np.arange(letters**length)
    for moved in range(1, length):
        head, tail = np.divmod(found, letters ** (length - moved))
        found = found[found < tail * letters**moved + head]
    return found


def words(letters: int, length: int) -> list[Word]:
    digits = numbers(letters, length)[:, None] // letters ** np.arange(length)[::-1] % letters
    return [tuple(word) for word in digits.tolist()]


def standard_factors(word: Word) -> tuple[Word, Word]:
    """The two Lyndon words whose bracket is this one's. The second is its least proper suffix."""
    cut = min(range(1, len(word)), key=lambda start: word[start:])
    return word[:cut], word[cut:]


@lru_cache(16)
def to_brackets(letters: int, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrix that takes a Lie element's coefficients of these Lyndon words to its coefficients of their brackets.

    It is given as the rows, in order, and the columns and values of its entries. A bracket holds only anagrams of its
    word, so the matrix has a small block for each set of anagrams.
    """

    @cache
    def expanded(word: Word) -> Counter[Word]:
        if len(word) == 1:
            return Counter([word])
        first, second = (expanded(factor) for factor in standard_factors(word))
        terms: Counter[Word] = Counter()
        for a, of_a in first.items():
            for b, of_b in second.items():
                terms[a + b] += of_a * of_b
                terms[b + a] -= of_a * of_b
        return terms

    listed = words(letters, length)
    anagrams = defaultdict(list)
    for place, word in enumerate(listed):
        anagrams[tuple(sorted(word))].append(place)
    entries = []
    for places in anagrams.values():
        to_words = [[expanded(listed[bracket])[listed[word]] for bracket in places] for word in places]
        # It is triangular, with whole numbers and ones on the diagonal, and so is its inverse.
        block = np.linalg.inv(to_words).round()
        entries += [(places[i], places[j], block[i, j]) for i, j in zip(*block.nonzero(), strict=True)]
    rows, columns, values = np.array(sorted(entries)).reshape(-1, 3).T
    return rows.astype(np.int64), columns.astype(np.int64), values
