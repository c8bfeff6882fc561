"""Streaming, mergeable least squares:

    minimise  mean ‖y − C x‖² + ridge · Σ_{j>0} mean(x_j²) ‖C_j‖².

The first feature must be the constant 1, and is not penalised. Scaling the penalty by each feature's size makes the
fit independent of units. Rows are kept as the Gram matrix of x, which is fastest, or as its triangular factor, which
keeps twice the digits.
"""

import math
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks

# A Gram matrix holds squared singular values to about 1e-16 of the largest, which leaves five digits at this ratio.
GRAM_RESOLUTION = 3e-6
RIDGES = (0.0, *(10 ** (exponent / 2) for exponent in range(-28, 3)))
_COEFFICIENTS_AT_ONCE = 2**17
_GRAM_BLOCK = 96
_KERNEL_FEATURES = 800  # a larger Gram matrix leaves the cache, and BLAS is faster


@dataclass(frozen=True)
class Spectrum:
    """The SVD U diag(values) Vᵀ of the centred features, scaled to unit RMS, with Uᵀy as `projected`."""

    values: Tensor
    V: Tensor
    projected: Tensor
    scale: Tensor
    x_mean: Tensor
    y_mean: Tensor

    def rank(self, cutoff: float) -> int:
        """The number of coefficients that the data determine, the constant's included."""
        return 1 + int((self.values > cutoff * self._reference()).sum())

    def _reference(self) -> Tensor:
        return self.values.max().clamp(min=1.0)

    def needs_qr(self, ridge: float) -> bool:
        """Whether a Gram matrix is too coarse for this fit."""
        return bool(self.values.min() ** 2 + ridge < (GRAM_RESOLUTION * self._reference()) ** 2)

    def coefficients(self, ridge: float | Tensor, cutoff: float) -> Tensor:
        """C, (..., p, n), for a ridge (..., p). Directions weaker than `cutoff` times the strongest are left out."""
        ridge = ridge.unsqueeze(-1) if isinstance(ridge, Tensor) else ridge
        gain = torch.where(self.values > cutoff * self._reference(), self.values / (self.values**2 + ridge), 0.0)
        slopes = (gain * self.projected.T) @ self.V.T / self.scale
        return torch.cat([(self.y_mean - slopes @ self.x_mean).unsqueeze(-1), slopes], dim=-1)


