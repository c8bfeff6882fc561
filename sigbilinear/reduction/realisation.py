"""A model's matrices in float64, and the exact quotient of a signature model."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks
from sigbilinear.kernels import ops
from sigbilinear.layers.model import SignatureModel
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.signatures import words

DenseModel = SignatureModel | BilinearSystem

_ROUNDED_GROWTH = 1e-9  # relative to the drift's largest entry


@dataclass(frozen=True)
class Realisation:
    """x' = A_0 x + Σ u_i A_i x, x(0) = s0, y = C x, or its sampled form.

    A sparse A comes with the `rate` and `degree` of `words.SparseSystem`. If `nilpotent`, every product of more
    than `degree` of the A_i vanishes.
    """

    A: Tensor
    C: Tensor
    s0: Tensor
    sample_time: float | None = None
    rate: float = 0.0
    degree: int = 0
    nilpotent: bool = False

    @property
    def has_constant_state(self) -> bool:
        """Whether the first state is a constant other than zero, as the empty word of a sparse system is."""
        return self.A.is_sparse or (bool(self.s0[0] != 0) and not self.A[:, 0].any())

    def transposed(self) -> "Realisation":
        A = self.A.transpose(1, 2)
        return replace(self, A=A.coalesce() if A.is_sparse else A.contiguous())

    def growth(self, offset: list[float]) -> float:
        """The fastest rate at which a state grows while the input stays at the offset, or zero if none does."""
        drift, h = torch.tensordot(self.A.new_tensor([1.0, *offset]), self.A, dims=1), self.sample_time
        values = torch.linalg.eigvals(drift)
        growth = float(values.real.max() if h is None else (1 + h * values).abs().log().max() / h)
        return growth if growth > _ROUNDED_GROWTH * float(drift.abs().max()) else 0.0

    def slowest_time(self, offset: list[float]) -> float:
        """The longest time constant at the offset, but for a constant state's. It is 1 if there is none."""
        first = int(self.has_constant_state)
        drift = torch.tensordot(self.A.new_tensor([1.0, *offset]), self.A[:, first:, first:], dims=1)
        rates = torch.linalg.eigvals(drift).real.abs()
        return 1 / float(rates[rates > 0].min()) if rates.any() else 1.0

    def projected(self, W: Tensor, T: Tensor) -> "Realisation":
        """(Wᵀ A_i T, C T, Wᵀ s0)."""
        A = torch.stack([W.T @ (self.A[i] @ T) for i in range(len(self.A))])
        return Realisation(A, self.C @ T, W.T @ self.s0, self.sample_time)

    def run(self, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None) -> tuple[Tensor, Tensor]:
        """The outputs, or without a readout the states, and the last state."""
        euler, state = self.sample_time is not None, state.expand(len(u), -1)
        if self.A.is_sparse:
            return ops.sparse_rollout(
                u, dt, state, readout, self.A.values(), self.A.indices(), self.rate, self.degree, euler
            )
        return ops.rollout(u, dt, state, readout, self.A, euler)


def of_words(system: words.SparseSystem, C: Tensor, sample_time: float | None = None) -> Realisation:
    s0 = torch.eye(1, system.size, dtype=C.dtype, device=C.device)[0]
    return Realisation(system.matrices(C.device), C, s0, sample_time, system.rate, system.degree, system.rate == 0)


def full_realisation(model: DenseModel) -> Realisation:
    if isinstance(model, BilinearSystem):
        A, C, s0 = (devices.float64(part.detach()) for part in (model.A, model.C, model.s0))
        return Realisation(A, C, s0, model.sample_time)
    return of_words(model.features._system_of_inputs(), devices.float64(model.readout.weight.detach()))


@dataclass(frozen=True)
class Quotient:
    """The exact reduction of y = C S, for a plain signature S, that needs no n × n matrix.

    Its states are the features S_v of the short words, |v| ≤ h, and for each word w of length below depth − h the
    part of the shifted output that the long words carry, ξ_w = Σ_{|v|>h} C_{vw} S_v. They close under the dynamics:

        ξ_w' = Σ_a u_a (ξ_{aw} + Σ_{|v|=h} C_{vaw} S_v),    y = Σ_{|v|≤h} C_v S_v + ξ_∅.

    The states that this leaves out are unobservable, so the Hankel values are those of the whole model.
    """

    C: Tensor
    inputs: int
    depth: int

    def _count(self, length: int) -> int:
        """The number of words no longer than `length`."""
        return words.feature_count(self.inputs, length)

    def _size(self, split: int) -> int:
        return self._count(split) + len(self.C) * self._count(self.depth - split - 1)

    @property
    def size(self) -> int:
        return self._size(self._split)

    @property
    def _split(self) -> int:
        return min(range(self.depth + 1), key=self._size)

    def _hankel(self, left: int, right: int) -> Tensor:
        """C_{vw} for |v| = left and |w| = right: a row for each (w, output) and a column for each v."""
        level = self.C[:, self._count(left + right - 1) : self._count(left + right)]
        return level.unflatten(1, ((self.inputs + 1) ** left, -1)).permute(2, 0, 1).flatten(0, 1)

    def realisation(self) -> Realisation:
        letters, outputs, h = self.inputs + 1, len(self.C), self._split
        short = self._count(h)
        A, C = self.C.new_zeros(letters, self.size, self.size), self.C.new_zeros(outputs, self.size)
        A[:, :short, :short] = words.plain_system(self.inputs, h).matrices(A.device).to_dense()
        C[:, :short] = self.C[:, :short]
        C[:, short : short + outputs].diagonal().fill_(1)
        for length in range(self.depth - h):
            first, last = (short + outputs * self._count(k) for k in (length - 1, length))
            A[:, first:last, self._count(h - 1) : short] = self._hankel(h, length + 1).unflatten(0, (letters, -1))
            for a in range(letters if last < self.size else 0):
                A[a, first:last, last + a * (last - first) :].diagonal().fill_(1)
        s0 = torch.eye(1, self.size, dtype=C.dtype, device=C.device)[0]
        return Realisation(A, C, s0, degree=self.depth, nilpotent=True)

    def project(self, states: Tensor) -> Tensor:
        """Signatures (..., n) as states of the quotient, (..., size)."""
        h = self._split
        parts = [states[..., : self._count(h)]]
        for right in range(self.depth - h):
            lefts = range(h + 1, self.depth - right + 1)
            levels = (
                states[..., self._count(left - 1) : self._count(left)] @ self._hankel(left, right).T for left in lefts
            )
            parts.append(torch.stack(list(levels)).sum(0))
        return torch.cat(parts, dim=-1)


def quotient_of(model: DenseModel) -> Quotient | None:
    """The quotient of a plain signature model; None for any other."""
    if isinstance(model, SignatureModel) and model.features._memory.is_plain and not model.features.input_unit:
        return Quotient(devices.float64(model.readout.weight.detach()), model.inputs, model.features.depth)
    return None


def compact_realisation(model: DenseModel, matrices: int, work: str) -> tuple[Realisation, Quotient | None]:
    """The model's quotient if it has one, or else the model, provided that memory holds `matrices` of its size."""
    quotient, device = quotient_of(model), next(model.parameters()).device
    size = model.order if quotient is None else quotient.size
    checks.require_memory(matrices * 8 * size**2, f"{work} {size:,} states", "Use fewer features.", device)
    return full_realisation(model) if quotient is None else quotient.realisation(), quotient
