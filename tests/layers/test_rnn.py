"""BilinearRNN against nn.GRU for its interface, and against SciPy and plain loops for its values."""

import copy
import inspect
import io
import math
import pickle

import pytest
import torch
from oracles import exact_outputs, randn, relative_error
from oracles import random_layer as layer
from platforms import needs_inductor
from torch import nn
from torch.nn.utils import rnn

import sigbilinear as sb

both_forms = pytest.mark.parametrize("feedback", [True, False], ids=["feedback", "exact"])


def test_the_arguments_and_attributes_are_those_of_a_gru():
    arguments = 3, 5, 2, False, True, 0.25, True
    ours, gru = sb.BilinearRNN(*arguments), nn.GRU(*arguments)
    names = list(inspect.signature(sb.BilinearRNN).parameters)[:7]
    assert [getattr(ours, name) for name in names] == [getattr(gru, name) for name in names] == list(arguments)
    assert [getattr(sb.BilinearRNN(3, 5), name) for name in names] == [getattr(nn.GRU(3, 5), name) for name in names]
    assert ours.extra_repr() == gru.extra_repr()
    assert {p.dtype for p in sb.BilinearRNN(3, 5, dtype=torch.float64).state_dict().values()} == {torch.float64}
    ours.flatten_parameters()


@pytest.mark.parametrize("hidden", [1, 8, 21])
@pytest.mark.parametrize("options", [{}, {"batch_first": True}, {"num_layers": 3, "bidirectional": True}], ids=str)
@pytest.mark.parametrize("shape", [(7, 4, 3), (7, 3), (1, 1, 3)], ids=str)
def test_shapes_and_layouts_are_those_of_a_gru(hidden, options, shape):
    x = randn(*shape, dtype=torch.float32)
    expected = nn.GRU(3, hidden, **options)(x)
    for hx in None, expected[1]:
        for ours, theirs in zip(sb.BilinearRNN(3, hidden, **options)(input=x, hx=hx), expected, strict=True):
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
            assert ours.is_contiguous() == theirs.is_contiguous()


@pytest.mark.parametrize(
    "options", [{}, {"bias": False}, {"block_size": 3, "block_inputs": 2, "backend": "torch"}], ids=str
)
def test_an_ungated_layer_is_its_system(options):
    module, head = layer(3, 11, gated=False, batch_first=True, **options), nn.Linear(11, 2).double()
    x, dt, hx = randn(2, 9, 3), randn(2, 9, seed=1).abs(), randn(1, 2, 11, seed=2)
    system = module.system()
    assert (system.order, system.inputs, system.outputs) == (12, 3, 11)
    assert relative_error(module(x, dt=dt)[0][1], exact_outputs(system, x[1], dt[1])) < 1e-12
    torch.testing.assert_close(module.system(head)(x, 1.0), head(module(x)[0]))
    torch.testing.assert_close(system(x, 1.0, nn.functional.pad(hx[0], (1, 0), value=1.0)), module(x, hx)[0])


def test_a_gate_sets_each_blocks_step_length():
    gated, plain, x = layer(3, 16, feedback=False), layer(3, 16, gated=False), randn(6, 2, 3)
    plain.load_state_dict(gated.state_dict(), strict=False)
    steps = 2 * gated.blocks[0].gate(x).sigmoid()
    for block, own in enumerate([slice(8), slice(8, 16)]):
        torch.testing.assert_close(gated(x)[0][..., own], plain(x, dt=steps[..., block])[0][..., own])


def test_layers_and_directions_are_single_layers_put_together():
    whole, x, dt, hx = layer(3, 12, 2, bidirectional=True), randn(6, 2, 3), randn(6, 2).abs(), randn(4, 2, 12)
    y, lasts = x, []
    for first in 0, 2:
        parts = [layer(y.shape[-1], 12) for _ in range(2)]
        for part, blocks in zip(parts, whole.blocks[first:], strict=False):
            part.blocks[0].load_state_dict(blocks.state_dict())
        ahead, back = parts[0](y, hx[[first]], dt=dt), parts[1](y.flip(0), hx[[first + 1]], dt=dt.flip(0))
        y, lasts = torch.cat([ahead[0], back[0].flip(0)], dim=-1), [*lasts, ahead[1], back[1]]
    torch.testing.assert_close(whole(x, hx, dt=dt), (y, torch.cat(lasts)))


