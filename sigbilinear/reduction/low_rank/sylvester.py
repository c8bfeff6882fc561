"""The real Schur form, and Lyapunov equations in it: the method of Bartels and Stewart, in blocks, by SciPy."""

import numpy as np
import torch
from torch import Tensor

_BLOCK = 32  # LAPACK's solver works entry by entry, so larger equations are split, and joined by products


def schur(matrix: Tensor) -> tuple[Tensor, Tensor, np.ndarray]:
    """(T, U, eigenvalues), where matrix = U T Uᵀ, U is orthogonal, and T is triangular but for blocks of size 2."""
    import scipy.linalg

    T, U = scipy.linalg.schur(matrix.cpu().numpy())
    turn = np.sqrt(abs(T.diagonal(1) * T.diagonal(-1)))
    values = T.diagonal() + 1j * (np.append(turn, 0) - np.append(0, turn))
    return torch.from_numpy(T).to(matrix.device), torch.from_numpy(U).to(matrix.device), values


def slow_part(matrix: Tensor, limit: float) -> tuple[Tensor, Tensor]:
    """(left, right) with left · right = I, where right · left is the projector on the modes with Re λ ≤ limit."""
    import scipy.linalg

    T, U, count = scipy.linalg.schur(matrix.cpu().numpy(), sort=lambda real, imaginary: real <= limit)
    slow, fast = slice(count), slice(count, None)
    left = U[:, slow].T
    if 0 < count < len(T):
        left = left + scipy.linalg.solve_sylvester(T[slow, slow], -T[fast, fast], T[slow, fast]) @ U[:, fast].T
    return torch.from_numpy(left).to(matrix.device), torch.from_numpy(U[:, slow]).to(matrix.device)


def _halves(T: np.ndarray) -> tuple[slice, slice]:
    middle = len(T) // 2
    middle += T[middle, middle - 1] != 0
    return slice(middle), slice(middle, None)


def _sylvester(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """X with A X + X Bᵀ = C."""
    from scipy.linalg.lapack import dtrsyl

    if max(C.shape) <= _BLOCK:
        X, scale, _ = dtrsyl(A, B, C, tranb="T")
        return X / scale
    if len(A) < len(B):
        return _sylvester(B, A, C.T).T
    a, b = _halves(A)
    lower = _sylvester(A[b, b], B, C[b])
    return np.vstack([_sylvester(A[a, a], B, C[a] - A[a, b] @ lower), lower])


def _lyapunov(T: np.ndarray, C: np.ndarray) -> np.ndarray:
    if len(T) <= _BLOCK:
        return _sylvester(T, T, C)
    a, b = _halves(T)
    X = np.empty_like(C)
    X[b, b] = _lyapunov(T[b, b], C[b, b])
    X[a, b] = _sylvester(T[a, a], T[b, b], C[a, b] - T[a, b] @ X[b, b])
    X[b, a], passed = X[a, b].T, T[a, b] @ X[a, b].T
    X[a, a] = _lyapunov(T[a, a], C[a, a] - passed - passed.T)
    return X


def lyapunov(T: Tensor, C: Tensor) -> Tensor:
    """X with T X + X Tᵀ = C, for T in Schur form and a symmetric C."""
    with np.errstate(all="ignore"):
        X = torch.from_numpy(_lyapunov(T.cpu().numpy(), C.cpu().numpy())).to(C.device)
    return (X + X.T) / 2
