"""Matrix Market files.

SciPy's reader takes as much of a number as it understands, so that 1,5 and 1.5D+03 become 1 and 1.5 in silence. Here
every character of an entry counts.
"""

import codecs
import io
import re
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from sigbilinear.storage.matrices.variables import NOT_REAL, Unusable

_BANNER = re.compile(r"\s*%+ ?MatrixMarket", re.IGNORECASE)
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}  # the sign across the diagonal
_FORTRAN_EXPONENTS = str.maketrans("Dd", "ee")


def text_of(content: bytes) -> str:
    """Only comments may be other than ASCII, but editors and shells on Windows add a mark or write UTF-16."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def is_market(start: bytes) -> bool:
    return _BANNER.match(text_of(start)) is not None


def read_market(content: bytes, source: str) -> Any:
    text = text_of(content)
    layout, field, mirror = _kind(text, source)
    if field == "pattern":
        return Unusable("has the places of its entries, but no values. Save it as a real matrix")
    if field == "complex":
        return NOT_REAL
    sizes, body, first_line = _sizes(text, source, 3 if layout == "coordinate" else 2)
    rows, columns = sizes[:2]
    if mirror and rows != columns:
        raise ValueError(f"{source} is marked as symmetric, but is {rows} × {columns}. Mark it as general.")
    if layout == "coordinate":
        matrix = _sparse(_entries(body, first_line, source, sizes[2], 3), (rows, columns), mirror, source)
    else:
        count = rows * (rows + mirror) // 2 if mirror else rows * columns
        matrix = _dense(_entries(body, first_line, source, count, 1).ravel(), (rows, columns), mirror)
    last = body.rpartition("\n")[2]
    if last.strip() and "%" not in last and not last[-1].isspace():
        # What remains of a number that was cut, such as 2.5 of 2.5e-07, is a number too.
        raise ValueError(
            f"{source} has no line end after its last entry, {last.strip()!r}, so that number may be cut off. Copy the "
            "file again, or if it is whole, end it with a line break."
        )
    return matrix


def _kind(text: str, source: str) -> tuple[str, str, int]:
    banner = text.lstrip().partition("\n")[0]
    match _BANNER.sub("", banner).lower().split()[:4]:  # what follows is a remark
        case [
            "matrix",
            "coordinate" | "array" as layout,
            "real" | "double" | "integer" | "unsigned-integer" | "complex" | "pattern" as field,
            symmetry,
        ] if symmetry in _MIRRORS:
            return layout, field, _MIRRORS[symmetry]
    raise ValueError(
        f"{source} starts with {banner[:80]!r}, where a line such as '%%MatrixMarket matrix coordinate real general' "
        "is needed."
    )


def _sizes(text: str, source: str, count: int) -> tuple[list[int], str, int]:
    """The numbers on the first line that is no comment, the text after it, and the number of that text's first line."""
    line = re.search(r"^[^\S\n]*([^%\s][^%\n]*).*\n?", text, re.MULTILINE)
    if line is None:
        raise ValueError(f"{source} is cut off before the line with its size. Copy it again.")
    number, words = text.count("\n", 0, line.start()) + 1, line[1].split()
    if len(words) != count or not all(re.fullmatch("[0-9]{1,18}", word) for word in words):
        wanted = "rows, columns and entries" if count == 3 else "rows and columns"
        raise ValueError(f"{source}, line {number}: {line[1][:80]!r} should be the numbers of {wanted}.")
    return [int(word) for word in words], text[line.end() :], number + 1


def _table(text: str, width: int) -> np.ndarray | None:
    """The lines as an array (lines, width), or None if they are not that."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of a matrix with no entries
            table = np.loadtxt(io.StringIO(text.translate(_FORTRAN_EXPONENTS)), comments="%", ndmin=2)
    except ValueError:
        return None
    return table.reshape(-1, width) if table.shape[1] == width or not table.size else None


def _entries(body: str, first_line: int, source: str, count: int, width: int) -> np.ndarray:
    table = _table(body, width)
    if table is None:
        lines = body.split("\n")
        faulty = _first_faulty(lines, width)
        wanted = "a row, a column and a value" if width == 3 else "one value"
        advice = "Write numbers with a decimal point, and put spaces between them."
        raise ValueError(
            f"{source}, line {first_line + faulty}: {lines[faulty][:80]!r} should be {wanted}. "
            + ("The file seems cut off; copy it again." if faulty == len(lines) - 1 else advice)
        )
    if len(table) < count:
        raise ValueError(f"{source} is cut off: it has {len(table):,} of its {count:,} entries. Copy it again.")
    if len(table) > count:
        raise ValueError(f"{source} has {len(table):,} entries, where its header calls for {count:,}. Save it again.")
    return table


def _first_faulty(lines: list[str], width: int) -> int:
    """By bisection, since a large file has millions of lines."""
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        if _table("\n".join(lines[low:middle]), width) is None:
            high = middle
        else:
            low = middle
    return low


def _sparse(entries: np.ndarray, shape: tuple[int, int], mirror: int, source: str) -> Any:
    """Entries in one place add up, as they do when finite elements are assembled."""
    places, values = entries[:, :2], entries[:, 2]
    outside = ((places < 1) | (places > shape) | (places != places.round())).any(axis=1)
    if outside.any():
        row, column = places[outside][0]
        raise ValueError(
            f"{source} has an entry in row {row:.15g} and column {column:.15g}, which a {shape[0]} × {shape[1]} matrix "
            "lacks. Rows and columns count from 1."
        )
    i, j = places.T.astype(np.int64) - 1
    if mirror:
        if (i < j).any() and (i > j).any():
            raise ValueError(
                f"{source} is marked as symmetric, but has entries on both sides of the diagonal, which would count "
                "twice. Mark it as general, or keep one triangle."
            )
        off = i != j
        i, j, values = np.r_[i, j[off]], np.r_[j, i[off]], np.r_[values, mirror * values[off]]
    return scipy.sparse.coo_matrix((values, (i, j)), shape)


def _dense(values: np.ndarray, shape: tuple[int, int], mirror: int) -> np.ndarray:
    """Column by column. A symmetric matrix has its lower triangle, and a skew one has that without the diagonal."""
    if not mirror:
        return values.reshape(shape, order="F")
    matrix = np.zeros(shape)
    j, i = np.triu_indices(shape[0], 0 if mirror > 0 else 1)
    matrix[j, i] = mirror * values
    matrix[i, j] = values
    return matrix
