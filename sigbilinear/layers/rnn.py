"""A sequence layer with the interface of `nn.GRU`."""

from typing import Any, overload

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout, pad
from torch.nn.utils.rnn import PackedSequence

from sigbilinear import devices
from sigbilinear.arguments import checks, step_lengths
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.arguments.precision import Precision
from sigbilinear.kernels.block_forms import Exact, WithFeedback
from sigbilinear.kernels.cayley import LEAST_DAMPING
from sigbilinear.layers import hooks
from sigbilinear.layers.blocks import Blocks
from sigbilinear.layers.packing import PackedRows
from sigbilinear.layers.plain_calls import plain_call
from sigbilinear.layers.system import BilinearSystem

_BACKENDS = "auto", "torch"
_LARGEST_BLOCK = 32  # the CPU kernel is unrolled for its size
_DEFAULTS = {
    "num_layers": 1,
    "bias": True,
    "batch_first": False,
    "dropout": 0.0,
    "bidirectional": False,
    "block_size": 8,
    "gated": True,
    "backend": "auto",
    "memory": None,
}


class BilinearRNN(nn.Module):
    """Many small bilinear systems side by side, with the arguments, defaults and shapes of `nn.GRU`.

    Each block of `block_size` hidden states takes a few linear functions v of the input and of its own state:

        h' = S(v) h − D(v) (h − b(v)).

    S is skew and D is positive, so no input makes the state blow up. A step costs the same for any weights.

    Args:
        block_size: the states in a block, up to 32. The last block is smaller if this does not divide `hidden_size`.
        gated: let the input set each block's step length, and limit v. Without it, a layer is one bilinear system.
        feedback: by default as `gated`. Without it, v sees the input alone, D is fixed, and each step is solved
            exactly, at a cost that grows with the weights.
        block_inputs: the size of v, up to 32. By default 8 with feedback, and 4 without.
        memory: (shortest, longest), the steps over which the blocks forget before training. By default (1, 200) with
            feedback, and (2, 600) without.
        backend: "auto" (Numba on the CPU, Triton on CUDA) or "torch", which has second derivatives.
    """

    memory: tuple[float, float] | None = None  # also of layers that were pickled without it

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        bias: bool = True,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        block_size: int = 8,
        gated: bool = True,
        backend: str = "auto",
        feedback: bool | None = None,
        block_inputs: int | None = None,
        memory: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        self.input_size = checks.whole_number("input_size", input_size)
        self.hidden_size = checks.whole_number("hidden_size", hidden_size)
        self.num_layers = checks.whole_number("num_layers", num_layers)
        self.bias, self.batch_first, self.bidirectional = bool(bias), bool(batch_first), bool(bidirectional)
        self.dropout = checks.positive_number("dropout", dropout, or_zero=True)
        self.block_size, self.gated = checks.whole_number("block_size", block_size), bool(gated)
        self.backend = checks.one_of("backend", backend, _BACKENDS)
        if self.dropout > 1:
            raise ValueError(f"dropout is a probability, so it must be at most 1; got {dropout}.")
        if self.block_size > _LARGEST_BLOCK:
            raise ValueError(
                f"block_size must be at most {_LARGEST_BLOCK}; got {block_size}. For one dense matrix, use a "
                "BilinearSystem."
            )
        if self.dropout and self.num_layers == 1:
            checks.warn(f"dropout={dropout} has no effect with num_layers=1: it acts between layers only.")
        if feedback and not gated:
            raise ValueError("feedback=True needs gated=True: an ungated layer is a bilinear system.")
        kind = WithFeedback if (gated if feedback is None else feedback) else Exact
        inputs = checks.whole_number("block_inputs", kind.usual_inputs if block_inputs is None else block_inputs)
        if inputs > _LARGEST_BLOCK:
            raise ValueError(f"block_inputs must be at most {_LARGEST_BLOCK}; got {block_inputs}.")
        form = kind(-(-self.hidden_size // self.block_size), self.block_size, inputs, self.bias)
        self.memory = None if memory is None else _checked_memory(memory)
        widths = [self.input_size, *[self._directions * self.hidden_size] * (self.num_layers - 1)]
        self.blocks = nn.ModuleList(
            Blocks(width, self.hidden_size, form, self.gated, self.memory, device=device, dtype=dtype)
            for width in widths
            for _ in range(self._directions)
        )

    @property
    def feedback(self) -> bool:
        return self.blocks[0].feedback  # type: ignore[return-value]

    @property
    def block_inputs(self) -> int:
        return self.blocks[0].inputs  # type: ignore[return-value]

    @property
    def _directions(self) -> int:
        return 2 if self.bidirectional else 1

    def _options(self) -> dict[str, Any]:
        """The arguments that build this module again."""
        return {
            name: getattr(self, name) for name in ("input_size", "hidden_size", *_DEFAULTS, "feedback", "block_inputs")
        }

    def reset_parameters(self) -> None:
        for part in self.blocks.children():
            part.reset_parameters()  # type: ignore[operator]

    def flatten_parameters(self) -> None:
        """Nothing to do. Programs written for `nn.GRU` call this to lay its weights out for cuDNN."""

    @overload
    def forward(
        self, input: Tensor, hx: Tensor | None = None, *, dt: Steps = 1.0, reset: ArrayLike | None = None
    ) -> tuple[Tensor, Tensor]: ...

    @overload
    def forward(
        self,
        input: PackedSequence,
        hx: Tensor | None = None,
        *,
        dt: Steps | PackedSequence = 1.0,
        reset: ArrayLike | PackedSequence | None = None,
    ) -> tuple[PackedSequence, Tensor]: ...

    def forward(self, input: Any, hx: Tensor | None = None, *, dt: Any = 1.0, reset: Any = None) -> tuple[Any, Tensor]:
        """The last layer's states after each step, and the final state of every layer and direction.

        Args:
            input: (L, B, input_size), or (B, L, input_size) with `batch_first`; (L, input_size); or a `PackedSequence`.
            hx: (directions · num_layers, B, hidden_size), without B for an input without it. Zero by default.
                In half precision, pass it in float32 to get the final state in float32.
            dt: how long each input is held, in units that make a typical step about 1. A number; (L,) for all runs; the
                shape of the input without its last axis; or packed as the input is. A step of zero changes nothing,
                even if its input is NaN.
            reset: bool, with the shape of the input without its last axis, or packed as the input is. It marks the
                first step of each new episode or document. No state passes into it from before, nor back out of it.
        """
        if isinstance(input, PackedSequence):
            return self._packed(input, hx, dt, reset)
        if (results := plain_call(self, input, hx, dt, reset)) is not None:
            return results
        x = self._checked_input(input, (2, 3))
        marks = None if reset is None else _checked_marks(reset, x.shape[:-1], x.device)
        if x.ndim == 2:
            state = self._checked_state(hx, (), x).unsqueeze(1)
            steps = step_lengths.shaped(dt, x.shape[:1])
            y, last = self._run(x.unsqueeze(1), steps, state, None if marks is None else marks.unsqueeze(1))
            return y.squeeze(1), last.squeeze(1)
        if self.batch_first:
            x, marks = x.transpose(0, 1), None if marks is None else marks.T
        steps = self._steps(dt, x.shape[0], x.shape[1])
        state = self._checked_state(hx, (x.shape[1],), x)
        y, last = self._run(x, steps, state, marks)
        return y.transpose(0, 1) if self.batch_first else y, last

    def _packed(self, input: PackedSequence, hx: Tensor | None, dt: Any, reset: Any) -> tuple[PackedSequence, Tensor]:
        """Runs of like lengths go through together, padded with steps of length zero."""
        data = self._checked_input(input.data, (2,))
        rows = PackedRows(input)
        state = self._checked_state(hx, (rows.batch,), data)
        if input.sorted_indices is not None:
            state = state[:, input.sorted_indices]
        steps = self._steps_of_rows(dt, rows, data)
        marks = None if reset is None else self._marks_of_rows(reset, rows, data.device)

        outputs = []
        lasts = []
        for group in rows.groups:
            own_marks = None if marks is None else group.padded(marks)
            y, last = self._run(group.padded(data), group.padded(steps).T, state[:, group.runs], own_marks)
            outputs.append(y)
            lasts.append(last)
        last = torch.cat(lasts, dim=1)
        if input.unsorted_indices is not None:
            last = last.index_select(1, input.unsorted_indices)
        output = PackedSequence(rows.joined(outputs), input.batch_sizes, input.sorted_indices, input.unsorted_indices)
        return output, last

    def _steps_of_rows(self, dt: Any, rows: PackedRows, data: Tensor) -> Tensor:
        """One length for each row of the packed data. They keep their dtype, in which time stamps can still be told."""
        if isinstance(dt, PackedSequence):
            return rows.of_packed("dt", dt)
        steps = self._steps(dt, rows.length, rows.batch)
        if isinstance(steps, Tensor):
            return rows.of_padded(steps.expand(rows.batch, rows.length))
        return torch.full(data.shape[:1], steps, dtype=Precision.of(data).working, device=data.device)

    def _marks_of_rows(self, reset: Any, rows: PackedRows, device: torch.device) -> Tensor:
        if isinstance(reset, PackedSequence):
            return _checked_marks(rows.of_packed("reset", reset), reset.data.shape, device)
        if self.batch_first:
            return rows.of_padded(_checked_marks(reset, (rows.batch, rows.length), device))
        return rows.of_padded(_checked_marks(reset, (rows.length, rows.batch), device).T)

    def _checked_input(self, x: Any, ranks: tuple[int, ...]) -> Tensor:
        """The input in the wider of its own precision and the module's."""
        if not isinstance(x, Tensor) or not x.is_floating_point():
            found = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"input must be a floating-point tensor or a PackedSequence; got {found}.")
        if x.ndim not in ranks or x.shape[-1] != self.input_size:
            axes = "B, L" if self.batch_first else "L, B"
            raise ValueError(
                f"input must have shape ({axes}, {self.input_size}) or (L, {self.input_size}); got {tuple(x.shape)}."
            )
        own = hooks.stored_tensor(self.blocks[0], "skew")
        assert own is not None
        if x.device != own.device:
            raise ValueError(f"input is on {x.device} and the module is on {own.device}; move one with .to(device).")
        return x.to(torch.promote_types(x.dtype, own.dtype))

    def _checked_state(self, hx: Any, batch: tuple[int, ...], x: Tensor) -> Tensor:
        shape = len(self.blocks), *batch, self.hidden_size
        if hx is None:
            return x.new_zeros(shape)
        if not isinstance(hx, Tensor):
            raise TypeError(f"hx must be one tensor, as for nn.GRU; got {type(hx).__name__}. There is no cell state.")
        if hx.shape != shape:
            raise ValueError(
                f"hx must have shape {shape}, with layers and directions first even if batch_first; got "
                f"{tuple(hx.shape)}."
            )
        return hx

    def _steps(self, dt: Steps, length: int, batch: int) -> float | Tensor:
        """The step lengths as a number, or as a tensor that broadcasts to (B, L)."""
        if self.batch_first or isinstance(dt, int | float) or checks.as_tensor("dt", dt).ndim < 2:
            return step_lengths.shaped(dt, (batch, length))
        return checks.as_tensor("dt", step_lengths.shaped(dt, (length, batch))).T

    def _run(self, x: Tensor, steps: float | Tensor, hx: Tensor, reset: Tensor | None) -> tuple[Tensor, Tensor]:
        """x (L, B, input_size), `_steps`, hx (all layers, B, hidden_size) and reset (L, B) → (output, h_n)."""
        precision = Precision.of(x)
        by_run = step_lengths.of_a_call(x.to(precision.working).transpose(0, 1), steps)
        x, dt = (part.transpose(0, 1) for part in by_run)
        # In half precision a slow state stalls when it is carried from step to step, so a wider hx stays wide.
        carried = precision.result if hx.dtype.itemsize < 4 else precision.working
        hx = devices.like(hx, x)
        lasts = []
        # Backwards, an episode starts at its last step, which is the one before a mark.
        ends = torch.cat([torch.zeros_like(reset[:1]), reset.flip(0)])[:-1] if reset is not None else None
        with precision.scope():
            for first in range(0, len(self.blocks), self._directions):
                if first and self.dropout:
                    x = dropout(x, self.dropout, self.training)
                y, last = self.blocks[first](x, dt, hx[first], self.backend, reset)
                lasts.append(last)
                if self.bidirectional:
                    backwards, last = self.blocks[first + 1](x.flip(0), dt.flip(0), hx[first + 1], self.backend, ends)
                    y = torch.cat([y, backwards.flip(0)], dim=-1)
                    lasts.append(last)
                x = y
        return x.to(precision.result), torch.stack(lasts).to(carried)

    @torch.no_grad()
    def system(self, readout: nn.Linear | None = None) -> BilinearSystem:
        """The same map as a `BilinearSystem` with the state (1, h), for one ungated layer in one direction.

        Its output is h, or `readout(h)`. It takes (..., L, input_size), and the step lengths that the layer does.
        """
        if self.gated or len(self.blocks) > 1:
            raise ValueError(
                "Only one ungated layer in one direction is a bilinear system. Train it with gated=False, num_layers=1 "
                f"and bidirectional=False; got BilinearRNN({self.extra_repr()})."
            )
        blocks: Any = self.blocks[0]
        hooks.refresh_weights(blocks)
        hooks.refresh_weights(blocks.projection)
        A = blocks.matrices(Precision.of(blocks.skew).working)
        identity = torch.eye(self.hidden_size + 1, dtype=A.dtype, device=A.device)
        C = identity[1:]
        if readout is not None:
            if not isinstance(readout, nn.Linear) or readout.in_features != self.hidden_size:
                raise ValueError(f"readout must be an nn.Linear of {self.hidden_size} inputs; got {readout!r:.80}.")
            hooks.refresh_weights(readout)
            C = pad(devices.like(readout.weight, A), (1, 0))
            C[:, 0] = 0 if readout.bias is None else devices.like(readout.bias, A)
        return BilinearSystem(A, C, identity[0])

    def extra_repr(self) -> str:
        inputs = (WithFeedback if self.feedback else Exact).usual_inputs
        usual = _DEFAULTS | {"feedback": self.gated, "block_inputs": inputs}
        given = [f"{name}={value!r}" for name, default in usual.items() if (value := getattr(self, name)) != default]
        return ", ".join([str(self.input_size), str(self.hidden_size), *given])


def _checked_memory(memory: Any) -> tuple[float, float]:
    if not isinstance(memory, tuple | list) or len(memory) != 2:
        raise TypeError(f"memory must be a pair (shortest, longest), in steps; got {memory!r}.")
    shortest, longest = (checks.positive_number("memory", each) for each in memory)
    if not shortest <= longest <= 1 / LEAST_DAMPING:
        raise ValueError(f"memory must be (shortest, longest), and at most {1 / LEAST_DAMPING:g} steps; got {memory}.")
    return shortest, longest


def _checked_marks(reset: Any, shape: tuple[int, ...], device: torch.device) -> Tensor:
    marks = checks.as_tensor("reset", reset)
    if marks.dtype != torch.bool:
        raise TypeError(f"reset must be bool, and true where the state is zeroed before a step; got {marks.dtype}.")
    if marks.shape != shape:
        raise ValueError(f"reset must have shape {tuple(shape)}, one mark for each step; got {tuple(marks.shape)}.")
    return marks.to(device)
