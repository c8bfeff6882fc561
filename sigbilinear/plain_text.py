"""Names from users' files, made safe to print and to draw."""

import re

# A terminal obeys control characters, and the marks of direction reorder the rest of a line. XML, and so SVG, cannot
# hold most control characters, nor surrogates. `str.isprintable` would also reject spaces that ordinary names have.
_NOT_TEXT = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    r"""The text on one line, with each control character spelt as in Python, such as \x1b or \n."""
    return _NOT_TEXT.sub(lambda match: match[0].encode("unicode_escape").decode("ascii"), text)