def test_the_state_carries_on_and_is_the_last_output():
    module, x = layer(3, 12, 2), randn(9, 2, 3)
    first, state = module(x[:4])
    rest, last = module(x[4:], state)
    torch.testing.assert_close((torch.cat([first, rest]), last), module(x))
    assert torch.equal(rest[-1], last[-1])
    torch.testing.assert_close(module(x[4:, 1], state[:, 1]), (rest[:, 1], last[:, 1]))


def test_with_feedback_a_step_of_zero_changes_nothing():
    x = randn(4, 2, 3)
    assert torch.equal(layer()(x.repeat_interleave(2, dim=0), dt=[1.0, 0.0] * 4)[0][1::2], layer()(x)[0])


def test_without_feedback_a_held_input_may_be_cut_into_steps_of_any_length():
    module, x = layer(feedback=False), randn(4, 2, 3)
    pieces = module(x.repeat_interleave(3, dim=0), dt=[0.25, 0.0, 1.75] * 4)[0]
    torch.testing.assert_close(pieces[2::3], module(x, dt=2.0)[0])
    assert torch.equal(pieces[1::3], pieces[::3])


def test_one_axis_of_step_lengths_is_time_in_either_layout():
    x, dt = randn(4, 4, 3), randn(4).abs()
    expected = layer()(x, dt=dt[:, None].expand(4, 4))[0]
    torch.testing.assert_close(layer()(x, dt=dt)[0], expected)
    torch.testing.assert_close(layer(batch_first=True)(x.transpose(0, 1), dt=dt.numpy())[0], expected.transpose(0, 1))


@pytest.mark.parametrize("lengths", [[5, 3, 3, 1], [2, 5, 1, 4]], ids=str)
@pytest.mark.parametrize("form", ["number", "padded", "packed"])
@pytest.mark.parametrize("batch_first", [False, True])
def test_a_packed_batch_is_its_runs_one_by_one(lengths, form, batch_first):
    module, hx = layer(3, 12, 2, bidirectional=True, batch_first=batch_first), randn(4, 4, 12)
    xs = [randn(length, 3, seed=i).requires_grad_() for i, length in enumerate(lengths)]
    dts = [torch.full((len(x),), 0.5) if form == "number" else x.detach()[:, 0].abs() for x in xs]
    in_order = lengths == sorted(lengths, reverse=True)
    dt = {
        "number": 0.5,
        "padded": rnn.pad_sequence(dts, batch_first, padding_value=math.nan),
        "packed": rnn.pack_sequence(dts, in_order),
    }[form]
    output, last = module(rnn.pack_sequence(xs, in_order), hx, dt=dt)
    for i, y in enumerate(rnn.unpack_sequence(output)):
        expected = module(xs[i], hx[:, i], dt=dts[i])
        torch.testing.assert_close((y, last[:, i]), expected)
        torch.testing.assert_close(*(torch.autograd.grad(z.sum(), xs[i], retain_graph=True) for z in (y, expected[0])))


@both_forms
@pytest.mark.parametrize("layout", ["time first", "batch first", "unbatched", "packed", "packed marks"])
def test_episodes_between_resets_are_runs_of_their_own(feedback, layout):
    module = layer(3, 12, 2, bidirectional=True, feedback=feedback, batch_first=layout == "batch first")
    x, hx, marks = randn(7, 2, 3).requires_grad_(), randn(4, 2, 12), torch.zeros(7, 2, dtype=torch.bool)
    marks[[2, 3], 1] = marks[0, 0] = True
    if layout == "time first":
        y, last = module(x, hx, reset=marks)
    elif layout == "batch first":
        y, last = module(x.transpose(0, 1), hx, reset=marks.T.numpy())
        y = y.transpose(0, 1)
    elif layout == "unbatched":
        runs = [module(x[:, i], hx[:, i], reset=marks[:, i]) for i in range(2)]
        y, last = (torch.stack(parts, dim=1) for parts in zip(*runs, strict=True))
    else:
        packed, packed_marks = (rnn.pack_padded_sequence(part, [5, 7], enforce_sorted=False) for part in (x, marks))
        marks[5:, 0] = True  # past the run's end
        y, last = module(packed, hx, reset=marks if layout == "packed" else packed_marks)
        y = rnn.pad_packed_sequence(y)[0]
    forwards = torch.tensor([[1.0], [0.0]] * 2)
    episodes = [module(x[:2, 1], hx[:, 1] * forwards), module(x[2:3, 1]), module(x[3:, 1], hx[:, 1] * (1 - forwards))]
    torch.testing.assert_close(y[:, 1], torch.cat([states for states, _ in episodes]))
    torch.testing.assert_close(last[:, 1], episodes[2][1] * forwards + episodes[0][1] * (1 - forwards))
    length = 5 if layout.startswith("packed") else 7
    torch.testing.assert_close(y[:length, 0], module(x[:length, 0], hx[:, 0] * (1 - forwards))[0])
    assert torch.autograd.grad(y[2, 1].sum(), x)[0].any(-1).nonzero().tolist() == [[2, 1]]


