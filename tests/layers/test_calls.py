"""What every module does with shapes, dtypes, step lengths and carried state."""

import math

import numpy as np
import pytest
import torch
from oracles import randn, random_model, random_system, relative_error

import sigbilinear as sb

MODULES = {
    "signature": lambda: sb.Signature(2, 3),
    "fading": lambda: sb.Signature(2, 2, poles=[-1 + 3j]),
    "model": lambda: random_model(outputs=2),
    "fading model": lambda: random_model(decay=1.0),
    "system": lambda: random_system(order=11),
}


@pytest.fixture(params=MODULES)
def module(request):
    return MODULES[request.param]()


@pytest.mark.parametrize("shape", [(5, 2), (2, 3, 5, 2), (4, 1, 2), (0, 5, 2), (3, 0, 2)])
def test_shapes(module, shape):
    u = randn(*shape).requires_grad_()
    y, state = module(u, 0.1, return_state=True)
    assert y.shape[:-1] == shape[:-1]
    assert state.shape == (*shape[:-2], module.order)
    (y.sum() + state.sum()).backward()
    assert u.grad.shape == shape
    if u.numel():
        torch.testing.assert_close(y.reshape(-1, *y.shape[-2:])[-1], module(u.reshape(-1, *shape[-2:])[-1], 0.1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_values_and_gradients_keep_the_dtype(module, dtype):
    expected = module(randn(9, 5, 2), 0.125)
    u = randn(9, 5, 2, dtype=dtype).requires_grad_()
    y = module.to(dtype)(u, 0.125)
    y.sum().backward()
    assert {y.dtype, u.grad.dtype, *(p.grad.dtype for p in module.parameters())} == {dtype}
    assert relative_error(y, expected) < 20 * torch.finfo(dtype).eps


def test_arrays_views_and_lists_give_the_same_values(module):
    u = randn(3, 5, 2)
    expected = module(u, 0.1)
    backwards = np.ascontiguousarray(u.numpy()[:, ::-1])[:, ::-1]
    for same in u.numpy(), backwards, u.tolist(), u.mT.contiguous().mT:
        torch.testing.assert_close(module(same, np.float64(0.1)), expected)


def test_swapped_axes_show_both_shapes_and_suggest_the_transpose(module):
    with pytest.raises(ValueError, match=r"\(4, 2, 9\).*swapaxes\(-1, -2\).*\(4, 9, 2\)"):
        module(randn(4, 2, 9), 0.1)


def test_bad_step_lengths_and_states_are_named(module):
    u = randn(4, 9, 2)
    with pytest.raises(ValueError, match=r"dt must .* \(4, 9\).*got shape \(4,\)"):
        module(u, torch.ones(4))
    with pytest.raises(ValueError, match="dt must be finite"):
        module(u, -0.1)
    with pytest.raises(ValueError, match=r"state must have shape \(4, "):
        module(u, 0.1, state=torch.ones(3, module.order))
    with pytest.raises(TypeError, match="u must be a tensor or an array"):
        module("u.csv", 0.1)


def test_a_padded_batch_with_unequal_steps_gives_the_values_of_separate_runs(module):
    u, dt = randn(11, 8, 2), randn(11, 8, seed=1).abs() / 3
    lengths = [1 + 3 * i % 8 for i in range(11)]
    for run, length in enumerate(lengths):
        dt[run, length:] = 0
    y = module(u, dt)
    for run, length in enumerate(lengths):
        assert relative_error(y[run, :length], module(u[run, :length], dt[run, :length])) < 1e-13
        assert torch.equal(y[run, -1], y[run, length - 1])


def test_later_inputs_leave_earlier_outputs_unchanged(module):
    u = randn(9, 8, 2)
    changed = torch.cat([u[:, :5], 50 * u[:, 5:]], dim=1)
    assert torch.equal(module(u, 0.1)[:, :5], module(changed, 0.1)[:, :5])


def test_pieces_and_single_steps_give_the_values_of_one_run(module):
    u = randn(3, 8, 2)
    whole = module(u, 0.1)
    first, state = module(u[:, :5], 0.1, return_state=True)
    torch.testing.assert_close(torch.cat([first, module(u[:, 5:], 0.1, state=state)], dim=1), whole)
    state = None
    for k in range(8):
        with torch.no_grad():
            y, state = module.step(u[:, k], 0.1, state)
        torch.testing.assert_close(y, whole[:, k])


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("batch", [2, 9])
def test_nan_in_one_item_spoils_that_item_alone_from_there_on(module, bad, batch):
    u = randn(batch, 8, 2)
    clean = module(u, 0.1)
    u[0, 3, 1] = bad
    y = module(u, 0.1)
    assert y[0, 3:].isnan().any(dim=-1).all()
    torch.testing.assert_close(y[0, :3], clean[0, :3])
    torch.testing.assert_close(y[1:], clean[1:])


@pytest.mark.parametrize("adjoint", [False, True])
def test_an_input_given_as_a_function_agrees_with_fine_samples(module, adjoint):
    rate = torch.tensor([[1.0, 2.0], [3.0, 0.5]], dtype=torch.float64)
    y = module.integrate(lambda t: torch.cos(rate * t), torch.tensor([0.5, 1.0], dtype=torch.float64), adjoint=adjoint)
    middles = (torch.arange(4000, dtype=torch.float64) + 0.5) / 4000
    expected = module(torch.cos(rate.unsqueeze(1) * middles.unsqueeze(1)), 1 / 4000)[:, [1999, 3999]]
    assert relative_error(y, expected) < 1e-6
    for parameter in module.parameters():
        gradients = (torch.autograd.grad(out.sum(), parameter, retain_graph=True)[0] for out in (y, expected))
        assert relative_error(*gradients) < 1e-5


def test_results_do_not_depend_on_the_number_of_threads(module):
    before, results = torch.get_num_threads(), []
    try:
        for threads in 1, 3:
            torch.set_num_threads(threads)
            u = randn(43, 700, 2).requires_grad_()
            y = module(u, 1e-3)
            results.append([y, *torch.autograd.grad(y.square().sum(), [u, *module.parameters()])])
    finally:
        torch.set_num_threads(before)
    for one, many in zip(*results, strict=True):
        assert relative_error(one, many) < 1e-12
