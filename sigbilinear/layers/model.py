"""Signature features with a linear readout."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn

from sigbilinear import devices
from sigbilinear.arguments import checks, runs
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.estimation.readout import Ranks, fitted_readout
from sigbilinear.layers.base import BilinearModule
from sigbilinear.layers.signature import Signature
from sigbilinear.signatures.memory import Poles

_WELL_PAST = 1.5  # times the fitted horizon
_FIT_MATRICES = 6  # n × n arrays alive at once in a fit


class SignatureModel(BilinearModule):
    """y = C S, where S is the signature of (t, ∫u): (..., L, inputs) → (..., L, outputs).

    The options are those of `Signature`. The readout is applied inside the recurrence, so the stream of features is
    never stored. `horizon` is the duration of the longest run that `fit` saw, and zero before a fit.
    """

    horizon: Tensor

    def __init__(
        self,
        inputs: int,
        outputs: int,
        depth: int,
        backend: str = "auto",
        *,
        decay: float | Sequence[float] | None = None,
        poles: Poles | None = None,
        time_depth: int | None = None,
        transients: bool = True,
        adjoint: bool = False,
    ) -> None:
        super().__init__()
        self.features = Signature(
            inputs,
            depth,
            backend,
            decay=decay,
            poles=poles,
            time_depth=time_depth,
            transients=transients,
            adjoint=adjoint,
        )
        self.inputs, self.outputs = self.features.inputs, checks.whole_number("outputs", outputs)
        size = self.features.order
        checks.require_memory(8 * size * self.outputs, f"A readout of {outputs:,} × {size:,}", "Lower the depth.")
        self.readout = nn.Linear(size, self.outputs, bias=False)
        self.register_buffer("horizon", torch.zeros(()))

    @property
    def order(self) -> int:
        """The number of features, n."""
        return self.features.order

    @torch.no_grad()
    def fit(
        self,
        u: ArrayLike,
        y: ArrayLike,
        dt: Steps,
        *,
        ridge: float | Literal["auto"] = 0.0,
        ito: bool = False,
        distributed: bool = False,
        group: "dist.ProcessGroup | None" = None,
        progress: bool = True,
    ) -> Self:
        """Set the readout, in float64 and in closed form, to minimise

            mean ‖y − C S‖² + ridge · Σ_{j>0} mean(S_j²) ‖C_j‖².

        Args:
            u: (..., L, inputs), or a list of recordings of any lengths. Each starts from the same state.
            y: (..., L, outputs), or a list. NaN means not measured. Rows of steps of length zero are ignored.
            dt: a number, step lengths that broadcast to (..., L), or a list with either for each recording.
            ridge: a number, or "auto" to choose it on a held-out fifth of the data and then fit on all.
            ito: train on Itô features, for data from an Itô equation. The model still predicts with the usual ones.
            distributed: each process of `group` (the default group if None) passes its own shard, which may be empty,
                and all get the fit to the whole.
            progress: show a bar on long work.
        """
        weight = self.readout.weight
        if (distributed or group is not None) and not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "A distributed fit needs a process group: call torch.distributed.init_process_group first."
            )
        ranks = Ranks(distributed or group is not None, group, devices.for_float64(weight.device))
        try:
            if isinstance(ridge, str):
                checks.one_of("ridge, if not a number,", ridge, ["auto"])
            penalty = None if isinstance(ridge, str) else checks.positive_number("ridge", ridge, or_zero=True)
            what = f"Fitting {self.order:,} features"
            checks.require_memory(_FIT_MATRICES * 8 * self.order**2, what, "Lower the depth.", ranks.device)
            batches = runs.read_batches(u, y, dt, self.inputs, self.outputs)
        except Exception:
            ranks.largest(True)  # or the other processes would wait for this one for ever
            raise
        if ranks.largest(False):
            raise ValueError("Another process refused its arguments to fit; its error names the cause.")
        layer = self.features
        if ito:
            layer = Signature(
                self.inputs, layer.depth, **{**layer._options(), "backend": "auto", "adjoint": False, "ito": True}
            )
        C = fitted_readout(partial(layer._run, readout=None), batches, weight, penalty, ranks, progress)
        if not C.to(weight.dtype).isfinite().all():
            raise ValueError(f"The readout overflows {weight.dtype}. Use .double(), or scale u and dt towards 1.")
        horizon = ranks.largest(max((float(b.dt.sum(1).max()) for b in batches if b.dt.numel()), default=0.0))
        weight.copy_(C.to(weight.dtype))
        self.horizon.fill_(horizon)
        return self

    def _readout(self) -> Tensor:
        return self.readout.weight

    def _start(self, like: Tensor) -> Tensor:
        return self.features._start(like)

    def _matrices(self, like: Tensor) -> Tensor:
        return self.features._matrices(like)

    def _advance(self, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None) -> tuple[Tensor, Tensor]:
        return self.features._advance(u, dt, state, readout)

    def _inspect(self, u: Tensor, dt: Tensor, state: Tensor | None) -> None:
        memory = self.features._memory
        if (
            memory.fades
            or dt.numel() == 0
            or not checks.is_readable(self.horizon)
            or not (horizon := float(self.horizon))
        ):
            return
        # Summing a broadcast dt run by run would cost more than the check is worth.
        elapsed = (dt[:1] if dt.stride(0) == 0 else dt).detach().sum(1)
        if state is not None and memory.is_plain:
            elapsed = elapsed + state[:, 1].detach()  # the word (0,) is the time so far
        if (elapsed > _WELL_PAST * horizon).any():
            checks.warn(
                f"This run goes well past the horizon of {horizon:.4g} that the model was fitted on. A plain signature "
                "is a polynomial in time and diverges there. For long runs give it a fading memory (decay= or poles=), "
                "or use identify."
            )

    def extra_repr(self) -> str:
        return f"inputs={self.inputs}, outputs={self.outputs}, depth={self.features.depth}"
