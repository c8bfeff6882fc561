"""A DataFrame and a Parquet file as tables."""

from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from sigbilinear.recordings.binary.columns import ColumnTable
from sigbilinear.recordings.binary.libraries import failures_of, library
from sigbilinear.recordings.options import require_narrow, require_room
from sigbilinear.recordings.table import SAMPLE_ROWS


class FrameTable(ColumnTable):
    """The columns, and after them the index if it has a name or holds times. A second level of names holds units."""

    source, kind = "the DataFrame", "a DataFrame"

    def __init__(self, frame: Any) -> None:
        labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
        numbered = [label[0] for label in labels] == list(range(len(labels)))
        self.names = ["" if numbered else str(label[0]).strip() for label in labels]
        self.units = [str(label[-1]) if len(label) > 1 else "" for label in labels]
        self._columns = [series for _, series in frame.items()]
        for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
            if (level.name is not None or level.dtype.kind in "Mm") and level.name not in self.names:
                self.names.append("index" if level.name is None else str(level.name))
                self.units.append("")
                self._columns.append(level.to_series())
        self.expected_rows = len(frame)

    def part(self, index: int, first: int, stop: int) -> Any:
        return self._columns[index].iloc[first:stop]


class ParquetTable(ColumnTable):
    kind = "a Parquet file"

    def __init__(self, stream: BinaryIO, source: str) -> None:
        parquet = library("pyarrow.parquet", source, self.kind)
        self.source = source
        with failures_of(source, self.kind):
            self._file = parquet.ParquetFile(stream)
            self._fields, self.expected_rows = self._file.schema_arrow.names, self._file.metadata.num_rows
            # Of an index that counts evenly, pandas stores only the name and the range.
            self._loaded: dict[str, Any] = {}
            for index in (self._file.schema_arrow.pandas_metadata or {}).get("index_columns", ()):
                if isinstance(index, dict) and index["name"] not in (None, *self._fields):
                    counts = range(index["start"], index["stop"], index["step"])
                    self._loaded |= {str(index["name"]): counts} if len(counts) == self.expected_rows else {}
        self._fields += self._loaded
        require_narrow(source, len(self._fields))
        self.names = ["index" if name == "__index_level_0__" else name.strip() for name in self._fields]
        self.units = [""] * len(self.names)

    def side_columns(self) -> Sequence[int]:
        return [index for index in super().side_columns() if self._fields.count(self._fields[index]) == 1]

    def part(self, index: int, first: int, stop: int) -> Any:
        name = self._fields[index]
        if self._fields.count(name) > 1:
            raise ValueError(f"{self.source} has several columns named {name!r}; write it with distinct names")
        if name not in self._loaded:
            groups = map(self._file.metadata.row_group, range(self._file.num_row_groups))
            parts = (group.column(k) for group in groups for k in range(group.num_columns))
            sizes = (part.total_uncompressed_size for part in parts if part.path_in_schema.split(".")[0] == name)
            require_room(self.source, sum(sizes))
            with failures_of(self.source, self.kind):
                if stop <= SAMPLE_ROWS < self.expected_rows:
                    return next(self._file.iter_batches(stop, columns=[name])).column(name)[first:].to_pandas()
                self._loaded[name] = self._file.read([name]).column(name)
        rows = self._loaded[name][first:stop]
        return np.array(rows) if isinstance(rows, range) else rows.to_pandas()
