"""Small sparse systems, and their runs and Gramians by dense formulas in SciPy."""

import numpy as np
import scipy.linalg
import scipy.sparse
import torch

import sigbilinear as sb


def random_sparse(order=6, inputs=2, outputs=2, seed=0, growth=-1.0, mass=True, started=True, coupling=0.3):
    """The drift's rightmost eigenvalue has the real part `growth`."""
    rng = np.random.default_rng(seed)

    def matrix():
        return rng.normal(size=(order, order)) * (rng.random((order, order)) < 4 / order)

    F = matrix() - np.diag(np.geomspace(1, 30, order))
    F += (growth - np.linalg.eigvals(F).real.max()) * np.eye(order)
    E = np.eye(order) + 0.1 * matrix() * mass
    A, *N = (scipy.sparse.csr_matrix(E @ each) for each in (F, *(coupling * matrix() for _ in range(inputs))))
    B, C = rng.normal(size=(order, inputs)), rng.normal(size=(outputs, order))
    x0 = rng.normal(size=order) if started else None
    return sb.SparseSystem(A, N, B, C, scipy.sparse.csc_matrix(E) if mass else None, x0)


def bordered(plant):
    """(A, C, s0) of the state (1, x), as arrays."""
    A, N, B, C = (part.to_dense().double().numpy() for part in (plant.A, plant.N, plant.B, plant.C))
    whole = np.zeros((plant.inputs + 1, plant.order + 1, plant.order + 1))
    whole[0, 1:, 1:], whole[1:, 1:, 1:], whole[1:, 1:, 0] = A, N, B.T
    if plant.E is not None:
        whole[:, 1:] = np.linalg.inv(plant.E.to_dense().double().numpy()) @ whole[:, 1:]
    return whole, np.c_[np.zeros(len(C)), C], np.r_[1, plant.x0.numpy()]


def as_dense(plant):
    return sb.BilinearSystem(*bordered(plant))


def kronecker_gramian(A, factor, horizon):
    """The paper's formula: ∫ exp(tK) dt vec(factor factorᵀ), for K = A_0 ⊗ I + I ⊗ A_0 + Σ A_i ⊗ A_i."""
    same, size = np.eye(len(factor)), len(factor) ** 2
    K = np.zeros((size + 1, size + 1))
    K[:size, :size] = np.kron(A[0], same) + np.kron(same, A[0]) + sum(np.kron(each, each) for each in A[1:])
    K[:size, size] = (factor @ factor.T).ravel()
    return scipy.linalg.expm(horizon * K)[:size, size].reshape(same.shape)


def stepped_gramian(A, factor, horizon):
    """The same by SciPy's explicit solver, for orders at which K is too large."""
    import scipy.integrate

    n, A = len(factor), [scipy.sparse.csr_matrix(each) for each in A]

    def field(t, y):
        Z = y[: n * n].reshape(n, n)
        half = A[0] @ Z + sum(each @ (each @ Z).T for each in A[1:]) / 2
        return np.r_[(half + half.T).ravel(), Z.ravel()]

    start = np.r_[(factor @ factor.T).ravel(), np.zeros(n * n)]
    solution = scipy.integrate.solve_ivp(field, (0, horizon), start, "DOP853", [horizon], rtol=1e-10, atol=1e-13)
    return solution.y[n * n :, -1].reshape(n, n)


def dense_gramians(plant, horizon, scale=1.0, offset=0.0, S0=None, gramian=kronecker_gramian):
    A, C, s0 = bordered(plant)
    A[0] += offset * A[1:].sum(0)
    A[1:] *= scale
    return gramian(A, s0[:, None] if S0 is None else S0, horizon), gramian(A.swapaxes(1, 2), C.T, horizon)


def hankel_values(P, Q):
    R, L = ((lambda values, vectors: vectors * np.sqrt(values.clip(0)))(*np.linalg.eigh(each)) for each in (P, Q))
    return torch.tensor(np.linalg.svd(L.T @ R, compute_uv=False))
