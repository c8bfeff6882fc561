"""The options that settle what a table does not show, and the limits of size."""

import zoneinfo
from dataclasses import dataclass
from numbers import Integral

from sigbilinear.arguments import checks

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
MOST_COLUMNS = 2**14  # as in a spreadsheet


def require_room(source: str, size: int) -> None:
    """Refuse a file that needs `size` bytes. Reading may hold two copies for a moment."""
    checks.require_memory(2 * size, f"Reading {source}", "Read fewer columns, or split the file.")


def require_narrow(where: str, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise ValueError(
            f"{where}: {columns:,} cells in a row, and the limit is {MOST_COLUMNS:,}; a table needs one row for each "
            "sample and one column for each signal"
        )


@dataclass(frozen=True)
class Options:
    """The format options of `read_recording`. None means detected."""

    encoding: str | None = None
    decimal: str | None = None
    separator: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    time_format: str | None = None
    time_unit: str | None = None
    time_zone: str | None = None
    hold_inputs: bool = False
    samples: str | None = None
    markers: str | None = None

    def __post_init__(self) -> None:
        if self.separator in ("tab", r"\t"):
            object.__setattr__(self, "separator", "\t")
        separator, header = self.separator, self.header
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}")
        if self.samples not in (None, "rows", "columns"):
            raise ValueError(f"samples must be 'rows' or 'columns', got {self.samples!r}")
        if self.markers not in (None, "skip", "keep"):
            raise ValueError(f"markers must be 'skip' or 'keep', got {self.markers!r}")
        is_character = isinstance(separator, str) and len(separator) == 1 and separator.isascii()
        if separator is not None and (not is_character or separator in '"\r\n'):
            raise ValueError(
                f"separator must be one ASCII character other than a quote or a line end, got {separator!r}"
            )
        if header is not None and (not isinstance(header, Integral) or header < 0):
            raise ValueError(f"header must be the line of the column names, or 0 for none, got {header!r}")
        if self.time_unit is not None and self.time_unit not in SECONDS:
            raise ValueError(f"time_unit must be one of {', '.join(SECONDS)}, got {self.time_unit!r}")
        for name in ("encoding", "time_format", "time_zone"):
            if not isinstance(getattr(self, name), str | None):
                raise ValueError(f"{name} must be a string, got {getattr(self, name)!r}")
        if self.time_zone is not None:
            try:
                zoneinfo.ZoneInfo(self.time_zone)
            except (KeyError, ValueError, OSError):
                raise ValueError(
                    f"time_zone must be a name such as 'Europe/Berlin' or 'UTC', got {self.time_zone!r}"
                ) from None

    def refuse(self, source: str, kind: str, *names: str) -> None:
        """Raise if one of these options was given for a kind of table that it does not describe."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"{source} is {kind}, to which {name}={getattr(self, name)!r} does not apply")