@both_forms
@pytest.mark.parametrize("memory", [(3, 3), (20, 2000)], ids=str)
def test_the_first_block_has_the_shortest_memory_and_the_last_the_longest(feedback, memory):
    module = sb.BilinearRNN(3, 24, bias=False, feedback=feedback, memory=memory)
    kept = module(torch.zeros(100, 3), torch.ones(1, 24), dt=0.01)[1].view(3, 8).square().mean(1).sqrt()
    assert (-1 / kept.log())[[0, 2]].tolist() == pytest.approx(memory, rel=0.05)


def test_dropout_acts_between_layers_and_in_training_only():
    module, x = layer(3, 12, 2, dropout=0.5), randn(5, 2, 3)
    (y, last), (quiet, quiet_last) = module(x), module.eval()(x)
    torch.testing.assert_close(quiet, layer(3, 12, 2)(x)[0])
    assert torch.equal(last[0], quiet_last[0])
    assert not torch.allclose(y, quiet)
    assert (y != 0).all()
    with pytest.warns(UserWarning, match="num_layers=1"):
        sb.BilinearRNN(3, 4, dropout=0.5)


def test_without_bias_no_input_gives_no_output():
    assert not layer(bias=False)(torch.zeros(5, 2, 3))[0].any()


@both_forms
def test_gradients_in_everything(feedback):
    module = layer(2, 11, bidirectional=True, feedback=feedback)
    names, parameters = zip(*module.named_parameters(), strict=True)

    def run(x, hx, dt, *values):
        return torch.func.functional_call(module, dict(zip(names, values, strict=True)), (x, hx), {"dt": dt})

    leaves = [part.requires_grad_() for part in (randn(3, 2, 2), randn(2, 2, 11), randn(3, 2).abs() + 0.1)]
    assert torch.autograd.gradcheck(run, (*leaves, *parameters), fast_mode=True)
    assert all(grad.any() for grad in torch.autograd.grad(run(*leaves, *parameters)[0].sum(), parameters))


def test_the_output_may_be_changed_in_place():
    module, x = layer(3, 16), randn(4, 2, 3).requires_grad_()
    torch.testing.assert_close(*(torch.autograd.grad(f(module(x)[0]).sum(), x) for f in (torch.relu_, torch.relu)))


@pytest.mark.parametrize("length", [1, 3])
def test_second_derivatives_are_right_or_name_the_back_end(length):
    x = randn(length, 1, 2).requires_grad_()
    assert torch.autograd.gradgradcheck(layer(2, 3, block_size=3, backend="torch"), x)
    with pytest.raises(RuntimeError, match='backend="torch"'):
        torch.autograd.functional.hessian(lambda x: layer(2, 3)(x)[0].sum(), x)


@pytest.mark.parametrize(("gated", "size", "length"), [(True, 1e30, 3000), (False, 10, 3000), (False, 1e7, 300)])
def test_no_bounded_input_takes_the_state_past_its_bound(gated, size, length):
    module = layer(2, 16, gated=gated, feedback=False).float()
    with torch.no_grad():
        module.blocks[0].skew *= 5
        x = size * torch.stack([torch.ones(length, 2), randn(length, 2).sign().float()], dim=1)
        y = module(x)[0].unflatten(-1, (2, 8))
        _, damping, drive = module.blocks[0]._systems(module.blocks[0]._own_tensors(torch.float32))
        v = module.blocks[0].projection(x).unflatten(-1, (2, 4))
        push = torch.einsum("kbhi,hin->kbhn", nn.functional.pad(v.clamp(-8, 8) if gated else v, (1, 0), value=1), drive)
    assert (y.norm(dim=-1) <= push.norm(dim=-1).amax(0) / damping.amin(-1)).all()


