"""Large sparse bilinear systems from the literature on model reduction, built from their equations."""

import numpy as np
import scipy.io
import scipy.sparse as sparse
import torch

import sigbilinear as sb


def levels(runs: int, inputs: int, low: float, high: float, seed: int = 0) -> torch.Tensor:
    """Inputs of ten random levels, each held for five steps."""
    drawn = np.random.default_rng(seed).uniform(low, high, (runs, 10, inputs))
    return torch.from_numpy(drawn.repeat(5, axis=1))


def rail(path, linear: bool = False) -> sb.SparseSystem:
    """The cooling of a steel profile, from a MATLAB file with E, A, N1 to N7, B and C."""
    held = scipy.io.loadmat(path)
    N = None if linear else [held[f"N{i}"] for i in range(1, 8)]
    return sb.SparseSystem(held["A"], N, held["B"], held["C"], held["E"])


def plate(side: int, transfer: float = 0.5, reaction: float = 0.0) -> sb.SparseSystem:
    """T_t = ΔT + reaction · T on the unit square, in side² cells. The output is the mean temperature.

    Input 1 and input 2 open the left and the lower edge to air at temperature 1: ∂T/∂n = transfer · u · (1 − T).
    The other two edges are held at 0.
    """
    line = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (side, side)).tolil()
    line[0, 0], line[-1, -1] = -1, -3
    A = side**2 * sparse.kronsum(line, line) + reaction * sparse.identity(side**2)
    first, every = np.eye(1, side)[0], np.ones(side)
    B = transfer * side * np.stack([np.kron(every, first), np.kron(first, every)], axis=1)
    return sb.SparseSystem(A, [sparse.diags(-edge) for edge in B.T], B, np.full((1, side**2), side**-2.0))


def fokker_planck(side: int, temperature: float = 0.5) -> sb.SparseSystem:
    """The density of particles in a double well, which the input tilts, in side² cells of [−2, 2]².

    ρ_t = ∇·(temperature · ∇ρ + ρ ∇V) − u ρ_x, with V = (x² − 1)² + y² + xy / 2 and no flux through the walls.
    It starts at rest, and keeps its mass, so A is singular. The output is the mass in the right well.
    """
    h = 4 / side
    x, y = (axis.ravel() for axis in np.meshgrid(*[h * (np.arange(side) + 0.5) - 2] * 2, indexing="ij"))
    V = ((x**2 - 1) ** 2 + y**2 + x * y / 2) / temperature
    difference, same = sparse.diags([-1.0, 1.0], [0, 1], (side - 1, side)), sparse.identity(side)
    along_x = sparse.kron(difference, same)
    across = sparse.vstack([along_x, sparse.kron(same, difference)])
    # With the flux written as exp(−V) ∇(exp(V) ρ), the rest state is exact on any grid.
    conductance = sparse.diags(temperature / h**2 * np.exp(-abs(across) @ V / 2))
    A = -across.T @ conductance @ across @ sparse.diags(np.exp(V))
    N = along_x.T @ abs(along_x) / (2 * h)
    rest = np.exp(-V) / (h**2 * np.exp(-V).sum())
    return sb.SparseSystem(A, [N], np.zeros((side**2, 1)), h**2 * (x > 0)[None], x0=rest)


def carleman_ladder(nodes: int) -> sb.SparseSystem:
    """`sb.plants.RCLadder` to the second order in its voltages v, with the state (v, v ⊗ v)."""
    # The resistors' voltages are D v: from node 1 to the ground, and from each node to the next.
    D = sparse.diags([np.ones(nodes - 1), np.r_[1.0, -np.ones(nodes - 1)]], [-1, 0], format="csr")
    squares = sparse.vstack([sparse.kron(row, row) for row in D])
    linear, quadratic = -41 * D.T @ D, -800 * D.T @ squares  # exp(40 v) + v − 1 = 41 v + 800 v² + ...
    first, same = sparse.eye(nodes, 1), sparse.identity(nodes)
    A = sparse.bmat([[linear, quadratic], [None, sparse.kronsum(linear, linear)]])
    fed = sparse.kron(first, same) + sparse.kron(same, first)
    N = sparse.bmat([[sparse.csr_matrix((nodes, nodes)), None], [fed, sparse.csr_matrix((nodes**2, nodes**2))]])
    B = sparse.eye(nodes + nodes**2, 1)
    return sb.SparseSystem(A, [N], B, B.T)


def chain(masses: int, damping: float = 0.01, stiffness: float = 100.0) -> sb.SparseSystem:
    """Unit masses joined by springs, between two walls. The input pushes the first mass, and stiffens its spring.

    The state is their positions and their velocities, and the output is the third mass's position.
    """
    K = stiffness * sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (masses, masses))
    same = sparse.identity(masses)
    A = sparse.bmat([[None, same], [-K, -damping * same]])
    N = sparse.csr_matrix(([-0.01 * stiffness], ([masses], [0])), A.shape)
    return sb.SparseSystem(A, [N], np.eye(2 * masses, 1, -masses), np.eye(1, 2 * masses, 2))


def channel(side: int, speed: float = 100.0) -> sb.SparseSystem:
    """A substance that diffuses in the unit square, and is carried to the right, in side² cells.

    Input 1 feeds it in at the lower left, and input 2 changes the speed. The output is its mean at the right edge.
    """
    line, same = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (side, side)), sparse.identity(side)
    carried = side * sparse.kron(sparse.diags([1.0, -1.0], [-1, 0], (side, side)), same)
    B = np.zeros((side**2, 2))
    B[: side // 2, 0] = speed * side
    C = np.kron(np.eye(1, side, side - 1), np.full((1, side), 1 / side))
    return sb.SparseSystem(side**2 * sparse.kronsum(line, line) + speed * carried, [None, 0.5 * carried], B, C)
