"""The operator for blocks with feedback and its twin, and the resets of both kinds of block."""

import math

import pytest
import torch
from oracles import (
    block_problem,
    cayley_problem,
    exact_blocks,
    incoming_gradients,
    randn,
    relative_error,
    stepped_blocks,
    with_gradients,
)

from sigbilinear.kernels import block_twins, cayley, ops, reference

TOLERANCE = {torch.float32: 2e-5, torch.float64: 1e-12}
both_routes = pytest.mark.parametrize("route", [ops, block_twins], ids=["kernel", "twin"])


def assert_same(ours, expected, arguments):
    for mine, theirs in zip(with_gradients(ours, arguments), with_gradients(expected, arguments), strict=True):
        assert (mine.shape, mine.dtype) == (theirs.shape, arguments[0].dtype)
        assert not theirs.any() or relative_error(mine, theirs) < TOLERANCE[mine.dtype]


@both_routes
@pytest.mark.parametrize("dtype", TOLERANCE, ids=str)
@pytest.mark.parametrize("step", [1e-2, 0.5, 3000.0])
def test_values_and_gradients(route, dtype, step):
    assert_same(lambda *args: route.cayley_blocks(*args, None), stepped_blocks, cayley_problem(step=step, dtype=dtype))


@both_routes
@pytest.mark.parametrize("options", [{"size": 1, "inputs": 1}, {"length": 1}, {"batch": 11, "blocks": 1}], ids=str)
def test_shapes(route, options):
    assert_same(lambda *args: route.cayley_blocks(*args, None), stepped_blocks, cayley_problem(**options))


def test_short_steps_tend_to_the_differential_equation():
    u, dt, state, skew, damping, drive, reading = cayley_problem(length=1)
    damping[:, 1:], D = 0, cayley.LEAST_DAMPING + damping[:, 0]
    expected = exact_blocks(u.clamp(-8, 8), dt, state, skew, D, D[:, None] * drive)[1]

    def error(parts):
        steps = u.expand(parts, -1, -1, -1), dt.expand(parts, -1, -1) / parts
        return relative_error(ops.cayley_blocks(*steps, state, skew, damping, drive, 0 * reading, None)[1], expected)

    assert error(1000) < error(100) / 8 < 1e-3


@both_routes
@pytest.mark.parametrize(
    ("name", "problem", "oracle"),
    [("blocks", block_problem, exact_blocks), ("cayley_blocks", cayley_problem, stepped_blocks)],
    ids=["exact", "feedback"],
)
def test_a_reset_starts_a_run_anew_whatever_its_state(route, name, problem, oracle, monkeypatch):
    def step_by_step(u, dt, state, *system):
        states = []
        for k, marks in enumerate(reset):
            state = oracle(u[[k]], dt[[k]], state * ~marks[:, None, None], *system)[1]
            states.append(state)
        return torch.stack(states), state

    def ours(*arguments):
        return getattr(route, name)(*arguments, reset)

    monkeypatch.setattr(reference, "CHUNK_ELEMENTS", 1)
    arguments, reset = problem(length=21, batch=9), randn(21, 9, seed=8) > 0.8
    assert_same(ours, step_by_step, arguments)
    y, last, *grads = with_gradients(ours, arguments)
    by_twin = getattr(block_twins, f"{name}_backward")(*incoming_gradients([y, last]), *arguments, reset)
    torch.testing.assert_close(list(by_twin), grads)
    arguments[0][0] = math.nan
    anew = reset[1:].cumsum(0) > 0
    spoilt = ours(*arguments)[0][1:]
    torch.testing.assert_close(spoilt[anew], y[1:][anew])
    assert spoilt[~anew].isnan().all()


@both_routes
def test_nan_spoils_its_own_block_from_there_on(route):
    arguments = cayley_problem()
    expected, _ = stepped_blocks(*arguments)
    arguments[0][2, 1, 1, 0], expected[2:, 1, 1] = math.nan, math.nan
    torch.testing.assert_close(route.cayley_blocks(*arguments, None)[0], expected, equal_nan=True)


def test_subnormal_numbers_are_flushed_inside_the_kernel_only():
    u, dt, state, skew, damping, drive, reading = cayley_problem(length=3000, dtype=torch.float32)
    y, _ = ops.cayley_blocks(u, dt, state, skew, damping + 1, 0 * drive, reading, None)
    assert not y[-1].any()
    assert torch.tensor(1e-30) * 1e-10 > 0


@pytest.mark.parametrize("options", [{"length": 0}, {"batch": 0}], ids=str)
def test_empty_problems(options):
    arguments = *cayley_problem(**options), None
    y, last = ops.cayley_blocks(*arguments)
    torch.testing.assert_close((y, last), block_twins.cayley_blocks(*arguments))
    gradients = ops.cayley_blocks_backward(y, last, *arguments)
    torch.testing.assert_close(gradients, block_twins.cayley_blocks_backward(y, last, *arguments))


def test_opcheck():
    arguments = *(part.requires_grad_() for part in cayley_problem()), randn(5, 3) > 0
    assert set(torch.library.opcheck(torch.ops.sigbilinear.cayley_blocks.default, arguments).values()) == {"SUCCESS"}
