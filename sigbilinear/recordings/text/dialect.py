"""How a line divides into cells. Lines that are not plain CSV are rewritten as such, one for one."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from sigbilinear.recordings.cells import folded, is_reading, is_text, is_value
from sigbilinear.recordings.options import MOST_COLUMNS, Options
from sigbilinear.recordings.table import Key
from sigbilinear.recordings.text.lines import SPACES

ARROW = r"->|=>|>>?|<"
_SEPARATORS = ("\t", ";", ",", "|", SPACES)
_JUDGED_LINES, _JUDGED_CHARACTERS = 30, 2000
_FADING = 0.8  # the weight of a line against the one below it: a short table may end a long preamble
_TIE = 0.92  # a digit in a name or a title decides nothing
_DECLARED = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_QUOTED = re.compile(r'"((?:[^"]|"")*)"[,;\s]*')
_CLOCK = r"(?:[\d/.-]{5,10}[ T])?\d+:\d\d:\d\d(?:[.,:]\d+)?(?:\s[AP]M)?"
_PREFIX = re.compile(rf"\s*(?:[\[(] *({_CLOCK}|\d+(?:\.\d+)?) *[\])]|({_CLOCK})(?![\d.,]|:\d))\s*({ARROW}|:|- )? *")
_LABEL = re.compile(r'(?:(?:^|[,;|\t{])[ >]*"?([^\W\d][^,;|\t:="]{0,40}?)| "?([^\W\d][^\s,;|:="]{0,40}))"? *[:=] *')
_AROUND_VALUES = ' ,;|\t"{}'


@dataclass(frozen=True)
class Dialect:
    """Cells lie between `separator`s, where a space is any run of spaces and tabs.

    Attributes:
        quoted: each line is one quoted cell, as a spreadsheet saves a file that it did not split.
        prefixed: each line starts with the time of its arrival, which becomes the first cell.
        labels: the cells are `name:value`, with these names. An empty name stands for a value before the first.
    """

    separator: str
    quoted: bool = False
    prefixed: bool = False
    labels: tuple[str, ...] = ()

    @property
    def is_plain(self) -> bool:
        return not (self.quoted or self.prefixed or self.labels)

    def plain(self, line: str) -> str:
        """The line as CSV with this separator."""
        if self.quoted and (match := _QUOTED.fullmatch(line)):
            line = match[1].replace('""', '"')
        time, line = _without_prefix(line) if self.prefixed else ("", line)
        if self.labels:
            values = _labelled_values(line)
            if values.keys() & set(self.labels) - {""}:
                line = self.separator.join(values.get(label, "") for label in self.labels)
        return f'"{time}"{self.separator}{line}' if self.prefixed and line.strip() else line

    def cells(self, line: str, tabs_divide: bool = True) -> list[str]:
        """The cells of one line on its own. Spaces get no credit for what tabs divide, unless `tabs_divide`."""
        line = self.plain(line)
        if self.separator == SPACES:
            line = (line.replace("\t", " ") if tabs_divide else line).strip()
        try:
            return [cell.strip() for cell in next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))]
        except csv.Error:  # a cell too long to be part of a table
            return []


def without_comments(lines: Iterable[str], leading: bool) -> Iterator[str]:
    """Blank comments and code fences. A `leading` comment of words stays: `numpy.savetxt` puts names there."""
    for line in lines:
        if line.startswith("```") or line.rstrip(",; \t") == "#" or (leading and _DECLARED.fullmatch(line)):
            yield ""
        elif line.startswith("# ") and line.count('"') % 2 == 0:
            words = line[2:].strip()
            yield words if leading and not all(map(is_value, re.split(r"[,;|\s]+", words)[:MOST_COLUMNS])) else ""
        else:
            leading = leading and line.strip()[:1] in ("", "#")
            yield line


def find_dialect(
    source: str, start: Sequence[str], end: Sequence[str], keys: Sequence[Key], options: Options
) -> Dialect:
    """The dialect that leaves the most digits in cells that are data, and the plainest of those that tie.

    It is judged on the lines at the `end` of the file, which are below any title. `start` are its first lines.
    """
    first = start[0] if start else ""
    declared = _DECLARED.fullmatch(first)
    stated = options.separator or (declared and declared[1])
    separators = [stated] if stated else _SEPARATORS
    lines = [line[:_JUDGED_CHARACTERS] for line in reversed(end) if line.strip()]
    judged = lines[:_JUDGED_LINES]

    def merit(dialect: Dialect, tabs_divide: bool = False) -> tuple[float, bool, bool]:
        rows = [dialect.cells(line, tabs_divide) for line in judged]
        digits = [sum(sum(map(str.isdigit, cell)) for cell in row if is_reading(cell)) for row in rows]
        split = [len(row) > 1 + dialect.prefixed for row in rows]
        splits = 2 * sum(split) > len(rows) or (dialect.separator == "," and split[-1])
        return sum(_FADING**k * count for k, count in enumerate(digits)), dialect.separator != options.decimal, splits

    def best_separator(dialect: Dialect) -> tuple[Dialect, float]:
        merits = {each: merit(each) for each in (replace(dialect, separator=separator) for separator in separators)}
        best = max(merits, key=merits.__getitem__)
        return best, merits[best][0]

    best, digits = best_separator(Dialect(""))
    if _mostly([_QUOTED.fullmatch(line) for line in judged]):
        other, more = best_separator(Dialect("", quoted=True))
        names_divide = len(other.cells(first)) > 1 and all(map(is_text, other.cells(first)))
        if _beats(more, digits, on_a_tie=names_divide):
            best, digits = other, more
    bare = [Dialect("", quoted=best.quoted).plain(line) for line in lines]
    prefixes = [_PREFIX.match(line) for line in bare[:_JUDGED_LINES]]
    prefixed = _mostly(prefixes)
    if prefixed:
        other, more = best_separator(replace(best, prefixed=True))
        marked = any(match and (match[1] or match[3]) for match in prefixes)
        if best.separator == SPACES and other.separator in ("\t", SPACES):
            marked, digits = False, merit(best, tabs_divide=True)[0]  # the prefix may be cells like any others
        if _beats(more, digits, on_a_tie=marked):
            best, digits = other, more
    labelled = [_labelled_values(_without_prefix(line)[1] if prefixed else line) for line in bare[: 10 * _JUDGED_LINES]]
    if _mostly([values.keys() - {""} for values in labelled[:_JUDGED_LINES]]):
        seen = Counter(label for values in sorted(labelled, key=len, reverse=True) for label in values)
        asked = {folded(key) for key in keys if isinstance(key, str)}
        # An input that is logged on change may not be among the last lines.
        early = [_labelled_values(_without_prefix(line[:_JUDGED_CHARACTERS])[1]) for line in start]
        seen.update(label for values in early for label in values if folded(label) in asked)
        labels = tuple(label for label in seen if seen[label] > 1 or len(labelled) == 1 or folded(label) in asked)
        other = Dialect("\t", best.quoted, prefixed, labels)
        more = merit(replace(other, labels=tuple(seen)))[0]
        # Where spaces divide names from values, both are cells, and can be asked for by position.
        by_name = not keys or any(folded(label) in asked for label in labels)
        if any(labels) and _beats(more, digits, on_a_tie=by_name):
            _check_not_stacked(source, labels, [*early, *labelled])
            return other
    return best


def _beats(digits: float, others: float, on_a_tie: bool) -> bool:
    return digits >= _TIE * others if on_a_tie else _TIE * digits > others


def _mostly(found: Sequence[object]) -> bool:
    weights = [_FADING**k for k in range(len(found))]
    return 2 * sum(weight for weight, each in zip(weights, found, strict=True) if each) > sum(weights)


def _without_prefix(line: str) -> tuple[str, str]:
    match = _PREFIX.match(line)
    return (match[1] or match[2], line[match.end() :]) if match else ("", line)


def _labelled_values(line: str) -> dict[str, str]:
    lead, *parts = _LABEL.split(line)
    values = {"": lead.strip(_AROUND_VALUES)} if parts and lead.strip(_AROUND_VALUES) else {}
    for long, short, value in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        label, value = long or short, value.strip(_AROUND_VALUES).replace("\t", " ")
        # Two lines that ran together make a cell that is no number.
        values[label] = f"{values[label]} {label}:{value}" if label in values else value
    return values


def _check_not_stacked(source: str, labels: tuple[str, ...], lines: list[dict[str, str]]) -> None:
    names = sorted(filter(None, labels))
    if len(names) > 1 and all(len(values.keys() & set(names)) <= 1 for values in lines):
        raise ValueError(
            f"{source}: the series {', '.join(map(repr, names))} are stacked, with one value to a line; log all values "
            "of a sample on one line, or pivot them into a column each"
        )
