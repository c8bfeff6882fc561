"""Signature features with a linear readout."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn

from sigbilinear import devices
from sigbilinear.arguments import checks, dataframes, runs, step_lengths
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.estimation.domain import Domain
from sigbilinear.estimation.readout import Problem, Ranks, fitted_readout
from sigbilinear.estimation.survey import Survey
from sigbilinear.estimation.verdict import require_useful
from sigbilinear.layers import hooks
from sigbilinear.layers.base import BilinearModule
from sigbilinear.layers.signature import Signature
from sigbilinear.signatures.memory import Poles

_FIT_MATRICES = 9  # n × n arrays alive at once in a fit
_SIGNATURE_FORWARD = Signature.forward
_SAME_OUTPUT = 1e-4  # relative to the sum of its terms' sizes


class SignatureModel(BilinearModule):
    """y = C S, where S is the signature of (t, ∫u): (..., L, inputs) → (..., L, outputs).

    The options are those of `Signature`. The readout is applied inside the recurrence, so the stream of features is
    not stored, unless a hook needs it. `sigbilinear.fit_signature` chooses the options from data.
    """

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
        pole_costs: Sequence[Sequence[int]] | None = None,
        whole_linear: bool = False,
        input_centre: float | Sequence[float] | None = None,
        input_unit: float | Sequence[float] | None = None,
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
            pole_costs=pole_costs,
            whole_linear=whole_linear,
            input_centre=input_centre,
            input_unit=input_unit,
            adjoint=adjoint,
        )
        self.inputs, self.outputs = self.features.inputs, checks.whole_number("outputs", outputs)
        size = self.features.order
        checks.require_memory(8 * size * self.outputs, f"A readout of {outputs:,} × {size:,}", "Lower the depth.")
        self.readout = nn.Linear(size, self.outputs, bias=False)

    @property
    def order(self) -> int:
        """The number of features, n."""
        return self.features.order

    @property
    def horizon(self) -> Tensor:
        """The duration of the longest run that a fit saw, and zero before a fit."""
        return self.readout.weight.new_tensor((self.domain and self.domain.duration) or 0.0)

    @torch.no_grad()
    def fit(
        self,
        u: ArrayLike,
        y: ArrayLike,
        dt: Steps,
        *,
        ridge: float | Literal["auto"] = "auto",
        ito: bool = False,
        distributed: bool = False,
        group: "dist.ProcessGroup | None" = None,
        progress: bool = True,
    ) -> Self:
        """Set the readout, in float64 and in closed form, to minimise

            mean ‖y − C S‖² + ridge · Σ_{j>0} mean(S_j²) ‖C_j‖².

        It also sets `domain`, which holds the error on held-out data. After an error the model is as it was.

        Args:
            u: (..., L, inputs), or a list of recordings of any lengths. Each starts from the same state.
            y: (..., L, outputs), or a list. NaN means not measured. Rows of steps of length zero are ignored.
            dt: a number, step lengths that broadcast to (..., L), or a list with either for each recording.
            ridge: a number, or "auto" to choose it on held-out runs and then fit on all. With "auto", runs from
                different starts and a readout that predicts nothing are refused.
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
            if not isinstance(weight, nn.Parameter):
                raise ValueError(
                    "The readout's weight is pruned or parametrised, so fit cannot set it. Fit first, or undo that "
                    "with torch's prune.remove or parametrize.remove_parametrizations."
                )
            if isinstance(ridge, str):
                checks.one_of("ridge, if not a number,", ridge, ["auto"])
            penalty = None if isinstance(ridge, str) else checks.positive_number("ridge", ridge, or_zero=True)
            what = f"Fitting {self.order:,} features"
            checks.require_memory(_FIT_MATRICES * 8 * self.order**2, what, "Lower the depth.", ranks.device)
            batches = runs.read_batches(u, y, dt, self.inputs, self.outputs)
        except Exception:
            ranks.any(True)  # or the other processes would wait for this one for ever
            raise
        if ranks.any(False):
            raise ValueError("Another process refused its arguments to fit; its error names the cause.")
        domain, has_gaps = self._surveyed(batches, ranks)
        layer = self.features
        if ito:
            layer = Signature(
                self.inputs, layer.depth, **{**layer._options(), "backend": "auto", "adjoint": False, "ito": True}
            )
        means, spreads = torch.tensor(
            [domain.output_mean, domain.output_spread], dtype=torch.float64, device=ranks.device
        )

        def features(u: Tensor, dt: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
            with step_lengths.growing_steps():  # a block is part of a run, and the whole was judged already
                return layer._run(u, dt, state, layer._outputs)

        problem = Problem(features, layer._memory.fades, batches, means, has_gaps, weight, ranks, progress)
        C, validation = fitted_readout(problem, penalty)
        if not C.to(weight.dtype).isfinite().all():
            raise ValueError(f"The readout overflows {weight.dtype}. Use .double(), or scale u and dt towards 1.")
        if penalty is None:
            require_useful(problem, C, validation, spreads)

        weight.copy_(C.to(weight.dtype))
        self.domain = replace(
            domain,
            input_names=dataframes.first_names(u) or (),
            output_names=dataframes.first_names(y) or (),
            output_error=tuple(validation.error.tolist()) if validation.error.isfinite().all() else (),
            horizon=None if self._holds_for_ever() else domain.duration,
        )
        return self

    def _surveyed(self, batches: list[runs.Batch], ranks: Ranks) -> tuple[Domain, bool]:
        """The data's domain, and whether any output is missing in any row."""
        survey = Survey.of_batches(batches, self.inputs, self.outputs, ranks.device).of_all_processes(ranks.gathered)
        counts = survey.moments[0, self.inputs :].tolist()
        if 0 in counts:
            raise ValueError(
                f"y has no measured value of output {counts.index(0)}: there are no steps of positive length, or it "
                "is NaN at all of them."
            )
        return survey.domain(), min(counts) < float(survey.moments[0, 0])

    def _readout(self) -> Tensor:
        return self.readout.weight

    def _stored_tensor(self) -> Tensor | None:
        return hooks.stored_tensor(self.readout, "weight")

    def _is_unaltered(self) -> bool:
        """Whether calling the two submodules would give C S, and do nothing else."""
        if not hooks.only_runs(self.features, _SIGNATURE_FORWARD):
            return False
        return hooks.only_runs(self.readout, hooks.LINEAR_FORWARD) and self.readout.bias is None

    def _outputs(self, u: Tensor, dt: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_unaltered():
            return super()._outputs(u, dt, state)
        features, last = self.features(u, dt, state, return_state=True)
        return self._outputs_of_states(features.to(u.dtype)), last.to(u.dtype)

    def _outputs_of_states(self, states: Tensor) -> Tensor:
        return hooks.in_precision_of(states, self.readout)

    @torch.no_grad()
    def _require_linear_readout(self) -> None:
        """Bring `readout.weight` up to date, and raise unless the outputs are that matrix times the features."""
        if self._is_unaltered():
            return
        stored = self._stored_tensor()
        if stored is not None and isinstance(getattr(self.readout, "weight", None), Tensor):
            dtype = torch.promote_types(stored.dtype, torch.float32)
            state = torch.arange(self.order, dtype=dtype, device=stored.device).cos().unsqueeze(0)
            # After a step of length zero, the features are the state that was given.
            y = self._outputs(state.new_zeros(1, 1, self.inputs), state.new_zeros(1, 1), state)[0][0]
            C = self.readout.weight.to(dtype)
            if ((y - state @ C.T).abs() <= _SAME_OUTPUT * state.abs() @ C.abs().T).all():
                return
        raise ValueError(
            "The model's outputs are not readout.weight times its features: a hook, an adapter or another layer "
            "changes them. Remove that, or merge it into the weight."
        )

    def _start(self, like: Tensor) -> Tensor:
        return self.features._start(like)

    def _matrices(self, like: Tensor) -> Tensor:
        return self.features._matrices(like)

    def _advance(self, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None) -> tuple[Tensor, Tensor]:
        return self.features._advance(u, dt, state, readout)

    def _holds_for_ever(self) -> bool:
        return self.features._memory.fades

    def _can_escape(self) -> bool:
        return self.features.depth > 1

    def _time_at(self, state: Any) -> float | Tensor:
        if state is not None and self.features._memory.is_plain:
            return devices.on_cpu(checks.as_tensor("state", state)[..., 1])  # the word (0,) is the time so far
        return super()._time_at(state)

    def extra_repr(self) -> str:
        return f"inputs={self.inputs}, outputs={self.outputs}, depth={self.features.depth}"