def add_gram(gram: Tensor, rows: Tensor) -> None:
    """Add rowsᵀ rows to the upper triangle of `gram`; the lower one is left meaningless."""
    if rows.device.type == "cpu" and len(gram) <= _KERNEL_FEATURES and checks.is_readable(rows):
        from sigbilinear.kernels.cpu.gram import upper_gram

        gram += upper_gram(rows)
        return
    block = max(_GRAM_BLOCK, len(gram) // 8)
    for first in range(0, len(gram), block):
        gram[first : first + block, first:].addmm_(rows[:, first : first + block].T, rows[:, first:])


def symmetric(upper: Tensor) -> Tensor:
    return upper.triu() + upper.triu(1).T


class _Rows:
    """Rows of x (·, n) and y (·, p), in a `matrix` (n + 1, n + p) whose size is in proportion to the outputs.

    Its first n rows are [xᵀx  xᵀy], of which the upper triangle counts. Its last row ends with each output's Σ y².
    With `qr` and x = QR they are [R  Qᵀy], and the last row ends with the squares that no readout can explain.
    """

    def __init__(self, features: int, outputs: int, qr: bool, device: torch.device) -> None:
        self.features, self.qr = features, qr
        self.matrix = torch.zeros(features + 1, features + outputs, dtype=torch.float64, device=device)

    def add(self, x: Tensor, y: Tensor) -> None:
        n = self.features
        if self.qr:
            self._factorise_with(x, y)
            return
        add_gram(self.matrix[:n, :n], x)
        self.matrix[:n, n:] += (y.T @ x).T
        self.matrix[n, n:] += y.square().sum(0)

    def _factorise_with(self, x: Tensor, y: Tensor) -> None:
        n = self.features
        reflectors, scales = torch.geqrf(torch.cat([self.matrix[:n, :n], x]))
        rotated = torch.ormqr(reflectors, scales, torch.cat([self.matrix[:n, n:], y]), transpose=True)
        self.matrix[:n, :n] = reflectors[:n].triu()
        self.matrix[:n, n:] = rotated[:n]
        self.matrix[n, n:] += rotated[n:].square().sum(0)

    def merge(self, matrix: Tensor) -> None:
        """Take in the rows that another's `matrix` stands for."""
        n = self.features
        if self.qr:
            self._factorise_with(matrix[:n, :n], matrix[:n, n:])
            self.matrix[n] += matrix[n]
        else:
            self.matrix += matrix

    def merge_ranks(self, group: dist.ProcessGroup | None) -> None:
        if not self.qr:
            dist.all_reduce(self.matrix, group=group)
            return
        factors = [torch.empty_like(self.matrix) for _ in range(dist.get_world_size(group))]
        dist.all_gather(factors, self.matrix, group=group)
        self.matrix = factors[0]
        for factor in factors[1:]:
            self.merge(factor)

    def of_output(self, output: int) -> "_Rows":
        part = _Rows(self.features, 1, self.qr, self.matrix.device)
        part.matrix = self.matrix[:, [*range(self.features), self.features + output]]
        return part

    def count(self) -> int:
        return round(float(self.matrix[0, 0]) ** (2 if self.qr else 1))

    def squared_error(self, C: Tensor) -> Tensor:
        """Σ (y − C x)² for each output, (..., p), of readouts (..., p, n)."""
        n = self.features
        of_x, of_y, squares = self.matrix[:n, :n], self.matrix[:n, n:].T, self.matrix[n, n:]
        if self.qr:
            return squares + (C @ of_x.T - of_y).square().sum(-1)
        return (squares + (C * (C @ symmetric(of_x) - 2 * of_y)).sum(-1)).abs()

    def spectrum(self) -> Spectrum:
        n = self.features
        mean = self.matrix[0] / self.matrix[0, 0]
        if self.qr:
            R = self.matrix[:n] / self.matrix[0, 0].abs()
            scale = R[:, 1:n].norm(dim=0)
            scale = torch.where(scale > 0, scale, 1.0)
            U, values, Vh = devices.svd(R[1:n, 1:n] / scale)
            return Spectrum(values, Vh.T, U.T @ R[1:n, n:], scale, mean[1:n], mean[n:])
        moments = torch.cat([symmetric(self.matrix[:n, :n]), self.matrix[:n, n:]], dim=1) / self.matrix[0, 0]
        scale = moments.diagonal()[1:n].sqrt()
        scale = torch.where(scale > 0, scale, 1.0)
        centred = (moments - torch.outer(mean[:n], mean))[1:] / scale.unsqueeze(-1)
        squares, V = torch.linalg.eigh(centred[:, 1:n] / scale)
        values = squares.clamp(min=0).sqrt()
        projected = V.T @ centred[:, n:] / torch.where(values > 0, values, math.inf).unsqueeze(-1)
        return Spectrum(values, V, projected, scale, mean[1:n], mean[n:])


class LeastSquares:
    """Statistics of rows (x, y) in which NaN marks an output that was not measured."""

    def __init__(self, features: int, outputs: int, qr: bool, device: torch.device) -> None:
        self.features, self.outputs = features, outputs
        self._complete = _Rows(features, outputs, qr, device)
        self._partial: dict[int, _Rows] = {}  # for each output, the rows that have it and lack another

    def _partial_rows(self, output: int) -> _Rows:
        if output not in self._partial:
            self._partial[output] = _Rows(self.features, 1, self._complete.qr, self._complete.matrix.device)
        return self._partial[output]

    def add(self, x: Tensor, y: Tensor) -> None:
        """Take in rows x (k, n) and y (k, p)."""
        measured = ~y.isnan()
        complete = measured.all(dim=1)
        if complete.all():
            self._complete.add(x, y)
            return
        if complete.any():
            self._complete.add(x[complete], y[complete])
        measured = measured & ~complete.unsqueeze(1)
        for output in measured.any(dim=0).nonzero().flatten().tolist():
            rows = measured[:, output]
            self._partial_rows(output).add(x[rows], y[rows, output : output + 1])

    def merge(self, other: "LeastSquares") -> None:
        self._complete.merge(other._complete.matrix)
        for output, rows in other._partial.items():
            self._partial_rows(output).merge(rows.matrix)

    def merge_ranks(self, group: dist.ProcessGroup | None) -> None:
        """Give every process of the group the statistics of all."""
        present = self._complete.matrix.new_tensor([output in self._partial for output in range(self.outputs)])
        dist.all_reduce(present, group=group)
        self._complete.merge_ranks(group)
        for output in present.nonzero().flatten().tolist():
            self._partial_rows(output).merge_ranks(group)

    def is_finite(self) -> bool:
        return all(rows.matrix.isfinite().all() for rows in (self._complete, *self._partial.values()))

    def _problems(self, separate: bool) -> list[_Rows]:
        """One problem for all the outputs or, if `separate`, one for each."""
        if not separate:
            return [self._complete]
        problems = [self._complete.of_output(output) for output in range(self.outputs)]
        for output, rows in self._partial.items():
            problems[output].merge(rows.matrix)
        return problems

    def counts(self) -> list[int]:
        """The number of rows in which each output was measured."""
        complete = self._complete.count()
        return [complete + (self._partial[o].count() if o in self._partial else 0) for o in range(self.outputs)]

    def spectra(self) -> list[Spectrum]:
        """One for all the outputs if they share their rows, else one for each."""
        return [rows.spectrum() for rows in self._problems(bool(self._partial))]

    def squared_error(self, C: Tensor) -> Tensor:
        """Σ (y − C x)² for each output, (..., p), of readouts (..., p, n)."""
        total = self._complete.squared_error(C)
        for output, rows in self._partial.items():
            total[..., output] += rows.squared_error(C[..., output : output + 1, :])[..., 0]
        return total


def readout(spectra: list[Spectrum], ridge: Tensor, cutoff: float) -> Tensor:
    """C, (..., p, n), with a ridge (..., p) for each output."""
    parts = zip(spectra, ridge.chunk(len(spectra), dim=-1), strict=True)
    return torch.cat([spectrum.coefficients(part, cutoff) for spectrum, part in parts], dim=-2)


def errors_by_ridge(
    spectra: list[Spectrum], held_out: LeastSquares, ridges: Tensor, cutoff: float, rounding: float = 0.0
) -> Tensor:
    """Each output's sum of squared errors on the held-out rows, for each of the ridges: (ridges, p).

    Large coefficients that cancel magnify the features' relative `rounding`, and that counts as error too.
    """
    sizes = torch.stack([spectrum.scale for spectrum in spectra])
    rows = ridges.new_tensor(held_out.counts())
    errors = []
    for some in ridges.split(max(1, _COEFFICIENTS_AT_ONCE // (held_out.outputs * held_out.features))):
        C = readout(spectra, some.unsqueeze(1).expand(-1, held_out.outputs), cutoff)
        errors.append(held_out.squared_error(C) + rows * (rounding * sizes * C[..., 1:]).square().sum(dim=-1))
    return torch.cat(errors)


def validated_ridge(spectra: list[Spectrum], held_out: LeastSquares, cutoff: float) -> Tensor:
    """For each output, the ridge of `RIDGES` that predicts the held-out rows best, (p,)."""
    ridges = spectra[0].values.new_tensor(RIDGES)
    return ridges[errors_by_ridge(spectra, held_out, ridges, cutoff).argmin(dim=0)]
