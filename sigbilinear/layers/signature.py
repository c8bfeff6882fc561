"""The running signature of (t, ∫u) as a layer."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.utils._python_dispatch import _disable_current_modes

from sigbilinear import devices
from sigbilinear.arguments import checks
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.arguments.precision import Precision
from sigbilinear.kernels import routes
from sigbilinear.kernels.backends import ode
from sigbilinear.kernels.backends.signatory import import_signatory, signatory_signature
from sigbilinear.layers.base import BilinearModule
from sigbilinear.signatures import words
from sigbilinear.signatures.memory import Poles, checked_memory
from sigbilinear.signatures.words import SparseSystem

_BACKENDS = "auto", "torch", "signatory", "ode"
_DEEPEST = 256
# Working memory for each feature: two float64 states on eight lanes, or a listed word and its sparse entries.
_PLAIN_BYTES, _LISTED_BYTES = 128, 4096
_QUICK_LISTING = 2**20  # features × filters: a fraction of a second
_may_defer: ContextVar[bool] = ContextVar("may_defer", default=False)


@contextmanager
def deferring_long_listings() -> Iterator[None]:
    """A signature built in this block, whose words would take long to list, lists them when it is first run."""
    token = _may_defer.set(True)
    try:
        yield
    finally:
        _may_defer.reset(token)


class Signature(BilinearModule):
    """The truncated signature of the path (t, ∫u) at the end of every step: (..., L, inputs) → (..., L, n).

    Features come in the order of `words`: the constant 1, then level by level in Kronecker order, with time as
    letter 0. They are also the state, so a row of the output can be passed as `state` to continue from there.

    Args:
        inputs: the number of input channels.
        depth: the longest word. With `time_depth` or `poles`, the most input letters in a word.
        backend: "auto" (Numba on the CPU, torch elsewhere), "torch" (has second derivatives), "signatory" or "ode".
        decay: a rate, in 1/time, at which every feature but the constant is forgotten. In a list, entry a is the rate
            of the words that end in a time letters, and the last entry serves for longer endings.
        poles: continuous-time poles of an orthonormal filter bank that follows each input letter, or one list for each
            level. A complex pole stands for its conjugate pair. The pole at place a counts as a time letters.
        time_depth: the most time letters in a word, counted apart from its input letters.
        transients: keep the words that begin with a time letter, which describe the start from one fixed state.
        pole_costs: for each level, the time letters that each of its poles counts as, in place of the pole's place.
        whole_linear: keep the linear model of the first level's poles whole, whatever `time_depth` is.
        input_centre: a number, or one an input. The path is that of (u − input_centre) / input_unit.
        input_unit: likewise.
        ito: sum from the left, S ← S ⊗ (1 + ΔX), which tends to the Itô integrals when u is white noise.
        adjoint: with backend="ode", get gradients by the adjoint method.
    """

    _deferred = False
    _is_double = False  # it has no tensor that would remember `.double()`
    input_centre: tuple[float, ...] | None = None
    input_unit: tuple[float, ...] | None = None

    def __init__(
        self,
        inputs: int,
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
        ito: bool = False,
        adjoint: bool = False,
    ) -> None:
        super().__init__()
        self.inputs, self.depth = checks.whole_number("inputs", inputs), checks.whole_number("depth", depth)
        self.backend = checks.one_of("backend", backend, _BACKENDS)
        self.ito, self.adjoint = bool(ito), bool(adjoint)
        self._memory = checked_memory(self.depth, decay, poles, time_depth, transients, pole_costs, whole_linear)
        self._size = self._checked_size()
        if input_centre is not None or input_unit is not None:
            centre = checks.per_channel("input_centre", 0.0 if input_centre is None else input_centre, self.inputs)
            unit = checks.positive_channels("input_unit", 1.0 if input_unit is None else input_unit, self.inputs)
            self.input_centre, self.input_unit = tuple(centre), tuple(unit)
        if backend == "signatory" and (ito or not self._memory.is_plain):
            raise ValueError('backend="signatory" computes the plain signature only; for other kinds use "auto".')
        if backend == "ode" and ito:
            raise ValueError('ito=True is a sum, not an ODE, so backend="ode" cannot compute it; use "auto".')
        if adjoint and backend != "ode":
            raise ValueError(f'adjoint=True needs backend="ode"; got backend="{backend}".')
        if backend == "signatory":
            import_signatory()
        # Not buffers: the entries must stay float64 through .float(), or .double() would not restore them.
        self._sparse: SparseSystem | None = None
        if self._is_listed:
            filters = sum(map(len, self._memory.costs(self.depth)))
            if _may_defer.get() and (self._size + filters) * filters > _QUICK_LISTING:
                self._deferred = True
            else:
                self._sparse = self._sparse_system()

    @property
    def _is_listed(self) -> bool:
        """Whether the features are computed from their sparse system, since they are not all words of an alphabet."""
        return self.ito or not (self._memory.is_plain or self._memory.is_time_free)

    def _checked_size(self) -> int:
        plain, longest = self._memory.is_plain, max(self.depth, self._memory.time_depth or 0)
        if plain or longest > _DEEPEST:
            size = words.feature_count(self.inputs, min(longest, _DEEPEST))
        else:
            costs, budgets = self._memory.costs(self.depth), self._memory.budgets(self.depth)
            size = words.word_count(self.inputs, costs, budgets, self._memory.whole_linear)
        count = f"{size:,}" if size < words.COUNTLESS else "over 1e30"
        what = f"The {count} features of inputs={self.inputs}, depth={self.depth}"
        checks.require_memory(
            size * (_PLAIN_BYTES if plain or not self._is_listed else _LISTED_BYTES),
            what,
            "Lower the depth or use fewer inputs.",
        )
        return size

    def _sparse_system(self) -> SparseSystem:
        if self._memory.is_plain:
            return words.plain_system(self.inputs, self.depth)
        return self._memory.grammar(self.inputs, self.depth).system()

    def _complete_listing(self) -> None:
        """The entries outlive this call, so they are built outside whatever traces or transforms it."""
        if self._sparse is None:
            with _disable_current_modes(), temporarily_clear_interpreter_stack(), torch.inference_mode(False):
                self._sparse = self._sparse_system()

    # torch.compiler.assume_constant_result sets this, but would import the compiler.
    _complete_listing._dynamo_marked_constant = True  # type: ignore[attr-defined]

    def _options(self) -> dict[str, Any]:
        """The keyword arguments that build this module again."""
        units = {"input_centre": self.input_centre, "input_unit": self.input_unit}
        return {"backend": self.backend, **self._memory.options(), **units, "ito": self.ito, "adjoint": self.adjoint}

    @property
    def order(self) -> int:
        """The number of features, n."""
        return self._size

    @property
    def words(self) -> list[words.Word]:
        """Each feature's word, as a tuple of letters: 0 is time, and i is input channel i, counted from 1."""
        if self._memory.is_plain:
            return words.plain_words(self.inputs, self.depth)
        return self._memory.grammar(self.inputs, self.depth).words()

    def matrices(self) -> Tensor:
        """The A_i of the bilinear system that the features solve: a sparse float64 tensor, (inputs + 1, n, n)."""
        return self._system_of_inputs().matrices(torch.device("cpu"))

    def _system_of_inputs(self) -> SparseSystem:
        """The system that u itself drives, in its own units."""
        if self._deferred:
            self._complete_listing()
        system = self._sparse or self._sparse_system()
        if self.input_centre is None or self.input_unit is None:
            return system
        return system.in_units(self.input_centre, self.input_unit)

    def final(self, u: ArrayLike, dt: Steps, state: ArrayLike | None = None) -> Tensor:
        """The features after the last step only, (..., n). The earlier ones are never stored."""
        u = self._floating("u", u)
        return self._run(u, dt, state, self._without_outputs)[1].to(Precision.of(u).result)

    def _without_outputs(self, u: Tensor, dt: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return self._advance(u, dt, state, u.new_zeros(0, self.order))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        probe = torch.empty(0, dtype=torch.float64 if self._is_double else torch.float32, device="cpu")
        self._is_double = fn(probe).dtype == torch.float64
        return super()._apply(fn, recurse)

    def _floating(self, name: str, value: ArrayLike) -> Tensor:
        return checks.as_tensor(name, value).double() if self._is_double else super()._floating(name, value)

    def _readout(self) -> None:
        return None

    def _start(self, like: Tensor) -> Tensor:
        return torch.eye(1, self.order, dtype=like.dtype, device=like.device)[0]

    def _matrices(self, like: Tensor) -> Tensor:
        if self.ito:
            raise ValueError("An Itô signature is a sum over samples, and cannot take an input given as a function.")
        return devices.like(self.matrices(), like)

    def _advance(self, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None) -> tuple[Tensor, Tensor]:
        foreign = self.backend in ("signatory", "ode") and not routes.is_exporting_to_onnx()
        if (readout is None or foreign) and checks.is_readable(u):
            checks.require_memory(
                dt.numel() * self.order * u.element_size(),
                f"{self.order:,} features for each of {u.shape[0]:,} × {u.shape[1]:,} steps",
                "Use .final() or a SignatureModel with the default back end, which store no stream, or a lower depth.",
                u.device,
            )
        if foreign and dt.numel() > 0 and self.backend == "ode":
            return ode.rollout(u, dt, state, readout, self._matrices(u), self.adjoint)
        if self.input_centre is not None:
            u = (u - u.new_tensor(self.input_centre)) / u.new_tensor(self.input_unit)
        if foreign and dt.numel() > 0:
            return signatory_signature(u, dt, state, readout, self.depth)
        if not self._is_listed:
            operator = "signature" if self._memory.is_plain else "time_free_signature"
            return routes.recurrence(operator, self.backend)(u, dt, state, readout, self.depth)
        if self._deferred:
            self._complete_listing()
        A = self._sparse
        assert A is not None
        return routes.recurrence("sparse_rollout", self.backend)(
            u, dt, state, readout, devices.like(A.values, u), A.index.to(u.device), A.rate, A.degree, self.ito
        )

    def extra_repr(self) -> str:
        defaults = {"backend": "auto", "transients": True, "whole_linear": False, "ito": False, "adjoint": False}
        given = [f"{key}={value!r}" for key, value in self._options().items() if value != defaults.get(key)]
        return ", ".join([f"inputs={self.inputs}, depth={self.depth}, features={self.order}", *given])
