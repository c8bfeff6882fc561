"""A large sparse bilinear system, as a discretised partial differential equation or a circuit gives it."""

from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear import devices
from sigbilinear.arguments import checks, matrices
from sigbilinear.arguments.checks import ArrayLike
from sigbilinear.arguments.matrices import sparse_tensor
from sigbilinear.kernels.implicit.factors import is_invertible, to_scipy
from sigbilinear.kernels.implicit.krylov import UnresolvedError
from sigbilinear.kernels.implicit.pencil import Pencil
from sigbilinear.kernels.implicit.rollout import rollout
from sigbilinear.layers.base import BilinearModule

Matrix = Any  # one of SciPy's sparse matrices, a tensor in any layout, or an array

_TIGHTEST = 1e-13


def _as_matrix(name: str, value: Matrix, vector_axis: int) -> Tensor:
    """A vector is taken as a matrix that has length 1 along `vector_axis`."""
    if getattr(value, "ndim", 0) == 1 and matrices.is_from_scipy(value):
        value = value.toarray()
    tensor = matrices.as_sparse(name, value)
    return tensor.unsqueeze(vector_axis).coalesce() if tensor.ndim == 1 else tensor


def _require_shape(name: str, part: Tensor, *shape: int | str) -> None:
    """A size that is given by its name may be any but zero."""
    pairs = zip(part.shape, shape, strict=False)
    if part.ndim != len(shape) or any(have == 0 if isinstance(want, str) else have != want for have, want in pairs):
        wanted = str(shape).replace("'", "")
        raise ValueError(f"{name} must have shape {wanted}, to match A; got {tuple(part.shape)}.")


def _couplings(N: Any, B: Tensor) -> Tensor:
    """The N_i as one sparse tensor (inputs, order, order)."""
    order, inputs = B.shape
    if N is None:
        return matrices.no_entries((inputs, order, order), B)
    if isinstance(N, Tensor) and N.ndim == 3:
        whole = matrices.as_sparse("N", N)
        _require_shape("N", whole, inputs, order, order)
        return whole
    given = [N] if getattr(N, "ndim", 0) == 2 else N
    if not hasattr(given, "__len__") or len(given) != inputs:
        found = len(given) if hasattr(given, "__len__") else repr(N)
        raise ValueError(f"N must be None, or list a matrix for each of the {inputs} columns of B; got {found}.")
    parts = []
    for i, each in enumerate(given):
        part = matrices.no_entries((order, order), B) if each is None else matrices.as_sparse(f"N[{i}]", each)
        _require_shape(f"N[{i}]", part, order, order)
        parts.append(part.to(B.device))
    indices = torch.cat([pad(part.indices(), (0, 0, 1, 0), value=i) for i, part in enumerate(parts)], dim=1)
    return sparse_tensor(indices, torch.cat([part.values() for part in parts]), (inputs, order, order))


def _checked_matrices(A: Matrix, N: Any, B: Matrix, C: Matrix, E: Matrix, x0: Any) -> dict[str, Tensor]:
    """Copies in their common dtype, on A's device. All but x0 are sparse."""
    parts = {"A": matrices.as_sparse("A", A)}
    shape = tuple(parts["A"].shape)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"A must be a square matrix, (order, order); got the shape {shape}.")
    order = shape[0]
    parts["B"], parts["C"] = _as_matrix("B", B, 1), _as_matrix("C", C, 0)
    _require_shape("B", parts["B"], order, "inputs")
    _require_shape("C", parts["C"], "outputs", order)
    parts["N"] = _couplings(N, parts["B"])
    if E is not None:
        parts["E"] = matrices.as_sparse("E", E)
        _require_shape("E", parts["E"], order, order)
    start = torch.zeros(order, device=parts["A"].device) if x0 is None else matrices.as_dense("x0", x0)
    parts["x0"] = start.flatten() if start.shape in ((order, 1), (1, order)) else start
    _require_shape("x0", parts["x0"], order)
    given = {"A": A, "N": N, "B": B, "C": C, "E": E, "x0": x0}
    dtype = matrices.common_dtype((given[name], part) for name, part in parts.items())
    parts = {name: devices.to(part, parts["A"].device, dtype).clone() for name, part in parts.items()}
    require_usable(parts)
    return parts


def require_usable(parts: dict[str, Tensor]) -> None:
    matrices.require_finite(parts)
    if "E" in parts and not is_invertible(to_scipy(parts["E"])):
        raise ValueError(
            "E is singular, or cannot be told from a singular matrix in float64. The system then has algebraic "
            "equations: eliminate them first, with the states that they fix."
        )


