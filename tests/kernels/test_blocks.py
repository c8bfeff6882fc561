"""The blocks operator and its twin, against matrix exponentials taken one step at a time."""

import math

import pytest
import torch
from oracles import LaunchCounter, block_problem, exact_blocks, incoming_gradients, relative_error, with_gradients

from sigbilinear.kernels import block_twins, ops, reference

TOLERANCE = {torch.float32: 2e-6, torch.float64: 1e-11}
both_routes = pytest.mark.parametrize("route", [ops.blocks, block_twins.blocks], ids=["kernel", "twin"])


def assert_exact(route, arguments, growth=1.0):
    pairs = zip(with_gradients(route, arguments), with_gradients(exact_blocks, arguments), strict=True)
    for ours, exact in pairs:
        assert (ours.shape, ours.dtype) == (exact.shape, arguments[0].dtype)
        assert ours.numel() == 0 or relative_error(ours, exact) < growth * TOLERANCE[ours.dtype]


@both_routes
@pytest.mark.parametrize("dtype", TOLERANCE, ids=str)
@pytest.mark.parametrize("step", [1e-4, 0.5, 20.0, 3000.0], ids=["tiny", "series", "sub-steps", "squaring"])
def test_values_and_gradients(route, dtype, step):
    # An angle is known to its own rounding only, so the error grows with the step.
    assert_exact(route, block_problem(step=step, dtype=dtype), max(1.0, step / 4))


@both_routes
@pytest.mark.parametrize(
    "options",
    [
        {"size": 1, "inputs": 1},
        {"length": 1},
        {"length": 37},
        {"batch": 1, "blocks": 1},
        {"batch": 11},
        {"size": 11, "inputs": 9},
    ],
    ids=str,
)
def test_shapes(route, options):
    assert_exact(route, block_problem(**options))


def test_two_threads_give_the_same_states_and_repeatable_gradients():
    arguments, before = block_problem(length=60, batch=21), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert_exact(ops.blocks, arguments)
        first, second = (with_gradients(ops.blocks, arguments) for _ in range(2))
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, first, second))
    assert torch.equal(first[0], ops.blocks(*arguments)[0])


@pytest.mark.parametrize("options", [{"length": 0}, {"batch": 0}], ids=str)
def test_empty_problems(options):
    arguments = block_problem(**options)
    y, last = ops.blocks(*arguments)
    assert y.shape == (len(arguments[0]), *arguments[2].shape)
    assert torch.equal(last, arguments[2])
    gradients = torch.ops.sigbilinear.blocks_backward(y, last, *arguments)
    torch.testing.assert_close(gradients, block_twins.blocks_backward(y, last, *arguments))
    assert torch.equal(gradients[2], last)


@both_routes
@pytest.mark.parametrize(("argument", "value"), [(0, math.nan), (0, -math.inf), (1, math.inf), (1, math.nan)])
def test_a_value_that_is_not_finite_spoils_its_own_block_from_there_on(route, argument, value):
    arguments = block_problem()
    expected, _ = exact_blocks(*arguments)
    arguments[argument][2, 1, 1], expected[2:, 1, 1] = value, math.nan
    torch.testing.assert_close(route(*arguments)[0], expected, equal_nan=True)


def test_the_twin_in_several_chunks(monkeypatch):
    monkeypatch.setattr(reference, "CHUNK_ELEMENTS", 1)
    arguments = block_problem(length=41)
    assert_exact(block_twins.blocks, arguments)
    y, last, *expected = with_gradients(exact_blocks, arguments)
    torch.testing.assert_close(list(block_twins.blocks_backward(*incoming_gradients([y, last]), *arguments)), expected)


def test_the_twins_launches_grow_with_the_logarithm_of_the_length():
    def launches(length):
        arguments = block_problem(length, batch=1, blocks=1)
        with LaunchCounter() as counter:
            block_twins.blocks(*arguments)
        return counter.calls

    assert launches(1024) < 2 * launches(32)


def test_opcheck():
    arguments = block_problem()
    forward, backward = torch.ops.sigbilinear.blocks.default, torch.ops.sigbilinear.blocks_backward.default
    assert set(torch.library.opcheck(backward, (*forward(*arguments), *arguments)).values()) == {"SUCCESS"}
    assert set(torch.library.opcheck(forward, [part.requires_grad_() for part in arguments]).values()) == {"SUCCESS"}
