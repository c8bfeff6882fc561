"""A bilinear or feedback system as an ONNX graph.

Tracing would fix the length and the number of squarings, so the graph is written out node by node, with loops.
"""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sigbilinear.atomic_files import FilePath, atomic_writer
from sigbilinear.estimation.domain import Domain, as_json
from sigbilinear.export.checking import checked_dtype, checked_step, exact, require_system, rounded, substep_count
from sigbilinear.kernels.reference import series_length
from sigbilinear.kernels.signals import RK4_LEADS, RK4_WEIGHTS
from sigbilinear.layers.dense import DenseSystem
from sigbilinear.layers.feedback import FeedbackSystem
from sigbilinear.layers.system import BilinearSystem

_OPSET, _IR_VERSION = 17, 8
_PRODUCER = "sigbilinear"
_FLOAT, _INT64, _BOOL = 1, 7, 9  # onnx.TensorProto's codes
_ELEMENT_TYPES = {torch.float32: _FLOAT, torch.float16: 10, torch.float64: 11, torch.bfloat16: 16}
_Port = tuple[str, int, Sequence[int | str] | None]  # a graph's input or output: name, element type and shape


class _Graph:
    """Nodes in order. `graph("Add", a, b)` appends one and returns the name of its result."""

    def __init__(self, dtype: torch.dtype, numbers: Iterator[int]) -> None:
        import onnx

        self.onnx, self.dtype, self.real, self._numbers = onnx, dtype, _ELEMENT_TYPES[dtype], numbers
        self._nodes: list[Any] = []

    def inner(self) -> "_Graph":
        """The body of a loop or a branch, which may use this graph's names."""
        return _Graph(self.dtype, self._numbers)

    def names(self, count: int) -> list[str]:
        return [f"v{next(self._numbers)}" for _ in range(count)]

    def node(self, operator: str, inputs: Sequence[str], outputs: list[str], **attributes: Any) -> list[str]:
        self._nodes.append(self.onnx.helper.make_node(operator, inputs, outputs, **attributes))
        return outputs

    def __call__(self, operator: str, *inputs: str, **attributes: Any) -> str:
        return self.node(operator, inputs, self.names(1), **attributes)[0]

    def reals(self, value: float | torch.Tensor) -> str:
        array = torch.as_tensor(value, dtype=self.dtype, device="cpu").numpy()
        return self("Constant", value=self.onnx.numpy_helper.from_array(array))

    def integers(self, *values: int) -> str:
        return self("Constant", value=self.onnx.numpy_helper.from_array(np.array(values, dtype=np.int64)))

    def proto(self, name: str, inputs: Sequence[_Port], outputs: Sequence[_Port]) -> Any:
        helper = self.onnx.helper
        ports = ([helper.make_tensor_value_info(*port) for port in side] for side in (inputs, outputs))
        return helper.make_graph(self._nodes, name, *ports)

    def loop(self, count: str, body: "_Graph", index: str, carried: str, results: list[str], start: str) -> list[str]:
        """Run `body` `count` times. Its first result is carried on from `start`, and the others are stacked."""
        (going,) = self.names(1)
        inputs = [(index, _INT64, ()), (going, _BOOL, ()), (carried, self.real, None)]
        outputs = [(body("Identity", going), _BOOL, ()), *((result, self.real, None) for result in results)]
        return self.node("Loop", [count, "", start], self.names(len(results)), body=body.proto("loop", inputs, outputs))


def _series(graph: _Graph, M: str, x: str) -> str:
    """(exp(M) − I) x for ‖M‖ ≤ 1, by Horner's rule."""
    total = x
    for j in range(series_length(1.0, torch.finfo(graph.dtype).eps / 2), 1, -1):
        total = graph("Add", x, graph("Div", graph("MatMul", M, total), graph.reals(j)))
    return graph("MatMul", M, total)


def _by_squaring(graph: _Graph, M: str, x: str, halvings: str, most: str, order: int) -> str:
    """(exp(M) − I) x, with each M halved `halvings` (B, 1, 1) times and its exponential squared as often.

    E = exp(M) − I is squared as 2E + E², which keeps the slow modes of a stiff system that I + E would round away.
    """
    scaled = graph("Mul", M, graph("Pow", graph.reals(0.5), halvings))
    start = _series(graph, scaled, graph.reals(torch.eye(order)))
    body, (index, E) = graph.inner(), graph.names(2)
    squared = body("Add", body("Add", E, E), body("MatMul", E, E))
    due = body("Less", body("Cast", index, to=graph.real), halvings)
    (full,) = graph.loop(graph("Cast", most, to=_INT64), body, index, E, [body("Where", due, squared, E)], start)
    return graph("MatMul", full, x)