class _WithoutGradient(torch.autograd.Function):
    """The first argument, which refuses a gradient where the others would silently get none."""

    @staticmethod
    def forward(ctx: Any, result: Tensor, *arguments: Tensor) -> Tensor:
        return result.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise RuntimeError("A SparseSystem has no gradients. Reduce it with sigbilinear.reduce, and use the result.")


class SparseSystem(BilinearModule):
    """E x' = A x + Σ u_i N_i x + B u, x(0) = x0, y = C x: (..., L, inputs) → (..., L, outputs).

    The matrices may be SciPy's or torch's sparse ones, or arrays. They are copied into buffers of the same names, all
    sparse but `x0`, and no dense (order, order) array is formed. Steps are implicit and in float64, so the system may
    be stiff. It has no gradients: `reduce` makes it a small system that has.

    Args:
        A: (order, order).
        N: a list with an (order, order) matrix or None for each input; or None, for a linear system.
        B: (order, inputs).
        C: (outputs, order).
        E: the mass matrix (order, order), which must be invertible. By default the identity.
        x0: (order,). By default zero.
        tolerance: the estimated error of each step, relative to the Euclidean norms of the state and its change.
            States of very unlike sizes are first brought to like ones.
    """

    A: Tensor
    N: Tensor
    B: Tensor
    C: Tensor
    E: Tensor | None
    x0: Tensor

    def __init__(
        self,
        A: Matrix,
        N: Any,
        B: Matrix,
        C: Matrix,
        E: Matrix | None = None,
        x0: ArrayLike | None = None,
        *,
        tolerance: float = 1e-9,
    ) -> None:
        super().__init__()
        self.tolerance = checks.positive_number("tolerance", tolerance)
        if not _TIGHTEST <= self.tolerance < 1:
            raise ValueError(f"tolerance must be at least {_TIGHTEST:g}, and below 1; got {tolerance:g}.")
        parts = _checked_matrices(A, N, B, C, E, x0)
        for name in "A", "N", "B", "C", "E", "x0":
            self.register_buffer(name, parts.get(name))
        self.inputs, self.outputs = self.B.shape[1], self.C.shape[0]

    @property
    def order(self) -> int:
        """The size of the state, n."""
        return self.x0.shape[0]

    def _pencil(self) -> Pencil:
        """The same system in the library's own form, with no B, for the state (1, x)."""
        from scipy.sparse import block_diag, bmat, csc_matrix

        def bordered(column: Any, matrix: Any) -> Any:
            return bmat([[csc_matrix((1, 1)), None], [column, matrix]])

        B, N, n = to_scipy(self.B), to_scipy(self.N), self.order
        couplings = (bordered(B[:, [i]], N[i * n : (i + 1) * n]) for i in range(self.inputs))
        A = [bordered(None, to_scipy(self.A)), *couplings]
        E = None if self.E is None else block_diag([csc_matrix([[1.0]]), to_scipy(self.E)])
        return Pencil.of(E, A, devices.for_float64(self.x0.device))

    def _readout(self) -> Tensor:
        return self.C

    def _start(self, like: Tensor) -> Tensor:
        return self.x0.to(like.dtype)

    def _matrices(self, like: Tensor) -> Tensor:
        raise ValueError("A SparseSystem takes samples of u, not a function of time. Call it on samples, or reduce it.")

    def _advance(self, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None) -> tuple[Tensor, Tensor]:
        if torch.compiler.is_exporting():
            raise RuntimeError("A SparseSystem cannot be exported. Reduce it with sigbilinear.reduce, and export that.")
        # SciPy's solves cannot be traced. A decorator would load the compiler with this module.
        run = torch.compiler.disable(self._implicit_run) if torch.compiler.is_compiling() else self._implicit_run
        return run(u, dt, state)

    def _implicit_run(self, u: Tensor, dt: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        held, lengths, x, C = (devices.float64(part.detach()) for part in (u, dt, state, self.C))
        try:
            y, x = rollout(
                self._pencil(), held, lengths, pad(x, (1, 0), value=1.0), behind_a_constant(C), self.tolerance
            )
        except UnresolvedError as error:
            raise ValueError(f"{error} Shorten the steps, add damping, or raise the system's tolerance.") from None
        y, x = (_WithoutGradient.apply(devices.like(part, u), u, dt, state) for part in (y, x[:, 1:]))
        return y, x

    def extra_repr(self) -> str:
        return f"inputs={self.inputs}, outputs={self.outputs}, order={self.order}, tolerance={self.tolerance:g}"


def behind_a_constant(C: Tensor) -> Tensor:
    """The sparse readout of x as one of (1, x)."""
    C = C.coalesce()
    indices = C.indices() + C.indices().new_tensor([[0], [1]])
    return sparse_tensor(indices, C.values(), (C.shape[0], C.shape[1] + 1))
