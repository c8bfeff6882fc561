from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse as sparse

import sigbilinear as sb
from sigbilinear.arguments.checks import TooLargeError
from sigbilinear.kernels.implicit.factors import Factors, SingularError

SAME, ONE = sparse.identity(3), np.ones((3, 1))
FAILED_ALLOCATIONS = [
    RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173 in file memory.c"),
    RuntimeError("Malloc fails for local work[]."),
    RuntimeError("Out of memory."),
    MemoryError(),
]


@pytest.mark.parametrize("failure", FAILED_ALLOCATIONS, ids=repr)
def test_a_lack_of_memory_is_named_and_not_called_singular(failure, monkeypatch):
    plant = sb.SparseSystem(-SAME, None, ONE, ONE.T)
    failing_to_solve = Mock(return_value=Mock(nnz=3, solve=Mock(side_effect=failure)))
    for splu in Mock(side_effect=failure), failing_to_solve:
        monkeypatch.setattr("scipy.sparse.linalg.splu", splu)
        with pytest.raises(TooLargeError, match="out of memory on a matrix of order 3"):
            sb.SparseSystem(-SAME, None, ONE, ONE.T, E=SAME)
        with pytest.raises(TooLargeError, match="out of memory on a matrix of order 3"):
            plant([[1.0]], 0.1)


def test_only_a_zero_pivot_is_called_singular(monkeypatch):
    with pytest.raises(SingularError):
        Factors(sparse.csc_matrix(np.ones((2, 2))))
    monkeypatch.setattr("scipy.sparse.linalg.splu", Mock(side_effect=RuntimeError("COLAMD failed")))
    with pytest.raises(RuntimeError, match="COLAMD failed"):
        Factors(SAME)
