"""Stable linear systems of 48 to 350 states, in the likeness of the SLICOT benchmarks. Each is (A, B, C) in arrays."""

import numpy as np
import scipy.linalg

Linear = tuple[np.ndarray, np.ndarray, np.ndarray]


def _second_difference(size: int) -> np.ndarray:
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)


def _mechanical(K: np.ndarray, D: np.ndarray, forces: np.ndarray, C: np.ndarray) -> Linear:
    """q'' + D q' + K q = forces · u, for the state (q, q')."""
    A = np.block([[np.zeros_like(K), np.eye(len(K))], [-K, -D]])
    return A, np.vstack([np.zeros_like(forces), forces]), C


def building() -> Linear:
    """24 coupled oscillators with Rayleigh damping. The input pushes the first, and the output is its velocity."""
    modes = np.linalg.qr(np.random.default_rng(0).normal(size=(24, 24)))[0]
    K = modes * np.linspace(5, 90, 24) ** 2 @ modes.T
    return _mechanical(K, 0.5 * np.eye(24) + 1e-3 * K, np.eye(24, 1), np.eye(1, 48, 24))


def disc_player() -> Linear:
    """60 modes over four decades, with a damping of 2% and gains of very unlike sizes; two inputs and outputs."""
    rng = np.random.default_rng(1)
    speeds = np.geomspace(2.5, 4e4, 60)
    A = scipy.linalg.block_diag(*(speed * np.array([[-0.02, 1], [-1, -0.02]]) for speed in speeds))
    gains = 10 ** rng.uniform(-1, 2, (120, 1))
    return A, gains * rng.normal(size=(120, 2)), (gains * rng.normal(size=(120, 2))).T


def rod() -> Linear:
    """Heat in a rod of 200 cells, which is heated at a third of its length and measured at two thirds."""
    return -400 * _second_difference(200), np.eye(200, 1, -66), np.eye(1, 200, 132)


def space_station() -> Linear:
    """135 modes with a damping of 0.5%; three forces and three velocities."""
    rng = np.random.default_rng(2)
    speeds = np.sort(rng.uniform(0.6, 60, 135))
    forces, sensors = 10 ** rng.uniform(-3, 0, (135, 1)) * rng.normal(size=(2, 135, 3))
    return _mechanical(np.diag(speeds**2), np.diag(0.01 * speeds), forces, np.c_[np.zeros((3, 135)), sensors.T])


def convection() -> Linear:
    """Heat that diffuses and is carried across a square of 18² cells; two heated edges and three sensors."""
    line = 18**2 * _second_difference(18)
    carried = 20 * 18 * (np.eye(18) - np.eye(18, k=-1))
    A = -np.kron(line + carried, np.eye(18)) - np.kron(np.eye(18), line)
    first, every = np.eye(18)[0], np.ones(18)
    return A, 18**2 * np.c_[np.kron(first, every), np.kron(every, first)], np.eye(324)[[100, 170, 300]]


def beam() -> Linear:
    """A hinged beam of 174 nodes with Rayleigh damping. It is pushed at one node, and the output is another's place."""
    K = 1e6 * np.linalg.matrix_power(_second_difference(174), 2)
    return _mechanical(K, 0.01 * np.eye(174) + 1e-3 * K, np.eye(174, 1, -40), np.eye(1, 348, 100))


SYSTEMS = {build.__name__: build for build in (building, disc_player, rod, space_station, convection, beam)}


def response(A: np.ndarray, B: np.ndarray, C: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """C (iω − A)⁻¹ B at each frequency ω, (frequencies, outputs, inputs)."""
    T, U = scipy.linalg.schur(A, output="complex")
    B, C = U.conj().T @ B, C @ U
    return np.array([C @ scipy.linalg.solve_triangular(1j * each * np.eye(len(A)) - T, B) for each in frequencies])