def _halvings(graph: _Graph, w: str, generators: torch.Tensor) -> tuple[str, str]:
    """How often each step's M must be halved for ‖M‖₁ ≤ 1, (L, B, 1, 1), and the most over the batch, (L,)."""
    norms = generators.abs().sum(1).amax(1, keepdim=True)
    bound = graph("MatMul", graph("Abs", w), graph.reals(norms))
    # A step that is not finite gets no squaring, or it would set the length of the loop for the whole batch.
    long = graph("And", graph("Greater", bound, graph.reals(1)), graph("Less", bound, graph.reals(math.inf)))
    bits = graph("Div", graph("Log", graph("Where", long, bound, graph.reals(1))), graph.reals(math.log(2)))
    halvings = graph("Ceil", bits)
    padded = graph("Pad", halvings, graph.integers(0, 0, 0, 0, 1, 0))  # so that an empty batch has a maximum
    return graph("Unsqueeze", halvings, graph.integers(3)), graph("ReduceMax", padded, axes=[1, 2], keepdims=0)


def _exponential_change(graph: _Graph, step: _Graph, M: str, x: str, k: str, w: str, generators: torch.Tensor) -> str:
    """(exp(M) − I) x in step k. How often M is halved is found for all steps at once, outside their loop."""
    halvings, most = (step("Gather", part, k) for part in _halvings(graph, w, generators))
    long, short = graph.inner(), graph.inner()
    by_squaring, by_series = _by_squaring(long, M, x, halvings, most, generators.shape[1]), _series(short, M, x)
    return step(
        "If",
        step("Greater", most, graph.reals(0)),
        then_branch=long.proto("long_step", [], [(by_squaring, graph.real, None)]),
        else_branch=short.proto("short_step", [], [(by_series, graph.real, None)]),
    )


def _feedback_step(graph: _Graph, step: _Graph, system: FeedbackSystem, dt: float, M: str, x: str, known: str) -> str:
    """The state (B, r, 1) after a step, where M is dt times the matrix of `known`, which is (1, u)."""
    A, weights = exact(system.A), exact(system._weights(system.A))
    r, h = system.order, system.signals
    count = substep_count(system, dt)
    K, stacked, one = graph.reals(weights[:, :r]), graph.reals(dt * A[-h:].flatten(0, 1)), graph.reals(1)
    saturates = graph("Greater", graph.reals(h - system.rectifying - torch.arange(h).unsqueeze(1)), graph.reals(0))
    offsets = step("MatMul", graph.reals(weights[:, r:]), step("Unsqueeze", known, graph.integers(2)))
    shape = step("Concat", step("Shape", x, start=0, end=1), graph.integers(h, r), axis=0)

    def change(body: _Graph, x: str) -> str:
        a = body("Add", body("MatMul", K, x), offsets)
        root = body("Sqrt", body("Add", one, body("Mul", a, a)))
        z = body("Where", saturates, body("Div", a, root), body("Mul", a, body("Div", a, body("Add", root, one))))
        pushes = body("Transpose", body("Reshape", body("MatMul", stacked, x), shape, allowzero=1), perm=[0, 2, 1])
        return body("Add", body("MatMul", M, x), body("MatMul", pushes, z))

    if system.max_step is None:
        return step("Add", x, change(step, x))
    body, (index, start) = graph.inner(), graph.names(2)
    end = slope = start
    for lead, weight in zip(RK4_LEADS, RK4_WEIGHTS, strict=True):
        slope = change(body, body("Add", start, body("Mul", graph.reals(lead / count), slope)) if lead else start)
        end = body("Add", end, body("Mul", graph.reals(weight / count), slope))
    return step.loop(graph("Squeeze", graph.integers(count)), body, index, start, [end], x)[0]


