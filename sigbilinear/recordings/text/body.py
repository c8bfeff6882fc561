"""The cells of a block of lines, one row at a time. This defines what `parsing` has to give."""

from collections.abc import Sequence

from sigbilinear.recordings.options import require_room
from sigbilinear.recordings.table import Chunk
from sigbilinear.recordings.text.dialect import Dialect, without_comments
from sigbilinear.recordings.text.lines import SPACES, Row, split_rows


def plain_block(block: bytes, dialect: Dialect) -> bytes:
    """The same lines as CSV, with comments blank."""
    # One byte is far quicker to look for than several.
    commented = any(mark[:1] in block and (block.startswith(mark) or b"\n" + mark in block) for mark in (b"#", b"```"))
    if dialect.is_plain and not commented:
        return block
    lines = without_comments(block.decode().replace("\r\n", "\n").split("\n"), leading=False)
    return "\n".join(lines if dialect.is_plain else map(dialect.plain, lines)).encode()


def rows_of(block: bytes, separator: str, source: str, line: int) -> list[Row]:
    """The rows of a plain block that starts at this line."""
    return list(split_rows(block.decode().replace("\r\n", "\n").split("\n"), separator, source, line))


def misfit(row: Row, separator: str, width: int) -> bool:
    """Whether the row's cells may have slid into other columns."""
    return any(row.cells[width:]) or (separator == SPACES and len(row.cells) < width)


def split(rows: Sequence[Row], columns: Sequence[int], source: str) -> Chunk:
    require_room(source, 16 * len(rows) * len(columns))
    return len(rows), [[row.at(index) for row in rows] for index in columns]
