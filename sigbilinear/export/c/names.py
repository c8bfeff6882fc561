"""Text from users' files, made harmless in C."""

import json
import re
import unicodedata
from collections.abc import Sequence


def _words(text: str) -> str:
    """ASCII letters and digits, joined by single underscores. Accents go, and other letters become their code."""
    letters = unicodedata.normalize("NFKD", text)
    spelt = (c if c.isascii() else f"_u{ord(c):x}_" if c.isalnum() else "" for c in letters)
    return "_".join(re.findall("[A-Za-z0-9]+", "".join(spelt)))


def prefix_of(stem: str) -> str:
    """What a file's C names begin with. Each has a suffix too, so none can be a keyword."""
    words = _words(stem)
    return words if words[:1].isalpha() else f"model_{words}".rstrip("_")


def checked_prefix(name: str) -> str:
    if not isinstance(name, str) or prefix_of(name) != name:
        raise ValueError(
            "name must start with a letter, and be ASCII letters and digits joined by single underscores, such as "
            f"'tank_2'; got {name!r}."
        )
    return name


def channel_constants(prefix: str, names: Sequence[str]) -> list[str]:
    """A distinct name in capitals for each channel. A name that is taken gets the channel's index appended."""
    constants: list[str] = []
    for index, name in enumerate(names):
        constant = f"{prefix}_{_words(name) or index}".upper()
        while constant in constants:
            constant += f"_{index}"
        constants.append(constant)
    return constants


def quoted(text: str) -> str:
    """The text as a JSON string on one line of ASCII, which cannot open or close a comment, or hold a trigraph."""
    return json.dumps(text).replace("*", r"\u002a").replace("?", r"\u003f")


def can_be_included(file_name: str) -> bool:
    """Whether `#include "file_name"` means the same to every compiler."""
    return re.fullmatch(r"[A-Za-z0-9_+\-. ]+", file_name) is not None