def _rollout(graph: _Graph, system: DenseSystem, dt: float, u: str, state: str | None) -> tuple[str, str]:
    """u (B, L, m) and the state (B, r), or None for s0 → y (B, L, p) and the last state (B, r)."""
    A, C, s0 = map(exact, (system.A, system.C, system.s0))
    r = system.order
    batch, length = graph("Shape", u, start=0, end=1), graph("Shape", u, start=1, end=2)
    columns = graph("Concat", batch, graph.integers(r, 1), axis=0)
    if state is None:
        start = graph("Expand", graph.reals(s0.unsqueeze(-1)), columns)
    else:
        start = graph("Expand", graph("Unsqueeze", state, graph.integers(2)), columns)
    w = graph("Pad", graph("Transpose", u, perm=[1, 0, 2]), graph.integers(0, 0, 1, 0, 0, 0), graph.reals(1))
    generators, readout = graph.reals(dt * A[: 1 + system.inputs].flatten(1)), graph.reals(C)
    squares = graph("Concat", batch, graph.integers(r, r), axis=0)

    step, (k, x) = graph.inner(), graph.names(2)
    known = step("Gather", w, k)
    M = step("Reshape", step("MatMul", known, generators), squares, allowzero=1)
    if isinstance(system, FeedbackSystem):
        after = _feedback_step(graph, step, system, dt, M, x, known)
    elif system.sample_time is not None:
        after = step("Add", x, step("MatMul", M, x))
    else:
        after = step("Add", x, _exponential_change(graph, step, M, x, k, w, dt * A))
    last, outputs = graph.loop(graph("Squeeze", length), step, k, x, [after, step("MatMul", readout, after)], start)
    shape = graph("Concat", length, batch, graph.integers(system.outputs), axis=0)
    y = graph("Transpose", graph("Reshape", outputs, shape, allowzero=1), perm=[1, 0, 2])
    return y, graph("Squeeze", last, graph.integers(2))


def _require_no_overflow(system: DenseSystem, dt: float, dtype: torch.dtype) -> None:
    for name, part in system.named_parameters():
        if name != "A":
            rounded(name, exact(part), dtype)
    rounded("dt · A", dt * exact(system.A), dtype)


def is_exported_onnx(path: Path) -> bool:
    """A graph's file begins with four bytes, for its version and a length, and then the name of its producer."""
    with path.open("rb") as stream:
        return stream.read(4 + len(_PRODUCER))[4:] == _PRODUCER.encode()


def export_onnx(
    small: BilinearSystem | FeedbackSystem,
    path: FilePath,
    dt: float | None = None,
    stateful: bool = False,
    *,
    dtype: torch.dtype | None = None,
) -> None:
    """Write an ONNX graph from "u" (batch, length, inputs) to "y" (batch, length, outputs).

    Each step applies exp(dt · (A_0 + Σ u_i A_i)), scaled by its norm, or the update of a sampled or feedback system.
    The file's metadata holds "dt" and "initial_state" as JSON, and each field of the domain that is known, such as
    "input_range" and "horizon". The graph does not check them.

    Args:
        small: the system. Reduce a `SignatureModel` first.
        path: the file, which keeps its old content unless the whole graph is written.
        dt: the length of every step. A sampled system takes its `sample_time`, which is the default.
        stateful: start from an input "state" (batch, order) in place of s0, and add the output "next_state".
        dtype: of the inputs and outputs, torch.float32 or torch.float64. By default the system's.
    """
    require_system("small", small)
    dt, dtype = checked_step(small, dt), checked_dtype(dtype, small.C.dtype)
    # As in eager mode, a half-precision system takes its steps in float32.
    graph = _Graph(torch.promote_types(dtype, torch.float32), itertools.count())
    _require_no_overflow(small, dt, graph.dtype)
    outer = _ELEMENT_TYPES[dtype]
    inputs: list[_Port] = [("u", outer, ("batch", "length", small.inputs))]
    outputs: list[_Port] = [("y", outer, ("batch", "length", small.outputs))]
    if stateful:
        inputs.append(("state", outer, ("batch", small.order)))
        outputs.append(("next_state", outer, ("batch", small.order)))
    u, *state = (graph("Cast", name, to=graph.real) for name, _, _ in inputs)
    results = _rollout(graph, small, dt, u, state[0] if stateful else None)
    for result, (name, _, _) in zip(results, outputs, strict=False):
        graph.node("Cast", [result], [name], to=outer)
    helper = graph.onnx.helper
    model = helper.make_model(
        graph.proto("bilinear_system", inputs, outputs),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name=_PRODUCER,
    )
    metadata = {"dt": dt, "initial_state": small.s0.tolist(), **as_json(small.domain or Domain())}
    helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
    with atomic_writer(path) as stream:
        stream.write(model.SerializeToString())
