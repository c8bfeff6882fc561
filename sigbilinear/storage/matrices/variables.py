"""What a file holds, in one form for all formats."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

REMEDY = "copy or save it again"


@dataclass(frozen=True)
class Unusable:
    """Stands for a value that is no matrix. That is an error only if the system needs it."""

    fault: str


NOT_REAL = Unusable("does not hold real numbers")
OBJECT = Unusable(
    "is a MATLAB object, such as a state-space model, which only MATLAB can open. Save its matrices: "
    "[A, B, C, D, E] = dssdata(sys), or sparssdata(sys) for a sparse one"
)


@dataclass(frozen=True, eq=False)
class Variable:
    """A value in a file, with its names.

    Attributes:
        label: how the user calls it: "A", "plant.A" in a struct, or "rail_A.mtx" for a file of one matrix.
        scope: what it shares with the other matrices of its system: "", "plant" or "rail".
        name: the rest, which is "A" for all three.
        value: an array, one of SciPy's sparse matrices, a list of values for a cell array, or an `Unusable`.
    """

    label: str
    scope: str
    name: str
    value: Any
    file: Path

    @classmethod
    def within(cls, file: Path, label: str, value: Any) -> "Variable":
        scope, _, name = label.rpartition(".")
        return cls(label, scope, name, value, file)

    @classmethod
    def of_file(cls, file: Path, value: Any) -> "Variable":
        """Collections end a file's name, or its stem, with the matrix's: A.mtx, rail_A.mtx, rail.A, rail.N_1.gz."""
        stem = re.sub(r"(\.(mtx|mm|npy|npz|mat|txt|csv|dat|gz|bz2|xz|zip))+$", "", file.name, flags=re.IGNORECASE)
        parts = re.fullmatch(r"(?:(.*?)[-._ ])??([Nn][-._]\d+|[xX]_0|[^-._ ]*)", stem, flags=re.DOTALL)
        assert parts is not None
        return cls(file.name, parts[1] or "", re.sub("[-.]", "_", parts[2]), value, file)

    @property
    def shape(self) -> tuple[int, ...] | None:
        """A cell array's is that of its matrices, stacked. An `Unusable` has none."""
        if isinstance(self.value, list):
            return len(self.value), *max((getattr(each, "shape", ()) for each in self.value), default=())
        return getattr(self.value, "shape", None)

    def __str__(self) -> str:
        return self.label if self.label == self.file.name else f"{self.label} in {self.file}"


def numbers(value: Any) -> Any:
    """An array or a sparse matrix as it is, or an `Unusable` if it is not real."""
    if scipy.sparse.issparse(value) and hasattr(value, "check_format"):
        value.check_format(full_check=True)  # SciPy's own loops trust the indices
    return value if value.dtype.kind in "biuf" else NOT_REAL


def cells(array: np.ndarray, values: list[Any]) -> list[Any] | Unusable:
    if array.size and max(array.shape) < array.size:
        return Unusable(f"is a cell array of shape {array.shape}, whose order is unclear. Save it as one row of cells")
    return values


def is_zero(value: Any) -> bool:
    if scipy.sparse.issparse(value):
        return not value.count_nonzero()
    return isinstance(value, np.ndarray) and not value.any()


def is_empty(value: Any) -> bool:
    return not value if isinstance(value, list) else 0 in getattr(value, "shape", ())


def is_blank(value: Any) -> bool:
    """Whether it is [] or the single number 0, which people write for a matrix of zeros of any size."""
    return is_empty(value) or (is_zero(value) and max(value.shape, default=1) == 1)


def in_float64(label: str, value: Any) -> Any:
    """A value that the system needs. A cell array stays a list."""
    if isinstance(value, Unusable):
        raise ValueError(f"{label} {value.fault}.")
    return value if isinstance(value, list) else value.astype(np.float64)
