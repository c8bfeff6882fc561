"""A DataFrame and a Parquet file as tables."""

from collections.abc import Generator, Iterator, Sequence
from typing import Any, BinaryIO

from sigbilinear.recordings.binary.columns import ROWS_AT_ONCE, ColumnTable, chunk_of
from sigbilinear.recordings.binary.libraries import failures_of, library
from sigbilinear.recordings.options import require_narrow, require_room
from sigbilinear.recordings.table import SAMPLE_ROWS, Chunk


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
            self._fields = self._file.schema_arrow.names
        require_narrow(source, len(self._fields))
        self.names = ["index" if name == "__index_level_0__" else name.strip() for name in self._fields]
        self.units = [""] * len(self.names)
        self.expected_rows = self._file.metadata.num_rows

    def chunks(self, numbers: Sequence[int], stamps: Sequence[int], mark: str | None) -> Generator[Chunk]:
        for columns in self._batches([*numbers, *stamps], ROWS_AT_ONCE):
            yield len(columns[0]), chunk_of([column.to_pandas() for column in columns], len(numbers))

    def part(self, index: int, first: int, stop: int) -> Any:
        import pyarrow

        pieces, start = [pyarrow.array([], self._file.schema_arrow.field(index).type)], 0
        for (column,) in self._batches([index], max(SAMPLE_ROWS, min(stop, ROWS_AT_ONCE))):
            pieces.append(column[max(0, first - start) : stop - start])
            start += len(column)
            if start >= stop:
                break
        return pyarrow.chunked_array(pieces).to_pandas()

    def _batches(self, indices: Sequence[int], rows: int) -> Iterator[list[Any]]:
        names = [self._fields[index] for index in indices]
        if repeated := [name for name in names if self._fields.count(name) > 1]:
            raise ValueError(f"{self.source} has several columns named {repeated[0]!r}; write it with distinct names")
        groups = map(self._file.metadata.row_group, range(self._file.num_row_groups))
        parts = (group.column(k) for group in groups for k in range(group.num_columns))
        sizes = (part.total_uncompressed_size for part in parts if part.path_in_schema.split(".")[0] in names)
        require_room(self.source, max(sizes, default=0))
        with failures_of(self.source, self.kind):
            for batch in self._file.iter_batches(rows, columns=list(dict.fromkeys(names))):
                yield [batch.column(name) for name in names]