@pytest.mark.parametrize("size", [1.0, 30.0, 1e6])
def test_with_feedback_no_weights_or_inputs_take_the_state_past_its_bound(size):
    module, x = layer(2, 16).float(), randn(2000, 3, 2).float() * torch.tensor([[1.0], [1e3], [1e30]])
    with torch.no_grad():
        for parameter in module.parameters():
            parameter *= size
        y = module(x)[0].double().unflatten(-1, (2, 8))
        _, damping, drive, _ = module.blocks[0]._systems(module.blocks[0]._own_tensors(torch.float64))
    reach = (8 * damping[:, 1:].abs().sum(1)).asinh().exp()
    most, least = 1e-5 + damping[:, 0] * reach, 1e-5 + damping[:, 0] / reach
    push = (most * (drive[:, 0].abs() + 8 * drive[:, 1:].abs().sum(1))).norm(dim=-1)
    assert (y.norm(dim=-1) <= push / least.amin(-1)).all()


@both_forms
def test_a_state_with_the_least_damping_does_not_grow_by_rounding(feedback):
    module, hx = layer(2, 8, bias=False, feedback=feedback).float(), torch.full((1, 8), 100.0)
    with torch.no_grad():
        module.blocks[0].log_damping.zero_().view(-1)[:8] = -100
        module.blocks[0].drive.zero_()
        norms = module(torch.full((50_000, 2), 3.0), hx)[0].norm(dim=-1)
    assert 0.1 * hx.norm() < norms[-1] < norms[0]


@pytest.mark.parametrize("sizes", [(1, 8), (3, 32), (256, 256)], ids=str)
def test_a_new_layer_gives_standardised_noise_states_of_a_moderate_size_in_every_block(sizes):
    torch.manual_seed(0)
    y, _ = sb.BilinearRNN(*sizes)(torch.randn(1500, 2, sizes[0]))
    spread = y[500:].unflatten(-1, (-1, 8)).square().mean((0, 1, 3)).sqrt()
    assert 0.02 < spread.min() <= spread.max() < 5


def test_it_learns_to_tell_the_order_of_two_pulses_far_apart():
    def batch():
        x, label = torch.zeros(60, 32, 2), torch.randint(2, (32,))
        x[torch.randint(15, (32,)), range(32), label] = x[25 + torch.randint(15, (32,)), range(32), 1 - label] = 3
        return x, label

    torch.manual_seed(0)
    module, head = sb.BilinearRNN(2, 32), nn.Linear(32, 2)
    optimiser = torch.optim.Adam([*module.parameters(), *head.parameters()], 1e-2)
    for _ in range(150):
        x, label = batch()
        optimiser.zero_grad()
        nn.functional.cross_entropy(head(module(x)[1][0]), label).backward()
        optimiser.step()
    x, label = batch()
    assert torch.equal(head(module(x)[1][0]).argmax(-1), label)


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=needs_inductor)])
@pytest.mark.slow
def test_compile_captures_one_graph(backend):
    torch._dynamo.reset()
    module = layer(3, 12, bidirectional=backend != "inductor", batch_first=True).float()
    compiled = torch.compile(module, fullgraph=True, backend=backend)
    for shape in [(3, 5), (4, 7)][: 1 if backend == "inductor" else 2]:
        x, dt = randn(*shape, 3, dtype=torch.float32).requires_grad_(), torch.rand(shape)
        outputs = module(x, dt=dt, reset=dt > 0.8), compiled(x, dt=dt, reset=dt > 0.8)
        results = [(y, h, *torch.autograd.grad(y.square().sum(), [x, *module.parameters()])) for y, h in outputs]
        torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


def test_export_with_dynamic_batch_and_length():
    module, file = layer(3, 12, 2, bidirectional=True), io.BytesIO()
    axes = {0: torch.export.Dim("length"), 1: torch.export.Dim("batch")}
    torch.export.save(torch.export.export(module, (randn(5, 4, 3),), dynamic_shapes=(axes,)), file)
    file.seek(0)
    torch.testing.assert_close(torch.export.load(file).module()(randn(9, 6, 3)), module(randn(9, 6, 3)))


def test_vmap_per_sample_gradients_and_ensembles():
    module, x, dt = layer(), randn(3, 5, 2, 3), randn(3, 5, 2).abs()
    mapped = torch.vmap(lambda x, dt: module(x, dt=dt, reset=dt > 1))(x, dt)
    torch.testing.assert_close([part[1] for part in mapped], list(module(x[1], dt=dt[1], reset=dt[1] > 1)))

    def total(parameters, x):
        return torch.func.functional_call(module, parameters, (x,))[0].sum()

    parameters = dict(module.named_parameters())
    gradients = torch.vmap(torch.func.grad(total), in_dims=(None, 0))(parameters, x)
    expected = torch.autograd.grad(module(x[2])[0].sum(), list(parameters.values()))
    torch.testing.assert_close([gradient[2] for gradient in gradients.values()], list(expected))
    other = sb.BilinearRNN(3, 12).double()
    stacked, _ = torch.func.stack_module_state([module, other])
    torch.testing.assert_close(torch.vmap(total, in_dims=(0, None))(stacked, x[0])[1], other(x[0])[0].sum())


