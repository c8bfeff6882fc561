"""Matrices as users pass them: SciPy's or torch's sparse ones, or arrays."""

import math
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sigbilinear.arguments import checks

_LARGEST_MADE_DENSE = 2**26  # entries: half a GiB in float64, before the copies that running it takes
_KEEP_SPARSE = "Keep it sparse, in a sigbilinear.SparseSystem(A, N, B, C)."


def to_torch(matrix: Any, device: torch.device | str = "cpu") -> Tensor:
    """One of SciPy's sparse matrices as a sparse tensor."""
    entries = matrix.tocoo()
    indices = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
    values = torch.from_numpy(entries.data.astype(entries.dtype.newbyteorder("=")))
    return sparse_tensor(indices.to(device), values.to(device), entries.shape)


def sparse_tensor(indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.sparse_coo_tensor(indices, values, shape, device=values.device, check_invariants=False).coalesce()


def is_from_scipy(value: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")  # if it is not loaded, the value is none of its matrices
    return sparse is not None and sparse.issparse(value)


def is_matrix(value: Any) -> bool:
    """Whether the value is a tensor or one of SciPy's sparse matrices."""
    return isinstance(value, Tensor) or is_from_scipy(value)


def _tensor(name: str, value: Any) -> Tensor:
    """The value as a real tensor, in the layout that it has."""
    if is_from_scipy(value):
        if value.ndim != 2:
            raise ValueError(f"{name} must be a matrix; got one of SciPy's sparse arrays of shape {value.shape}.")
        value = to_torch(value)
    return checks.as_tensor(name, value).detach()


def as_sparse(name: str, value: Any) -> Tensor:
    """The value as a real tensor of coordinates and values."""
    tensor = _tensor(name, value)
    if tensor.is_sparse and tensor.dense_dim():
        tensor = tensor.to_dense()
    return tensor.to_sparse().coalesce()


def of_entries(name: str, indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A sparse tensor from indices that are not to be trusted."""
    if indices.dtype != torch.int64 or not values.is_floating_point():
        raise ValueError(f"{name} must have indices in int64 and floating values; got {indices.dtype}, {values.dtype}.")
    if math.prod(shape) >= 2**63 or (indices < 0).any() or (indices >= indices.new_tensor(shape).unsqueeze(1)).any():
        raise ValueError(f"{name} has an entry outside its shape, {shape}, or that shape is too large.")
    return sparse_tensor(indices, values, shape)


def as_dense(name: str, value: Any) -> Tensor:
    """The value, or a list of matrices, as one full tensor. A large sparse one is not made full in silence."""
    listed = isinstance(value, list | tuple) and any(map(is_matrix, value))
    given = list(value) if listed else [value]
    parts = [_tensor(name, each) for each in given]
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"The matrices of {name} must have one shape; got {[tuple(part.shape) for part in parts]}.")
    entries = sum(math.prod(part.shape) for part in parts if part.layout != torch.strided)
    if entries > _LARGEST_MADE_DENSE:
        what = f"{name} is sparse, and has {entries:,} entries once it is dense."
        if any(map(is_from_scipy, given)):
            raise checks.TooLargeError(f"{what} {_KEEP_SPARSE}")
        checks.require_memory(3 * entries * parts[0].element_size(), f"{what} It", _KEEP_SPARSE, parts[0].device)
        checks.warn(f"{what} {_KEEP_SPARSE}")
    return torch.stack([part.to_dense() for part in parts]) if listed else parts[0].to_dense()


def common_dtype(parts: Iterable[tuple[Any, Tensor]]) -> torch.dtype:
    """The widest floating type of these (value as given, tensor). Python's own numbers have no say."""

    def is_typed(value: Any) -> bool:
        return hasattr(value, "dtype") or (isinstance(value, list | tuple) and any(map(is_matrix, value)))

    typed = [tensor.dtype for value, tensor in parts if is_typed(value) and tensor.is_floating_point()]
    return max(typed, key=lambda kind: kind.itemsize, default=torch.get_default_dtype())


def require_finite(parts: dict[str, Tensor]) -> None:
    for name, part in parts.items():
        values = part.coalesce().values() if part.is_sparse else part
        if checks.is_readable(values) and not values.isfinite().all():
            place = (~values.isfinite()).nonzero()[0]
            place = part.coalesce().indices()[:, place[0]] if part.is_sparse else place
            raise ValueError(f"{name} must be finite; {name}{place.tolist()} is not.")


def no_entries(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """A sparse tensor of zeros."""
    indices = torch.zeros(len(shape), 0, dtype=torch.int64, device=like.device)
    return sparse_tensor(indices, indices[0].to(like.dtype), shape)
