"""The signature on the CPU, one run in each lane.

A step is S ← S ⊗ exp(w). Level k of the result is g_k in Horner's scheme

    g_0 = S_0,    g_j = S_j + g_{j−1} ⊗ w / (k − j + 1).

`starts[j]` is where level j begins. The g_j of lower levels are kept at the same places of a scratch array.
"""

from sigbilinear.kernels.cpu import streams
from sigbilinear.kernels.cpu.jit import bare_helper, bare_kernel, bare_routine
from sigbilinear.kernels.cpu.simd import LANES, Array, Pointer, add, fma, full, load, pointer, skip, store, times


@bare_helper
def _extend(out: Pointer, S: Pointer, g: Pointer, w: Pointer, starts: Pointer, letters: int, j: int, k: int) -> None:
    """Level j of `out` = S_j + g_{j−1} ⊗ w / (k − j + 1). Letters go in pairs, after a first three if they are odd."""
    below, here, factor = starts[j - 1], starts[j], full(w, 1.0 / (k - j + 1))
    odd = 3 * (letters & 1)
    if odd:
        w0, w1, w2 = times(load(w, 0), factor), times(load(w, 1), factor), times(load(w, 2), factor)
        for i in range(here - below):
            at, parent = here + i * letters, load(g, below + i)
            store(out, at, fma(parent, w0, load(S, at)))
            store(out, at + 1, fma(parent, w1, load(S, at + 1)))
            store(out, at + 2, fma(parent, w2, load(S, at + 2)))
    for pair in range((letters - odd) >> 1):
        a = odd + 2 * pair
        w0, w1 = times(load(w, a), factor), times(load(w, a + 1), factor)
        for i in range(here - below):
            at, parent = here + i * letters + a, load(g, below + i)
            store(out, at, fma(parent, w0, load(S, at)))
            store(out, at + 1, fma(parent, w1, load(S, at + 1)))


@bare_routine
def _step(S: Pointer, g: Pointer, w: Pointer, starts: Pointer, letters: int, depth: int) -> None:
    store(g, 0, load(S, 0))
    for done in range(depth):  # downwards, so that each level is used before it changes
        k = depth - done
        for j in range(1, k + 1):
            _extend(S if j == k else g, S, g, w, starts, letters, j, k)


@bare_routine
def _step_backward(
    adjoint: Pointer,
    dw: Pointer,
    S: Pointer,
    g: Pointer,
    dg: Pointer,
    w: Pointer,
    starts: Pointer,
    letters: int,
    depth: int,
) -> None:
    """Pull the adjoint back through the step that starts from S, and set dw to the gradient in w."""
    streams.clear(dw, letters)
    store(g, 0, load(S, 0))
    for k in range(1, depth + 1):  # upwards, so that each level's adjoint is used before it changes
        for j in range(1, k):
            _extend(g, S, g, w, starts, letters, j, k)
        for done in range(k):
            above, below, here = dg if done else adjoint, starts[k - done - 1], starts[k - done]
            factor = full(w, 1.0 / (done + 1))
            for a in range(letters):
                wa, even, odd = times(load(w, a), factor), full(w, 0.0), full(w, 0.0)
                for i in range(here - below):
                    value = load(above, here + i * letters + a)
                    store(dg, below + i, fma(value, wa, load(dg, below + i)) if a else times(value, wa))
                    even, odd = odd, fma(value, load(g, below + i), even)
                store(dw, a, fma(add(even, odd), factor, load(dw, a)))
            for i in range(below, here):
                store(adjoint, i, add(load(adjoint, i), load(dg, i)))


@bare_kernel
def forward(data: Array, results: Array, levels: Array, scratch: Array, width: int, begin: int, end: int) -> None:
    """Run the groups of runs numbered from `begin` to `end`."""
    inputs, steps, state, C = data
    S, g, w = pointer(scratch[0]), pointer(scratch[1]), pointer(scratch[2])
    starts, depth, letters = pointer(levels), len(levels) - 2, inputs.shape[2] + 1
    size = starts[depth + 1]
    for group in range(begin, end):
        at = group * width, min(width, len(inputs) - group * width), width
        u, dt, y = streams.stream(inputs, *at), streams.stream(steps, *at), streams.stream(results[0], *at)
        streams.start_from(S, streams.stream(state, *at), size)
        for k in range(inputs.shape[1]):
            streams.load_increments(w, u, dt, k)
            _step(S, g, w, starts, letters, depth)
            streams.emit(y, C, S, size, k)
        streams.finish_in(streams.stream(results[1], *at), S)


@bare_kernel
def backward(data: Array, grads: Array, levels: Array, scratch: Array, width: int, begin: int, end: int) -> None:
    """Run forwards, keeping the levels below the top one, and then backwards.

    Undoing the steps with exp(−w) would need no memory, but loses the early states to cancellation on long paths.
    """
    inputs, steps, state, C = data
    grad_C, S, g, w = pointer(scratch[0]), pointer(scratch[1]), pointer(scratch[2]), pointer(scratch[3])
    dg, dw, history = pointer(scratch[4]), pointer(scratch[5]), pointer(scratch[6])
    starts, depth, length, letters = pointer(levels), len(levels) - 2, inputs.shape[1], inputs.shape[2] + 1
    size, kept = starts[depth + 1], starts[depth] if len(scratch[6]) else 0
    for group in range(begin, end):
        at = group * width, min(width, len(inputs) - group * width), width
        u, dt = streams.stream(inputs, *at), streams.stream(steps, *at)
        grad_y, grad_w = streams.stream(grads[0], *at), streams.stream(grads[2], *at)
        streams.start_from(S, streams.stream(state, *at), size)
        for k in range(length):
            streams.copy(skip(history, k * kept * LANES), S, kept)
            streams.load_increments(w, u, dt, k)
            _step(S, g, w, starts, letters, depth)
            if len(C):
                streams.add_readout_gradient(grad_C, grad_y, S, size, k)
        if kept == 0:  # only the readout's gradient is wanted
            continue
        adjoint = S
        streams.start_from(adjoint, streams.stream(grads[1], *at), size)
        for done in range(length):
            k = length - 1 - done
            streams.absorb(adjoint, grad_y, C, size, k)
            streams.load_increments(w, u, dt, k)
            _step_backward(adjoint, dw, skip(history, k * kept * LANES), g, dg, w, starts, letters, depth)
            streams.store_increments(grad_w, dw, k)
        streams.finish_in(streams.stream(grads[3], *at), adjoint)
