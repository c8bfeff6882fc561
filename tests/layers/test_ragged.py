"""One long run among many short ones takes memory by the rows, and gives what the runs give one by one."""

import pytest
import torch
from oracles import LargestTensor, exact_outputs, randn, random_layer, random_system
from torch.nn.utils import rnn

import sigbilinear as sb
from sigbilinear.estimation.domain import Domain

LENGTHS = [4, 3] * 20 + [900] + [3, 2] * 30


@pytest.mark.parametrize("form", ["packed", "padded"])
def test_a_packed_batch_is_its_runs_one_by_one(form):
    module = random_layer(3, 8, 2, bidirectional=True)
    xs = [randn(length, 3, seed=i).requires_grad_() for i, length in enumerate(LENGTHS)]
    dts = [x.detach()[:, 0].abs() for x in xs]
    marks = [x.detach()[:, 1] > 1 for x in xs]
    hx = randn(4, len(xs), 8)
    join = rnn.pad_sequence if form == "padded" else lambda parts: rnn.pack_sequence(parts, enforce_sorted=False)
    output, last = module(rnn.pack_sequence(xs, enforce_sorted=False), hx, dt=join(dts), reset=join(marks))
    ys = rnn.unpack_sequence(output)
    for i in 0, 1, 39, 40, 41, 100:
        expected = module(xs[i], hx[:, i], dt=dts[i], reset=marks[i])
        torch.testing.assert_close((ys[i], last[:, i]), expected)
        gradients = (torch.autograd.grad(y.sum(), xs[i], retain_graph=True) for y in (ys[i], expected[0]))
        torch.testing.assert_close(*gradients)


def test_a_packed_batch_takes_memory_by_its_rows():
    packed = rnn.pack_sequence([randn(900, 3)] + [randn(4, 3)] * 200)
    steps = packed._replace(data=packed.data[:, 0].abs())
    with LargestTensor() as largest:
        output, _ = random_layer(3, 8)(packed, dt=steps)
    assert largest.numbers < 6 * output.data.numel()


@pytest.mark.slow
def test_a_packed_batch_goes_through_a_compiled_layer():
    module = random_layer()
    packed = rnn.pack_sequence([randn(length, 3) for length in LENGTHS], enforce_sorted=False)
    steps = packed._replace(data=packed.data[:, 0].abs())
    torch.testing.assert_close(torch.compile(module, backend="eager")(packed, dt=steps), module(packed, dt=steps))


def test_packed_steps_go_to_their_own_runs_however_they_were_sorted():
    module = random_layer()
    x = randn(4, 2, 3)
    dt = randn(4, 2).abs()
    packed = rnn.pack_padded_sequence(x, [4, 4])
    swapped = rnn.PackedSequence(dt.flip(1).flatten(), packed.batch_sizes, torch.tensor([1, 0]))
    torch.testing.assert_close(module(packed, dt=swapped)[1], module(x, dt=dt)[1])
    with pytest.raises(ValueError, match="same lengths"):
        module(rnn.pack_padded_sequence(x, [4, 2]), dt=rnn.pack_padded_sequence(dt, [2, 4], enforce_sorted=False))


def test_ragged_data_takes_memory_by_its_rows_and_every_row_counts():
    system = random_system(outputs=1, size=0.1)
    us = [randn(length, 2, seed=i) for i, length in enumerate(LENGTHS)]
    system.domain = Domain(output_error=(0.0,))  # so that the result's domain tells the error that was measured
    with LargestTensor() as largest:
        small = sb.reduce(system, 3, data=(us, 0.01))
    assert largest.numbers < rnn.pad_sequence(us).numel()
    errors = torch.cat([exact_outputs(small, u, 0.01) - exact_outputs(system, u, 0.01) for u in us])
    assert small.domain.output_error[0] == pytest.approx(errors.square().mean().sqrt().item())