def test_half_precision_and_autocast_are_computed_in_float32():
    module, x = layer().bfloat16(), randn(200, 2, 3, dtype=torch.bfloat16)
    exact = copy.deepcopy(module).float()
    expected = exact(x.float())
    torch.testing.assert_close(module(x), tuple(part.bfloat16() for part in expected), rtol=2**-7, atol=1e-6)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(exact(x), expected, rtol=0, atol=0)


@pytest.mark.parametrize("shape", [(0, 2, 3), (4, 0, 3)], ids=str)
def test_empty_inputs(shape):
    hx = randn(1, shape[1], 12)
    y, last = layer()(randn(*shape), hx)
    assert y.shape == (*shape[:2], 12)
    assert torch.equal(last, hx)


def test_a_negative_step_gives_nan_where_it_cannot_be_refused():
    module, x = layer(), randn(2, 3)
    y = torch.vmap(lambda dt: module(x, dt=dt)[0])(torch.tensor([[1.0, 1.0], [1.0, -1.0]]))
    assert y.isnan().any(-1).tolist() == [[False, False], [False, True]]


@pytest.mark.parametrize("gated", [False, True])
def test_copies_and_files(tmp_path, gated):
    options = {"block_size": 3, "block_inputs": 2, "memory": (3, 9), "backend": "torch"}
    module, x = layer(3, 12, 2, False, True, 0.5, True, gated=gated, **options).eval(), randn(2, 5, 3)
    sb.save(module, tmp_path / "layer.safetensors")
    blank = sb.BilinearRNN(**module._options(), device="meta", dtype=torch.float64).to_empty(device="cpu")
    blank.load_state_dict(module.state_dict())
    for twin in blank, pickle.loads(pickle.dumps(module)), sb.load(tmp_path / "layer.safetensors"):
        assert repr(twin) == repr(module)
        with torch.inference_mode():
            assert torch.equal(twin.eval()(x)[0], module(x)[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sb.BilinearRNN(3, 0), "hidden_size must be at least 1"),
        (lambda: sb.BilinearRNN(3, 4, 2, dropout=1.5), "at most 1"),
        (lambda: sb.BilinearRNN(3, 64, block_size=64), "at most 32"),
        (lambda: sb.BilinearRNN(3, 4, block_inputs=33), "block_inputs must be at most 32"),
        (lambda: sb.BilinearRNN(3, 4, gated=False, feedback=True), "needs gated=True"),
        (lambda: sb.BilinearRNN(3, 4, memory=30), "must be a pair"),
        (lambda: sb.BilinearRNN(3, 4, memory=(30, 2)), r"\(shortest, longest\)"),
        (lambda: layer()(randn(5, 2, 3), reset=torch.ones(5, 2)), "reset must be bool"),
        (lambda: layer()(randn(1, 2, 3), reset=randn(2) > 0), r"reset must have shape \(1, 2\)"),
        (lambda: layer()(randn(1, 2, 3), dt=-1.0), "not negative"),
        (lambda: layer()(randn(1, 2, 3), randn(1, 3, 12)), "hx must have shape"),
        (lambda: layer()(randn(5, 2, 4)), r"shape \(L, B, 3\) or \(L, 3\); got \(5, 2, 4\)"),
        (lambda: layer()(randn(5, 2, 3).long()), "floating-point"),
        (lambda: layer()(randn(5, 2, 3), randn(2, 1, 12)), r"hx must have shape \(1, 2, 12\)"),
        (lambda: layer()(randn(5, 2, 3), (randn(1, 2, 12),) * 2), "no cell state"),
        (lambda: layer()(randn(5, 2, 3), dt=torch.ones(2, 5)), r"broadcast to \(5, 2\)"),
        (lambda: layer()(randn(2, 2, 3), dt=[1.0, -2.0]), "not be negative; got -2"),
        (lambda: layer()(rnn.pack_sequence([randn(2, 3)]), dt=rnn.pack_sequence([randn(3)])), "same lengths"),
        (lambda: layer().system(), "gated=False"),
        (lambda: layer(3, 4, 2, gated=False).system(), "num_layers=2"),
        (lambda: layer(gated=False).system(nn.Linear(3, 1)), "of 12 inputs"),
        (lambda: sb.reduce(layer(gated=False), 3, 1.0), r"layer\.system\(\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
