"""What the text of a cell is: a value, a gap or a name."""

import re
import unicodedata

GAPS = frozenset(
    {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "unavailable", "unknown", "undefined"}
)
TRUTHS = {
    word: value
    for words in ("false true", "off on", "no yes", "low high", "falsch wahr", "faux vrai", "falso verdadero")
    for value, word in enumerate(words.split())
}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
LONGEST_VALUE = 400  # characters; the largest float has 309 digits

NUMBER = r"[-+−]?(?:(?:\d{1,3}(?:[.,'’\s]\d{3})+|\d+)(?:[.,]\d+|\.)?|[.,]\d+)(?:e[-+−]?\d+)?"
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_DATES = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}",
    rf"\d{{1,4}}\.?[- /]{_MONTH}[- /]\d{{1,4}}(?![\d:])",
    rf"{_MONTH} +\d{{1,2}},? \d{{4}}",
    # Without a year:
    rf"{_MONTH} +\d{{1,2}}|\d{{1,2}}[- ]{_MONTH}|\d{{1,2}}/\d{{1,2}}|\d{{1,2}}\.\d{{1,2}}\.",
    r"\d\d[-.]\d\d(?= +\d+:\d\d:)",
)
# It makes no difference between digits, so that all stamps of one shape can be read together.
STAMP = re.compile(
    rf"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{'|'.join(_DATES)})(?:$|t|_|,? +)"
    r"|(?P<days>\d{1,6}) ?d(?:ays?)?,? +)?"
    r"(?:(?P<clock>\d{1,9}:\d\d(?::\d\d)?)(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?"
    r"(?:[ \xa0\u202f]{0,3}(?P<half>[ap]m))?"
    r"(?: ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)| [a-z]{2,4}t)?(?: (?P<year>\d{4}))?)?(?<=[\w.])",
    re.IGNORECASE | re.ASCII,
)
_NUMBER = re.compile(rf"{NUMBER}|[-+]?inf(?:inity)?", re.IGNORECASE)
_UNIT_WORD = r"[°%‰℃℉$€£¥a-zµμΩΩ][a-zµμΩΩ]*(?:\^-?\d|[²³]|(?<=m)[23])?"
_QUANTITY = re.compile(
    rf"(?P<sign>[-+−]?)(?P<before>[$€£¥] ?)?(?P<number>{NUMBER})\s*(?P<unit>{_UNIT_WORD}(?:[/·]{_UNIT_WORD})*)?",
    re.IGNORECASE,
)
_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@＝＋－＠]")


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS


def is_number(cell: str) -> bool:
    """Whether the cell is a number in any convention."""
    return len(cell) <= LONGEST_VALUE and _NUMBER.fullmatch(cell) is not None


def is_stamp(cell: str) -> bool:
    return len(cell) <= LONGEST_VALUE and STAMP.fullmatch(cell) is not None and not is_number(cell)


def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def is_text(cell: str) -> bool:
    return not is_gap(cell) and not is_value(cell)


def quantity(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as "21.5 °C". Any other cell is returned whole, with no unit."""
    match = _QUANTITY.fullmatch(cell) if len(cell) <= LONGEST_VALUE else None
    unit = ((match["before"] or "").strip() + (match["unit"] or "")) if match else ""
    if match is None or unit.lower() in ("", "e"):  # 1e is a number that was cut off
        return cell, ""
    return match["sign"] + match["number"], unicodedata.normalize("NFKC", unit)


def is_reading(cell: str) -> bool:
    """Whether the cell could be data: a value, a number with a unit, or a truth value. The last two can be names."""
    return is_value(cell) or cell.lower() in TRUTHS or bool(quantity(cell)[1])


def folded(name: str) -> str:
    """A name without the differences that users do not see or mean: case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("#").split())


def shown(text: str) -> str:
    """The text as a message quotes it."""
    return repr(text if len(text) <= 60 else text[:60] + "...")


def _needs_apostrophe(name: str) -> bool:
    bare = name.lstrip("'")
    return _FORMULA.match(bare) is not None or not is_text(bare.strip())


def escaped(name: str) -> str:
    """The name behind an apostrophe, if a spreadsheet would take it for a formula, or a reader for data."""
    return "'" + name if _needs_apostrophe(name) else name


def unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _needs_apostrophe(cell) else cell
